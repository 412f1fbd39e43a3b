"""What a proved torus means for its model: the checks that the theorem leaves open, and the words.

The theorem gives an invariant torus of a traced Hamiltonian. It does not say that this is a torus
of the user's system, nor that its frequencies are what they are called. The first functions check
that, and the others tell a user what may be concluded and what may not.
"""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction

import numpy as np
from flint import fmpz_mat

from kamcore.arithmetic.balls import SLACK
from kamcore.models import Planets, planetary
from kamcore.models.model import Clock, decimal
from kamcore.proof.candidate import Candidate, Unproved, inflated
from kamcore.proof.ranges import Interval, Ranges
from kamcore.tapes.in_balls import Balls, evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus.embedding import integer_inverse
from kamcore.torus.torus import Torus

DIGITS = 5  # of the bounds on the orbits
MOST_CONSTANTS = 20  # that a statement lists
NO_STATE = "Not proved: that any given state is on this torus."


def check_time_rate(torus: Torus) -> None:
    """Require omega_j = nu exactly, if the Hamiltonian is forced and its time q_j has the rate nu.

    Only then is the torus invariant for the user's Hamiltonian (docs/proof.md, "Forced
    Hamiltonians").
    """
    if clock := torus.model.clock:
        rational, *irrational = torus.frequency.rows[clock.angle]
        if rational != clock.rate or any(irrational):
            raise Unproved(f"the frequency of the time q[{clock.angle}] is not {clock.rate}")


def check_inclination(candidate: Candidate, distance: float) -> None:
    """Require every torus within the distance of K to be one of planets, going the model's ways.

    Each orbit's G must have the sign of its sense, and in space 1 - cos I must lie between 0 and 2.
    The point theta = 0 decides, since no orbit crosses these limits (docs/proof.md, "Planets").
    """
    if not candidate.torus.model.is_planetary:
        return
    model = planetary(candidate.torus.model)
    _, (c,), (tails,), _ = candidate.real_terms
    spread = inflated(tails + c.shape[1] * SLACK * abs(c).sum(axis=1) + distance)
    state = Balls(np.append(0 * spread, c.sum(axis=1))[:, None], np.tile(spread, 2)[:, None])

    def momenta(z: np.ndarray) -> np.ndarray:
        return model.senses * np.subtract(*model.actions(*np.split(z, 2)))

    G = evaluate(trace(momenta, 2 * len(c)), state)
    if not (G.centre.real > G.radius).all():
        raise Unproved("an orbit was not shown to go the way that the model says")
    if not model.is_spatial:
        return
    versine = evaluate(trace(lambda z: model.versine(*np.split(z, 2)), 2 * len(c)), state)
    if not (versine.centre.real > versine.radius) & (versine.magnitude < 2):
        raise Unproved(
            "the torus was not shown to be one of planets in space, as 1 - cos I is about "
            f"{versine.centre.real.item():.1e} on it, and must lie safely between 0 and 2"
        )


def identify_anomalies(candidate: Candidate, distance: float) -> list[bool] | None:
    """Return for each planet whether omega_i is shown to be the mean rate of its mean anomaly.

    That is so if the angle phi_i winds as the model says on every torus within the distance of K
    (docs/proof.md, "The names of the frequencies"). `Unproved` is raised if other modes dominate
    and, with the winding, are a basis of Z^d. The result is None for a model without planets, and
    for a resonant torus, whose own angles are not Delaunay's.
    """
    if not candidate.torus.model.is_planetary:
        return None
    if (model := planetary(candidate.torus.model)).libration:
        return None
    n, angles = model.count, model.winding[model.winding.any(axis=1)].tolist()
    found = [_dominant_mode(candidate, n - 1 + i, distance) for i in range(n)]
    named = [k == phi for k, phi in zip(found, model.phi_winding.tolist(), strict=True)]
    # Librating apsides share a mode, and then no frequencies at all are Delaunay's.
    is_basis = all(found) and abs(fmpz_mat([*angles, *filter(None, found)]).det()) == 1
    if is_basis and not all(named):
        raise Unproved(
            "the frequencies are mislabelled: they are integer combinations of those of the mean "
            f"anomalies and perihelia, as the eccentricities turn with the modes {found}, not "
            f"{model.phi_winding.tolist()}"
        )
    return named


