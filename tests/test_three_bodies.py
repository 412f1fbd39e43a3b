"""Binaries, moons, and steep or opposite orbits, against IAS15 and against published numbers."""

import json

import numpy as np
import pytest
import rebound

import kamcore
from benchmarks.reach import largest_gap
from kamcore.models.relativity import add_relativity
from kamcore.torus.inequalities import inequalities
from kamcore.torus.means import mean_rates
from kamcore.torus.resonance import is_kozai_libration


def triple(second, third, ratio, e_in, e_out, degrees, omega=1):
    """Return three bodies in Jacobi's order, with an inner period of 2 pi."""
    simulation = rebound.Simulation()
    simulation.add(m=1)
    simulation.add(m=second, P=2 * np.pi, e=e_in, omega=omega, M=2)
    tilt = {"inc": np.radians(degrees), "Omega": 0.5 * (0 < degrees < 180)}
    simulation.add(m=third, P=2 * np.pi * ratio, e=e_out, omega=2.5, M=4, **tilt)
    simulation.move_to_com()
    for body in simulation.particles if degrees == 180 else ():
        body.z = body.vz = 0
    return simulation


def real(shared_data, name):
    entry, simulation = (
        json.loads((shared_data / "real_states.json").read_text())[name],
        rebound.Simulation(),
    )
    simulation.G = entry["G"]
    for body in entry["bodies"]:
        simulation.add(**body)
    return simulation


SYSTEMS = {
    "circumbinary": (0.5, 1e-3, 23.3, 0.1, 0.05, 2),
    "a planet of the lighter star": (1e-3, 1.5, 150.3, 0.1, 0.1, 10),
    "circular stars": (0.5, 0.5, 50.3, 0, 0, 10),
    "retrograde": (0.5, 0.4, 33.3, 0.1, 0.1, 165),
    "nearly opposite": (1e-3, 0.3, 40.3, 0.1, 0.1, 179.99),
    "opposite, the outer with less momentum": (0.5, 1e-3, 13.3, 0.1, 0.05, 180),
    "an asteroid": (1e-16, 1e-3, 7.3, 0.1, 0.05, 5),
}
SLOW_SYSTEMS = {
    "opposite planets": (1e-4, 3e-3, 3.3, 0.05, 0.05, 180),
    "an asteroid of a binary": (0.5, 1e-12, 13.3, 0.1, 0.05, 2),
    "a circular binary": (0.5, 1e-4, 13.3, 0, 0.05, 0),
    "circulating Kozai cycles": (1e-3, 0.1, 130.3, 0.15, 0.03, 47, 0.5),
}


@pytest.mark.parametrize(
    "name", [*SYSTEMS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_SYSTEMS)]
)
def test_the_torus_follows_ias15(name):
    simulation = triple(*(SYSTEMS | SLOW_SYSTEMS)[name])
    assert largest_gap(kamcore.find_torus(simulation), simulation) < 1e-6


def test_kozai_cycles_that_cross_the_separatrix_are_called_chaotic():
    with pytest.raises(kamcore.NoTorus, match="Kozai cycles of planet 1 are chaotic") as failure:
        kamcore.find_torus(triple(2e-4, 0.2, 69.4, 0.02, 0.165, 53.4), timeout=60)
    assert failure.value.kind == "drift"


def test_a_kozai_libration_keeps_its_periastron_off_the_nodes():
    simulation = triple(1e-3, 0.1, 130.3, 0.25, 0.03, 43, omega=0.5 + np.pi / 2)
    torus = kamcore.find_torus(simulation)
    assert is_kozai_libration(torus) and torus.resonance is None
    assert torus.precession_rates[0] * torus.place.units.time == pytest.approx(
        mean_rates(torus).nodal[0]
    )
    assert largest_gap(torus, simulation) < 1e-6


@pytest.mark.parametrize("order", [(2, 1, 0), (1, 2, 0)])
def test_the_order_of_the_particles_is_the_users(order, tmp_path):
    ordered, simulation = triple(0.5, 2, 90.3, 0.1, 0.1, 0), rebound.Simulation()
    for index in order:
        simulation.add(ordered.particles[index].copy())
    kamcore.find_torus(simulation).save(tmp_path / "torus.zarr")
    torus, orbits = kamcore.load(tmp_path / "torus.zarr"), ordered.orbits()
    assert torus.elements(0).a[0] == pytest.approx([orbits[i - 1].a for i in order if i])
    assert torus.periods == pytest.approx([orbits[i - 1].P for i in order if i], rel=1e-2)
    simulation.integrate(300)
    for ours, theirs in zip(torus.simulation(300).particles, simulation.particles, strict=True):
        assert [ours.m, *ours.xyz] == pytest.approx([theirs.m, *theirs.xyz], abs=1e-7)


