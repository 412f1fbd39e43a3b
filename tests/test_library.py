"""The public interface, against rebound."""

import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import rebound

import kamcore
from kamcore.proof.candidate import Candidate
from kamcore.proof.invariance import bound_residual
from kamcore.torus.frequency import Frequency
from kamcore.torus.means import mean_rates


def awkward():
    """In km, s and kg; outer planet first; moving, upside down, and not at t = 0."""
    simulation = rebound.Simulation()
    simulation.units, simulation.t = ("km", "s", "kg"), 1e9
    simulation.add(m=2e30, x=1e8, vy=3)
    simulation.add(m=1e27, a=7e8, e=0.05, l=1)
    simulation.add(m=5e25, a=1.5e8, e=0.08, pomega=2, primary=simulation.particles[0])
    simulation.rotate(rebound.Rotation(angle=2.5, axis=[1, 2, 0.3]))
    return simulation


def pair(inner, outer):
    simulation = rebound.Simulation()
    for body in {"m": 1}, inner, outer:
        simulation.add(**body)
    simulation.move_to_com()
    return simulation


def inclined():
    inner = {"m": 3e-4, "a": 2, "e": 0.04, "pomega": 1, "inc": 0.3, "Omega": 4}
    return pair(inner, {"m": 1e-3, "a": 9.7, "e": 0.03, "l": 2, "inc": 0.25, "Omega": 3.7})


def resonant():
    inner = {"m": 2.1e-3, "P": 30.085, "e": 0.254, "pomega": 1.96, "l": 4.45}
    return pair(inner, {"m": 6.9e-3, "P": 61.08, "e": 0.033, "pomega": 2.03, "l": 3.21})


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    tori = {}

    def solve(system):
        if system not in tori:
            simulation, path = system(), tmp_path_factory.mktemp("torus") / "torus.zarr"
            kamcore.find_torus(simulation, tolerance=1e-11).save(path)
            assert (simulation.t, *positions(simulation).flat) == (
                system().t,
                *positions(system()).flat,
            )
            tori[system] = kamcore.load(path), path
        return tori[system]

    return solve


def positions(simulation):
    return np.array([particle.xyz for particle in simulation.particles])


@pytest.mark.parametrize("system", [awkward, inclined, resonant])
def test_a_stored_torus_follows_the_simulation_for_500_orbits(solved, system):
    torus, simulation = solved(system)[0], system()
    inner = min(simulation.orbits(primary=simulation.particles[0]), key=lambda orbit: orbit.a)
    simulation.integrate(simulation.t + 500 * inner.P)
    later = torus.simulation(simulation.t)
    assert torus.error <= 1e-11
    assert abs(positions(later) - positions(simulation)).max() < 1e-6 * inner.a
    assert (later.t, later.G, later.units) == (simulation.t, simulation.G, simulation.units)
    assert later.energy() == pytest.approx(simulation.energy(), rel=1e-9)


@pytest.mark.parametrize("system", [inclined, resonant])
def test_the_elements_are_rebounds_and_fill_the_bounds(solved, system):
    torus, simulation = solved(system)[0], system()
    simulation.integrate(300)
    elements = torus.elements([0, 300])
    for name in "a", "e", "inc", "pomega", "l":
        theirs = [getattr(orbit, name) for orbit in simulation.orbits()]
        assert np.exp(1j * elements[name][1]) == pytest.approx(
            np.exp(1j * np.array(theirs)), abs=1e-6
        )
    many = torus.truncated(1e-9).elements(np.random.default_rng(0).uniform(0, 1e10, 4000))
    for values, (least, greatest) in (many.a, torus.bounds.a.T), (many.e, torus.bounds.e.T):
        assert np.all((least - 1e-7 <= values) & (values <= greatest + 1e-7))
        assert np.all(np.ptp(values, axis=0) > 0.85 * (greatest - least))


def test_the_planets_keep_the_users_order_and_units(solved):
    torus = solved(awkward)[0]
    assert torus.bounds.a[:, 0] == pytest.approx([7e8, 1.5e8], rel=0.01)
    assert torus.elements(1e9).a[0] == pytest.approx([7e8, 1.5e8], rel=0.01)
    assert list(torus.bounds.mutual_inclination) == [0, 0] and torus.resonance is None
    assert 4e8 < torus.bounds.separation[0] < 5.5e8 < 8.5e8 < torus.bounds.separation[1] < 1e9


