"""`kamcore.prove_stability`, from a Simulation to a certificate that `verify` checks."""

import json
import re
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import rebound

import kamcore
from kamcore.config import loading
from kamcore.models.relativity import add_relativity
from kamcore.pipeline import stability
from kamcore.proof.candidate import Candidate
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.stability import certificate as checking
from kamcore.proof.stability.initial_box import half_widths
from kamcore.proof.stability.statement import Claim, time_text
from kamcore.running.paths import ROOT
from kamcore.sources.durations import duration

WITHIN = 1e-11


def pair(*planets, star=1.0, units=None):
    simulation = rebound.Simulation()
    if units:
        simulation.units = units
    simulation.add(m=star)
    for planet in planets:
        simulation.add(**planet)
    return simulation


def example(**outer):
    """The outer planet comes first, and the units are physical."""
    inner_first = pair(
        {"m": 2e-4, "a": 0.7, "e": 0.02},
        {"m": 3e-4, "a": 4.1, "e": 0.03, "pomega": 2, "l": 1} | outer,
        star=0.9,
        units=("au", "day", "msun"),
    )
    return pair(
        *({"particle": inner_first.particles[i].copy()} for i in (2, 1)),
        star=0.9,
        units=("au", "day", "msun"),
    )


@pytest.fixture(scope="module")
def proof():
    return kamcore.prove_stability(example(), "0.5 Gyr", within=WITHIN)


@pytest.fixture(scope="module")
def check(proof):
    """`verify`, which encloses the torus only once."""
    known = Enclosures(Candidate(proof.torus, proof.certificate.recipe.chart))
    return lambda record: checking.verify(record, proof.torus, known=known)


def assert_corners_keep_to_the_bounds(proof, orbits, corners=2, filled=0.0):
    """Integrate from corners of the box, forwards and backwards in turn."""
    certificate, random, samples = proof.certificate, np.random.default_rng(0), []
    bodies, bounds = certificate.bodies, certificate.bounds
    for corner in range(corners):
        states = np.array(bodies.states)
        widths = half_widths(bodies, certificate.within).reshape(2, 6) / 1.002
        states[1:] += widths * random.choice([-1, 1], (2, 6))
        simulation = rebound.Simulation()
        simulation.G, simulation.integrator = bodies.G, "whfast"
        for m, state in zip(bodies.masses, states, strict=True):
            simulation.add(m=m, **dict(zip(("x", "y", "z", "vx", "vy", "vz"), state, strict=True)))
        if bodies.light_speed:
            add_relativity(simulation, bodies.light_speed)
        simulation.dt = (-1) ** corner * bodies.inner_period / 81.3
        for _ in range(1000):
            simulation.steps(int(orbits * 0.0813))
            (inner, outer), (_, b, c) = simulation.orbits(), simulation.particles
            poles = np.array([[h.x, h.y, h.z] for h in (inner.hvec, outer.hvec)])
            tilt = np.arctan2(np.linalg.norm(np.cross(*poles)), poles[0] @ poles[1])
            samples.append([inner.a, outer.a, inner.e, outer.e, tilt, b**c])
    low, high = np.transpose([*bounds.a, *bounds.e, bounds.mutual_inclination, bounds.separation])
    assert np.all((low <= samples) & (samples <= high))
    assert np.all(np.ptp(samples, axis=0)[[2, 3, 5]] >= filled * (high - low)[[2, 3, 5]])


def test_the_time_that_was_asked_for_is_proved(proof):
    assert proof and proof.time == pytest.approx(0.5e9 * 365.25, rel=1e-14)
    assert proof.statement.startswith("For |t| <= 500 Myr the motion exists")
    for words in (
        "in au:",
        "1e-11 of the Jacobi",
        "in the same plane",
        "other planets, tides",
    ):
        assert words in proof.statement
    given = example().particles
    assert proof.certificate.bodies.states == tuple(
        (*given[i].xyz, *given[i].vxyz) for i in (0, 2, 1)
    )