def test_relativity_turns_a_close_binary_as_einstein_found():
    simulation = rebound.Simulation()
    simulation.units = "au", "yr", "msun"
    simulation.add(m=1e-6, a=1.5, e=0.05, primary=rebound.Particle(m=2.5))
    simulation.add(m=1.1, x=-0.028, vy=-np.sqrt(simulation.G * 2.5 / 0.05) * 0.6)
    simulation.add(m=1.4, x=0.022, vy=np.sqrt(simulation.G * 2.5 / 0.05) * 0.6 * 1.1 / 1.4)
    torus = kamcore.find_torus(simulation, relativity=True)
    binary, c = simulation.particles[1].orbit(primary=simulation.particles[2]), 63241.077
    einstein = 3 * binary.n * simulation.G * 2.5 / (c**2 * binary.a * (1 - binary.e**2))
    assert torus.precession_rates[1] == pytest.approx(einstein, rel=1e-4)
    later = torus.simulation(0)
    later.integrate(1)
    assert torus.simulation(1).particles[1].xyz == pytest.approx(later.particles[1].xyz, abs=1e-8)


def test_a_declared_gr_potential_stays_about_the_first_particle():
    ordered, simulation = triple(0.5, 2, 90.3, 0.1, 0.1, 0), rebound.Simulation()
    for index in 1, 2, 0:
        simulation.add(ordered.particles[index].copy())
    add_relativity(simulation, 100)
    torus = kamcore.find_torus(simulation)
    simulation.integrate(300)
    assert torus.simulation(300).particles[0].xyz == pytest.approx(
        simulation.particles[0].xyz, abs=1e-7
    )


def test_the_moon_of_de421_has_the_terms_of_lunar_theory():
    """The values are those of ELP 2000-82's main problem (Chapront-Touzé and Chapront 1983)."""
    torus = kamcore.find_torus({"source": "spk", "bodies": ["Earth", "Moon"], "relativity": False})
    terms = {term.name: np.degrees(term.amplitude) * 3600 for term in inequalities(torus, 16)}
    published = {
        "evection": 4586.43,
        "variation": 2369.91,
        "annual equation": -666.44,
        "parallactic inequality": -124.99,
    }
    assert {name: terms[name] for name in published} == pytest.approx(published, rel=2e-3)
    node = 2 * np.pi / mean_rates(torus).nodal[0] * torus.place.units.time
    assert [2 * np.pi / torus.precession_rates[0], node] == pytest.approx(
        [3232.6, -6793.5], rel=2e-3
    )
    assert torus.periods == pytest.approx([27.32166, 365.2564], rel=1e-5)


@pytest.mark.parametrize(
    "name",
    ["PSR J0337+1715", "Pluto-Charon-Nix", pytest.param("Kepler-16", marks=pytest.mark.slow)],
)
def test_a_real_system_follows_ias15(shared_data, name):
    simulation = real(shared_data, name)
    assert largest_gap(kamcore.find_torus(simulation), simulation) < 1e-6


def test_opposite_orbits_in_a_binary_are_proved_stable(tmp_path):
    simulation = triple(1e-3, 0.3, 60.3, 0.05, 0.05, 180)
    proof = kamcore.prove_stability(simulation)
    assert proof.holds and proof.bounds.mutual_inclination == pytest.approx([np.pi] * 2)
    assert "planet 1 about star 0, and of star 2 about their centre of mass" in proof.statement
    for time in np.linspace(0, 3e4, 100):
        simulation.integrate(time)
        elements = np.array([(orbit.a, orbit.e) for orbit in simulation.orbits()]).T
        low, high = np.moveaxis([proof.bounds.a, proof.bounds.e], -1, 0)
        assert np.all((low < elements) & (elements < high))


@pytest.mark.slow
def test_a_circumbinary_planet_gets_both_proofs():
    simulation = triple(0.5, 1e-3, 13.3, 0.1, 0.05, 0)
    assert kamcore.prove_stability(simulation).holds
    assert kamcore.prove(kamcore.find_torus(simulation)).holds