def test_a_torus_in_space_has_four_angles(solved):
    torus, (first, second) = solved(inclined)[0], inclined().orbits()
    cosine = np.cos(first.inc) * np.cos(second.inc)
    cosine += np.sin(first.inc) * np.sin(second.inc) * np.cos(first.Omega - second.Omega)
    least, greatest = torus.bounds.mutual_inclination
    assert least <= np.arccos(cosine) <= greatest < 1.1 * least
    assert torus.dimension == 4 and torus.orbit([0, 1])[0].shape == (2, 2, 3)


def test_a_resonance_is_named_with_the_libration_that_rebound_shows(solved):
    resonance, simulation, angles = solved(resonant)[0].resonance, resonant(), []
    simulation.integrator, simulation.dt = "whfast", 0.5
    times = np.arange(8192) * 23.5
    for time in times:
        simulation.integrate(time, exact_finish_time=0)
        inner, outer = simulation.orbits()
        angles.append(np.angle(np.exp(1j * (2 * outer.l - inner.l - inner.pomega))))
    strongest = abs(np.fft.rfft(angles))[1:].argmax() + 1
    angle = resonance.angles[0]
    assert (resonance.p, resonance.q, angle.centre) == (2, 1, 0)
    assert angle.formula == "2λ(planet 2) − λ(planet 1) − ϖ(planet 1)"
    assert angle.amplitude == pytest.approx(np.abs(angles).max(), rel=0.05)
    assert angle.period == pytest.approx(times[-1] / strongest, rel=0.02)


@pytest.mark.parametrize("system", [inclined, resonant])
def test_the_proof_sees_a_moved_coefficient_a_wrong_mass_and_a_wrong_frequency(solved, system):
    """Its bound on the error is far above any that the theorem accepts, but for the true torus."""
    torus = solved(system)[0]
    moved = torus.coefficients.copy()
    moved[0, 1, abs(torus.floats[1]).argmax()] += 1e-5
    heavier = replace(torus.model, mu=torus.model.mu * Fraction("1.001"))
    faster = Frequency.from_floats(torus.frequency.floats * (1 + 1e-5))
    changes = {}, {"coefficients": moved}, {"model": heavier}, {"frequency": faster}
    strip = [1e-3] * torus.dimension
    true, *false = (
        np.sum(bound_residual(Candidate(replace(torus, **change)), strip, torus.grid, 3))
        for change in changes
    )
    assert true < 1e-8 * torus.frequency.fastest and min(false) > 1e-7 * torus.frequency.fastest