def _dominant_mode(candidate: Candidate, pair: int, distance: float) -> list[int] | None:
    """Return the mode m of p + i q with |c_m| > sum of all other |c_k| + 2 distance, or None.

    The mode is written in the model's own angles.
    """
    modes, terms, tails, _ = candidate.real_terms
    sizes, frame = abs(terms[0, pair]), candidate.torus.frame
    largest = sizes.argmax()
    others = np.delete(sizes, largest).sum() + tails[0, pair] + 2 * distance
    if not sizes[largest] > inflated(others):
        return None
    return (integer_inverse(frame).astype(object) @ modes[largest].tolist()).tolist()


def statement_text(
    torus: Torus, distance: float, anomalies: list[bool] | None, ranges: Ranges | None
) -> str:
    """Return the statement of a proved result.

    Every number is rounded outwards, except the frequencies, which are marked as rounded.
    """
    model, reference = torus.model, torus.place
    omega = ", ".join(f"{entry:.12g}" for entry in torus.frequency.floats)
    lines = [
        f"The model has an analytic invariant torus of dimension {torus.dimension}, within "
        f"{_rounded(distance, ROUND_CEILING, digits=2):e} of the stored one in each variable.",
        "The motion on it is quasi-periodic for all time, with exactly the certificate's "
        f"frequencies: about ({omega}) in the model's units.",
    ]
    if model.is_planetary:
        model = planetary(model)
        numbered = [f"planet {i + 1}" for i in range(model.count)]
        names = (
            list(reference.planets)
            if reference and len(reference.planets) == model.count
            else numbered
        )
        in_space = model.is_spatial
        lines += _frequencies(names, anomalies, in_space)
        if model.is_retrograde and anomalies and all(anomalies):
            leader = names[model.reference]
            lines.append(f"The perihelia's angles are counted in the direction of {leader}.")
        lines += _orbits(torus, names, ranges)
        if model.is_jacobi and reference and ranges and model.count == 2:
            lines.append(hierarchy_text(reference.primary, *names))
    return "\n".join([*lines, *_scope(torus)])


def format_2_statement(torus: Torus, statement: str) -> str:
    """Return the words that a certificate of format 2 has for the same statement."""
    model, reference = torus.model, torus.place
    lines = [statement.removesuffix("\n" + "\n".join(_scope(torus)))]
    if model.clock:
        lines.append(
            f"{_forced(model.clock)} The torus is invariant for the Hamiltonian as it was written."
        )
    if model.is_planetary:
        model = planetary(model)
        lines.append(f"{_bodies(model)} Rotations of the whole system are factored out.")
    if reference and reference.distance is not None:
        lines.append(
            f"Not proved: that the measured state is on this torus. In floating point "
            f"{'it' if model.is_spatial else 'its copy in the plane'} is "
            f"{reference.distance:.1e} away, in the model's variables."
        )
    else:
        lines.append(NO_STATE)
    return "\n".join(lines)


def _scope(torus: Torus) -> list[str]:
    """Return the lines on the model of the proof, and on the distance of the user's state."""
    model, reference, lines = torus.model, torus.place, []
    if model.written_tape:
        lines.append(_hamiltonian(model.written_tape, model.mu))
        if model.clock:
            lines.append(
                f"{_forced(model.clock)} The torus is invariant for that Hamiltonian itself."
            )
    if model.is_planetary:
        model = planetary(model)
        mirror = ", and the reflection in its invariable plane," * model.is_spatial
        lines.append(f"{_bodies(model)} Rotations of the whole system{mirror} are factored out.")
        lines.append(_gravity(model))
    if not reference or reference.distance is None:
        return [*lines, NO_STATE]
    copy = "it" if model.is_spatial else "its copy in the plane"
    return [
        *lines,
        f"Not proved: anything about the measured state. In floating point {copy} is off this "
        f"torus by {reference.distance:.1e}, in the model's variables.",
    ]


def _hamiltonian(tape: Tape, mu: Fraction) -> str:
    constants = [decimal(constant) for constant in tape.constants]
    listed = ", ".join(constants[:MOST_CONSTANTS] + ["..."] * (len(constants) > MOST_CONSTANTS))
    return (
        "The model is the Hamiltonian as it was traced, which the certificate holds. Its "
        f"perturbation is exactly {decimal(mu)}"
        + (f", and its other constants are exactly {listed}." if constants else ".")
    )