def test_the_bounds_lie_just_outside_those_of_the_torus(proof):
    for name in ("a", "e", "separation"):
        (low, high), (least, most) = (getattr(x.bounds, name).T for x in (proof, proof.torus))
        assert np.all(
            (low < least) & (most < high) & (high - low < most - least + 2e-3 * most.clip(1))
        )
    assert proof.bounds.a[0, 0] > 4 and not proof.bounds.mutual_inclination.any()


def test_orbits_from_the_corners_keep_to_the_bounds(proof):
    assert_corners_keep_to_the_bounds(proof, 20_000)


def test_a_saved_proof_is_verified(proof, check, tmp_path):
    proof.save(tmp_path)
    proof.save(tmp_path)
    record = json.loads((tmp_path / "stability.json").read_text())
    assert check(record) == {"holds": True, "reason": proof.reason[8:], "statement": str(proof)}
    assert checking.fingerprint(kamcore.load(tmp_path / "stability.zarr")) == record["torus"]
    (tmp_path / "stability.json").write_text("my notes")
    with pytest.raises(kamcore.InputError, match=r"stability\.json"):
        proof.save(tmp_path)


EDITS = [
    (("bodies", "states", 1, 0), 1 + 1e-6, "stay near"),
    (("bodies", "states", 2, 4), -1, "too far"),
    (("bodies", "masses", 1), 1 + 1e-15, "other masses"),
    (("bodies", "masses", 0), 1 + 1e-15, "other masses"),
    (("bodies", "G"), 1 + 1e-6, "near|too far"),
    (("time",), 1000, "stay near"),
    (("within",), 1000, "near|too far"),
    (("bounds", "e", 0, 1), 0.999, "stated bounds"),
    (("bounds", "a", 1, 0), 1.0001, "stated bounds"),
    (("bounds", "separation", 0), 1.001, "stated bounds"),
]


@pytest.mark.parametrize(("path", "factor", "words"), EDITS, ids=lambda x: str(x)[:30])
def test_an_edit_fails_even_if_the_words_are_made_to_match(proof, check, path, factor, words):
    node = record = deepcopy(proof.certificate.to_json())
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] *= factor
    assert not check(record)["holds"]

    edited = checking.StabilityCertificate.from_json(record)
    claim = Claim(edited.bodies, edited.within, edited.time, edited.requested)
    matching = checking._record(proof.torus, edited.recipe, claim, edited.bounds, None)
    verdict = check(matching.to_json())
    assert not verdict["holds"] and re.search(words + "|too far", verdict["reason"])


def test_other_words_or_another_torus_or_physics_fail(proof, check):
    record = proof.certificate.to_json()
    relativistic = proof.certificate.bodies.model_copy(update={"light_speed": 173.0})
    claim = Claim(relativistic, WITHIN, proof.time, proof.time)
    for changed in [
        record | {"statement": proof.statement.replace("500 Myr", "5 Gyr")},
        record | {"reason": "Proved: the system is stable for ever."},
        record | {"requested": 2 * proof.time},
        record | {"torus": "0" * 64},
        record | {"recipe": record["recipe"] | {"ladder": []}},
        record | {"recipe": record["recipe"] | {"normal_rho": 1e-6}},
        record | {"extra": 1},
        checking._record(
            proof.torus, proof.certificate.recipe, claim, proof.certificate.bounds, None
        ).to_json(),
    ]:
        assert not check(changed)["holds"]
    with pytest.raises(kamcore.InputError, match="damaged"):
        check(record | {"bodies": record["bodies"] | {"masses": [1, 1e-3]}})


def test_a_torus_that_changed_since_it_was_enclosed_fails(proof):
    torus = replace(proof.torus, coefficients=proof.torus.coefficients.copy())
    known = Enclosures(Candidate(torus, proof.certificate.recipe.chart))
    torus.coefficients[0, 0, 0] += 1e-7
    record = proof.certificate.to_json() | {"torus": checking.fingerprint(torus)}
    assert "another torus" in checking.verify(record, torus, known=known)["reason"]