@pytest.mark.slow
def test_the_four_frequencies_of_locatelli_and_giorgilli():
    """Their Jupiter and Saturn (Celest. Mech. Dyn. Astron. 78, 2000), and their table 2."""
    simulation, gauss = rebound.Simulation(), 0.01720209895
    simulation.add(m=1)
    for mass, (x, y, z), velocity in (
        (
            0.0009547861040430418,
            (-0.8291169327535811, -4.883361301709713, 0.026799911712152562),
            (0.007813979427662042, -0.0012679514853573138, 2.5257065656592097e-05),
        ),
        (
            0.000285836787194512,
            (2.837619157792985, -8.812615803958538, -0.14352086031496214),
            (0.005389996333997794, 0.001996782699836947, -1.2794278049241454e-06),
        ),
    ):
        vx, vy, vz = np.divide(velocity, gauss)
        simulation.add(m=mass, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    torus = kamcore.find_torus(simulation)
    rates, year = mean_rates(torus), 2 * np.pi / torus.place.units.time
    ours = np.append(rates.mean_motions - rates.nodal, rates.nodal - rates.secular) * year
    theirs = 0.52989041594, 0.213454442910, *np.radians([-30.06829, -54.04533]) / 3600
    assert ours == pytest.approx(theirs, abs=2e-10, rel=0)


def test_a_dict_needs_no_snakemake_and_no_files_and_is_silent(tmp_path):
    script = """
import sys, kamcore
planets = {
    "b": {"mass": "0.3 Mjup", "period": "1033 d", "eccentricity": 0.04, "inclination": 5},
    "c": {"mass": "1 Mjup", "period": "11034 d", "eccentricity": 0.03, "inclination": 0},
}
planets = {name: b | {"periastron": 0, "mean_longitude": 0} for name, b in planets.items()}
torus = kamcore.find_torus({"source": "elements", "planets": planets}, 1e-9)
assert torus.dimension == 4 and "snakemake" not in sys.modules
assert abs(torus.simulation(0).orbits()[0].P - 1033) < 0.25
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())


def test_crossing_orbits_get_their_diagnosis():
    simulation = pair({"m": 1e-3, "a": 1, "e": 0.5}, {"m": 1e-3, "a": 1.7, "e": 0.4, "pomega": 3})
    with pytest.raises(kamcore.NoTorus, match="cross") as failure:
        kamcore.find_torus(simulation)
    assert failure.value.kind == "crossing"


@pytest.mark.parametrize(
    "system, tolerance, cause",
    [
        (pair({"m": 0, "a": 1}, {"m": 1e-3, "a": 3}), 1e-10, "test particle"),
        (pair({"m": 1e-3, "a": 1}, {"m": 1e-3, "a": -3, "e": 2}), 1e-10, "not bound"),
        (rebound.Simulation(), 1e-10, "has 0 particles"),
        (inclined(), 1, "tolerance"),
        ({"source": "elements", "planet": {}}, 1e-10, "planets"),
        ("jupiter.txt", 1e-10, "Simulation or a dict"),
    ],
)
def test_bad_input_is_named(system, tolerance, cause):
    with pytest.raises(kamcore.InputError, match=cause):
        kamcore.find_torus(system, tolerance)


def test_saving_replaces_only_a_torus(solved, tmp_path):
    torus, path = solved(awkward)
    torus.save(path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(kamcore.InputError, match="is not a torus"):
        torus.save(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.slow
def test_too_little_memory_is_a_failure_that_names_no_config_key():
    with pytest.raises(kamcore.NoTorus) as failure:
        kamcore.find_torus(awkward(), timeout=600, memory="1MB", progress=False)
    assert failure.value.kind == "memory" and "`" not in str(failure.value)
    assert failure.value.measured is not None


def test_a_failure_carries_what_was_measured_in_the_users_units_and_order(monkeypatch):
    def refuse(memory):
        raise kamcore.NoTorus(f"It needs more than {memory} bytes.", "memory")

    monkeypatch.setattr("kamcore.pipeline.first_torus.continue_mu", refuse)
    with pytest.raises(kamcore.NoTorus, match="than 1000000 bytes") as failure:
        kamcore.find_torus(awkward(), memory="1MB")
    measured, orbits = failure.value.measured, awkward().orbits(primary=awkward().particles[0])
    assert measured.periods == pytest.approx([orbit.P for orbit in orbits], rel=0.01)
    assert measured.a.mean(axis=1) == pytest.approx([7e8, 1.5e8], rel=0.01)
    assert np.all((measured.e[:, 0] < [0.051, 0.081]) & (measured.e[:, 1] > [0.049, 0.079]))


def test_a_timeout_names_its_stage_and_progress_prints_it(capsys):
    with pytest.raises(kamcore.NoTorus, match="0.001 s.*Reading the system") as failure:
        kamcore.find_torus(inclined(), timeout=1e-3, progress=True)
    assert failure.value.kind == "timeout" and "Reading the system" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option", [{"timeout": -1}, {"timeout": "1"}, {"memory": "8"}, {"relativity": "no"}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(kamcore.InputError, match=next(iter(option))):
        kamcore.find_torus(inclined(), **option)


def test_the_warnings_of_a_source_are_emitted_and_stored(tmp_path):
    planets = {
        "b": {"mass": "0.1 Mjup", "period": "400 d", "e": 0.1, "inclination": "3 deg"},
        "c": {"mass": "0.6 Mjup", "period": "9470 d", "e": 0.05, "inclination": "0 deg"},
    }
    system = {"source": "elements", "missing": "zero", "plane": "rotate", "planets": planets}
    with pytest.warns(UserWarning) as emitted:
        kamcore.find_torus(system).save(tmp_path / "torus.zarr")
    kept = kamcore.load(tmp_path / "torus.zarr").warnings
    assert list(kept) == [str(each.message) for each in emitted]
    assert any("3° apart" in text for text in kept) and emitted[0].filename == __file__