def _forced(clock: Clock) -> str:
    return f"The model is forced, with q[{clock.angle}] as its time."


def hierarchy_text(primary: str, inner: str, outer: str) -> str:
    return (
        f"The elements are those of {inner} about {primary}, and of {outer} about their centre of "
        f"mass. The separation is that of {inner} and {outer}."
    )


def relativity_text(centre: int | None) -> str:
    if centre is None:
        return (
            "the potential -3 G^2 M m (M + m) / (c r)^2 of each Jacobi orbit, in which M is the "
            "mass inside it"
        )
    if centre:
        return (
            f"the potential -3 (G m_{centre})^2 m_i / (c r_i)^2 of each other body at the distance "
            f"r_i from body {centre}, counting outwards from the primary as body 0"
        )
    return "the potential -3 (G m_0)^2 m_i / (c r_i)^2 of each planet at the distance r_i from m_0"


def _bodies(model: Planets) -> str:
    opposite = ", on orbits that go opposite ways" * (model.is_retrograde and not model.is_spatial)
    bodies = f"{model.count + 1} bodies" if model.is_jacobi else f"a star and {model.count} planets"
    return (
        f"The model is {bodies}, as point masses "
        f"{'in space' if model.is_spatial else 'in one plane'}{opposite}, with the "
        "certificate's masses and angular momentum."
    )


def _gravity(model: Planets) -> str:
    if not model.light_speed:
        return "Gravity is Newton's: relativity is not in the model."
    return (
        f"Relativity is in the model as {relativity_text(model.centre)}, "
        f"with exactly c = {decimal(model.light_speed)} in the model's units."
    )


def _frequencies(names: list[str], anomalies: list[bool] | None, in_space: bool) -> list[str]:
    """Return the lines that say which frequencies are shown to be rates of orbital elements."""
    if anomalies is None:
        return ["Not proved: that any of these frequencies is the rate of an orbital element."]
    if all(anomalies) and in_space:
        return [
            "They are the mean rates of the planets' canonical mean anomalies, of the difference "
            "of their perihelia's angles from the line of nodes, and of twice the outer one's."
        ]
    if all(anomalies):
        return [
            "They are the mean rates of the planets' canonical mean anomalies, and then of the "
            "angles between neighbouring perihelia."
        ]
    return [
        f"Frequency {i + 1} is the mean rate of the canonical mean anomaly of {name}."
        for i, name in enumerate(names)
        if anomalies[i]
    ] + [
        f"Not proved: that {'the other' if any(anomalies) else 'these'} frequencies are rates of "
        "mean anomalies or perihelia, as no single mode of the expected kind governs the "
        "eccentricity of "
        + " or ".join(name for name, shown in zip(names, anomalies, strict=True) if not shown)
        + "."
    ]


def _orbits(torus: Torus, names: list[str], ranges: Ranges | None) -> list[str]:
    """Return the lines with the bounds on the orbits, in the user's unit of length if known."""
    if ranges is None:
        return ["Not proved: any bounds on the orbits' elements, which were not enclosed."]
    units = torus.place and torus.place.units
    length = units.length if units else 1
    unit = "your unit of length" if units else "the model's unit of length"
    lines = [
        "Every orbit on it keeps its osculating Jacobi elements and its separation within these "
        f"bounds for all time, in {units.names[0] if units and units.names else unit}:"
    ]
    for name, a, e in zip(names, ranges.a, ranges.e, strict=True):
        lines.append(f"  {name}: {between('a', a, length)}, {between('e', e)}")
    lines.append(f"  {between('separation', ranges.separation, length)}")
    if ranges.mutual_inclination:
        lines.append(f"  {between('mutual inclination', ranges.mutual_inclination)} radians")
    return lines


def between(name: str, interval: Interval, unit: float = 1) -> str:
    low, high = interval
    return (
        f"{_rounded(low, ROUND_FLOOR, unit):g} <= {name} <= {_rounded(high, ROUND_CEILING, unit):g}"
    )


def _rounded(value: float, direction: str, unit: float = 1, digits: int = DIGITS) -> Decimal:
    return Context(digits, direction).multiply(Decimal(value), Decimal(unit))