def test_a_chaotic_system_gets_no_certificate(tmp_path):
    close = pair(
        {"m": 2e-3, "a": 1, "e": 0.1}, {"m": 2e-3, "a": 1.3, "e": 0.1, "pomega": 3, "l": 2}
    )
    proof = kamcore.prove_stability(close)
    assert (proof.holds, proof.time, proof.bounds) == (False, 0, None)
    assert proof.statement.startswith("Not proved: ") and "stable for" not in proof.reason
    with pytest.raises(kamcore.InputError, match="no certificate"):
        proof.save(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"time": "5 Gyr"}, "needs units"),
        ({"time": "5"}, "not a time"),
        ({"time": "5 au"}, "not a time"),
        ({"time": "-5 orbits"}, "not a time"),
        ({"time": 0}, "positive"),
        ({"time": np.nan}, "positive"),
        ({"time": True}, "positive"),
        ({"time": 1e30}, "the limit"),
        ({"within": -1e-9}, "`within`"),
        ({"within": "1e-9"}, "`within`"),
        ({"within": 0.1}, "`within`"),
    ],
)
def test_bad_arguments_are_refused_before_any_integration(arguments, words, monkeypatch):
    monkeypatch.setattr("kamcore.pipeline.parameters.measure", None)
    with pytest.raises(kamcore.InputError, match=words):
        kamcore.prove_stability(pair({"m": 1e-4, "a": 1}, {"m": 1e-4, "a": 3.1}), **arguments)


def test_only_a_pair_with_a_state_is_taken(monkeypatch):
    monkeypatch.setattr("kamcore.pipeline.parameters.measure", None)
    with pytest.raises(kamcore.InputError, match="this system has 3"):
        kamcore.prove_stability(pair(*({"m": 1e-5, "a": a} for a in (1, 3.1, 9.7))))
    rotors = {"source": "hamiltonian", "function": "kamcore.models.rotors:hamiltonian"}
    with pytest.raises(kamcore.InputError, match="needs a state"):
        kamcore.prove_stability(rotors | {"parameters": {"epsilon": "0.01"}, "omega": ["1", "1.6"]})


@pytest.mark.parametrize("unit", ["day", "yr", "yr2pi", "s"])
@pytest.mark.parametrize("text", ["4.6 Gyr", "4600Myr", "4,6e9 years", "4.6 gyr"])
def test_a_time_is_stated_as_it_was_asked_for(proof, text, unit):
    units = "au", unit, "msun"
    bodies = proof.certificate.bodies.model_copy(
        update={"units": units, "G": rebound.units.convert_G(units)}
    )
    time = duration(text, 1, rebound.units.times_SI[unit])
    assert time_text(time, bodies) == "4.6 Gyr"
    assert time_text(time * (1 - 1e-12), bodies) == "4.59 Gyr"


def test_units_that_contradict_G_give_no_years(proof):
    simulation = example()
    simulation.G *= 1.01
    with pytest.raises(kamcore.InputError, match="fit its G"):
        kamcore.prove_stability(simulation, "5 Gyr")
    with pytest.raises(kamcore.InputError, match="fit its G"):
        kamcore.prove_stability(simulation, relativity=True)
    relabelled = proof.certificate.bodies.model_copy(update={"units": ("au", "yr", "msun")})
    assert time_text(proof.time, relabelled) == "1.82e+11 time units"


def test_a_count_of_orbits_is_rounded_up():
    for period in np.random.default_rng(0).uniform(1, 10, 100):
        assert 1 < duration("1e9 inner orbits", period, None) / (1e9 * period) < 1.011


@pytest.mark.slow
def test_a_wide_box_gets_a_shorter_time_and_its_reason():
    proof = kamcore.prove_stability(example(), within=1e-7)
    assert not proof.holds and 1e3 < proof.time / proof.certificate.bodies.inner_period < 1e9
    assert "requested is not proved" in proof.reason and "smaller `within`" in proof.reason
    assert checking.verify(proof.certificate.to_json(), proof.torus)["holds"]
    assert_corners_keep_to_the_bounds(proof, 20_000, corners=4)


@pytest.mark.slow
def test_the_bounds_hold_a_box_that_is_wider_than_the_variations_on_the_torus():
    proof = kamcore.prove_stability(example(), "100 orbits", within=1e-6)
    assert proof.time and np.all(np.ptp(proof.bounds.a, axis=1) < 0.05 * proof.bounds.a[:, 0])
    assert_corners_keep_to_the_bounds(proof, 100, corners=12)


