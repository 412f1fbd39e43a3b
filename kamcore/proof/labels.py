"""Whether the frequencies of a torus are what they are called. The theorem does not say."""

import numpy as np
from flint import fmpz_mat

from kamcore.models import Custom, Planets
from kamcore.proof.candidate import Candidate, Unproved, inflated
from kamcore.torus.torus import Torus, integer_inverse


def check_clock(torus: Torus) -> None:
    """The torus of a forced Hamiltonian is the user's only if time runs at its own rate."""
    if isinstance(torus.model, Custom) and (clock := torus.model.clock):
        rational, *irrational = torus.frequency.rows[clock.angle]
        if rational != clock.rate or any(irrational):
            raise Unproved(f"the frequency of the time q[{clock.angle}] is not {clock.rate}")


def turning_anomalies(candidate: Candidate, distance: float) -> list[bool] | None:
    """For each planet, whether phi_i is shown to wind as the model says on every torus within the
    distance of K. None unless the model's own angles are Delaunay's in the plane.

    Raises Unproved if those angles are shown to wind in another way.
    """
    model = candidate.torus.model
    if not isinstance(model, Planets):
        return None
    plain = Planets(model.mu, model.masses, model.total_angular_momentum)
    if model.to_json() != plain.to_json():
        return None
    n = model.count
    found = [_dominant(candidate, n - 1 + i, distance) for i in range(n)]
    named = [k == phi for k, phi in zip(found, plain.phi_winding.tolist(), strict=True)]
    # Librating apsides share a mode, and then no frequencies at all are Delaunay's.
    is_basis = (
        all(found)
        and abs(fmpz_mat([*plain.winding[: n - 1].tolist(), *filter(None, found)]).det()) == 1
    )
    if is_basis and not all(named):
        raise Unproved(
            "the frequencies are mislabelled: they are integer combinations of those of the mean "
            f"anomalies and perihelia, as the eccentricities turn with the modes {found}, not "
            f"{plain.phi_winding.tolist()}"
        )
    return named


def _dominant(candidate: Candidate, pair: int, distance: float) -> list[int] | None:
    """The mode of p + i q, in the model's own angles, that outweighs all the others together."""
    sizes, torus = abs(candidate.floats[pair]), candidate.torus
    largest = sizes.argmax()
    others = np.delete(sizes, largest).sum() + candidate.errors[pair].sum() + 2 * distance
    if not sizes[largest] > inflated(others):
        return None
    return (integer_inverse(torus.frame).astype(object) @ torus.modes[largest].tolist()).tolist()