@pytest.mark.slow
def test_a_torus_that_cannot_be_refined_gets_a_shorter_time(monkeypatch):
    def too_large(torus, target, memory):
        if target < 1e-15:
            raise stability.Unproved("it needs 99 GB")

    monkeypatch.setattr(stability, "require_memory", too_large)
    proof = kamcore.prove_stability(example(), "1e12 orbits")
    assert not proof.holds and proof.time > 1e5 and "it needs 99 GB" in proof.reason


@pytest.mark.slow
@pytest.mark.parametrize("mass", [1, 0.1])
def test_a_light_wide_pair_is_stable(mass):
    outer = {"m": 5e-5 * mass, "a": 6.3, "e": 0.008, "pomega": 2, "l": 1}
    assert kamcore.prove_stability(pair({"m": 3e-5 * mass, "a": 1, "e": 0.01}, outer, star=0.9))


@pytest.mark.slow
def test_relativity_is_in_the_proof():
    planets = {"m": 5e-4, "a": 0.05, "e": 0.02}, {"m": 1e-3, "a": 0.62, "e": 0.03, "pomega": 2}
    simulation = pair(*planets, units=("au", "yr", "msun"))
    proof = kamcore.prove_stability(simulation, "10 Myr", within=1e-14, relativity=True)
    assert proof and "for c = 63241.07" in proof.statement
    assert_corners_keep_to_the_bounds(proof, 300_000)

    # Another speed of light is a perturbation, which the ladder does not allow.
    bodies, recipe = proof.certificate.bodies, proof.certificate.recipe
    faster = bodies.model_copy(update={"light_speed": bodies.light_speed * (1 + 1e-9)})
    claim = Claim(faster, 1e-14, proof.time, proof.time)
    record = checking._record(proof.torus, recipe, claim, proof.certificate.bounds, None)
    assert "stay near" in checking.verify(record.to_json(), proof.torus)["reason"]


@pytest.mark.slow
def test_a_pair_in_space_is_stable():
    proof = kamcore.prove_stability(example(inc=0.1, Omega=1), "1e6 orbits", within=1e-16)
    assert (
        proof
        and 0.09
        < proof.bounds.mutual_inclination[0]
        < 0.1
        < proof.bounds.mutual_inclination[1]
        < 0.11
    )
    assert "same plane" not in proof.statement
    assert_corners_keep_to_the_bounds(proof, 100_000)


@pytest.mark.slow
def test_a_pair_that_is_coplanar_up_to_rounding_is_proved_in_space():
    inner, outer = (
        {"m": 1e-4, "a": 1, "e": 0.02},
        {"m": 1e-4, "a": 5.3, "e": 0.02, "omega": 2, "M": 1},
    )
    proof = kamcore.prove_stability(pair(*(p | {"inc": np.pi / 2} for p in (inner, outer))), 1e7)
    assert proof and proof.torus.dimension == 4 and proof.bounds.mutual_inclination[1] < 0.02
    assert_corners_keep_to_the_bounds(proof, 20_000)


@pytest.mark.slow
def test_a_pair_in_another_coordinate_plane_has_its_box_in_that_plane():
    simulation = pair({"m": 1e-4, "a": 1, "e": 0.02}, {"m": 1e-4, "a": 5.3, "e": 0.02, "M": 1})
    for body in simulation.particles:
        body.xyz, body.vxyz = (body.x, 0, body.y), (body.vx, 0, body.vy)
    proof = kamcore.prove_stability(simulation, 1e7, within=1e-12)
    assert proof and proof.torus.dimension == 3 and "in the same plane" in proof.statement
    assert_corners_keep_to_the_bounds(proof, 20_000)


@pytest.mark.slow
def test_a_resonant_pair_is_stable():
    system = loading.read(ROOT / "config/config.yaml")
    proof = kamcore.prove_stability(system["experiments"]["gj-876-resonance"]["system"], "1 Myr")
    assert proof and proof.torus.resonance and "computed from the source" in proof.statement
    assert_corners_keep_to_the_bounds(proof, 20_000, filled=0.5)
