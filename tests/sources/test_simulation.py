"""A Simulation is read as rebound would integrate it, or refused."""

from itertools import permutations, product

import numpy as np
import pytest
import rebound

from kamcore import find_torus
from kamcore.errors import InputError
from kamcore.models.relativity import add_relativity
from kamcore.sources.simulation import read_simulation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:rebound")


def pair(units=None, **settings):
    simulation = rebound.Simulation()
    if units:
        simulation.units = units
    simulation.add(m=1)
    simulation.add(m=2e-4, a=1, e=0.05)
    simulation.add(m=2e-4, a=3.1, e=0.03, pomega=2, l=1)
    for name, value in settings.items():
        setattr(simulation, name, value)
    return simulation


def unsynchronized(integrator="whfast", **options):
    simulation = pair(integrator=integrator, dt=0.2)
    for name, value in {"safe_mode": 0, **options}.items():
        setattr(getattr(simulation, f"ri_{integrator}", simulation.integrator), name, value)
    return simulation


def archived(simulation, path):
    """The fourth snapshot of an archive that rebound writes in the middle of its steps."""
    simulation.save_to_file(str(path), step=50)
    simulation.integrate(40, exact_finish_time=0)
    return rebound.Simulationarchive(str(path))[3]


def states(simulation):
    return np.array([[p.xyz, p.vxyz] for p in simulation.particles[:3]])


def assert_same(system, simulation):
    units, expected = system.units, states(simulation)[1:] - states(simulation)[0]
    read = np.stack([system.positions, system.velocities / units.time], axis=1) * units.length
    assert read == pytest.approx(expected, abs=1e-12) and units.epoch == simulation.t


def with_reboundx(simulation, *forces, operator=None, c=1e4):
    """The Extras must be kept for as long as the Simulation is used."""
    extras = pytest.importorskip("reboundx").Extras(simulation)
    for name in forces:
        extras.add_force(force := extras.load_force(name))
        if c:
            force.params["c"] = c
    if operator:
        extras.add_operator(extras.load_operator(operator))
    return extras


@pytest.mark.parametrize(
    "integrator, options",
    [
        ("whfast", {}),
        ("whfast", {"corrector": 11}),
        ("whfast", {"coordinates": "democraticheliocentric"}),
        ("whfast", {"keep_unsynchronized": 1}),
        ("saba", {}),
        ("mercurius", {}),
        ("eos", {}),
    ],
)
def test_an_unsynchronized_snapshot_is_read_at_its_time(tmp_path, integrator, options):
    snapshot = archived(unsynchronized(integrator, **options), tmp_path / "archive.bin")
    lagging, expected = states(snapshot), unsynchronized(integrator, **options)
    expected.steps(150)
    expected.synchronize()
    assert abs(lagging - states(expected)).max() > 1e-3
    assert_same(read_simulation(snapshot), expected)
    assert (states(snapshot) == lagging).all()


def test_reading_changes_no_bit_of_the_run_that_follows():
    read, unread = unsynchronized(), unsynchronized()
    for _ in range(3):
        read.steps(7)
        unread.steps(7)
        read_simulation(read)
    assert (states(read) == states(unread)).all()


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"additional_forces": lambda _: None}, "a function in `additional_forces`"),
        ({"pre_timestep_modifications": lambda _: None}, "`pre_timestep_modifications`"),
        ({"post_timestep_modifications": lambda _: None}, "`post_timestep_modifications`"),
        ({"force_is_velocity_dependent": 1}, "had a force that depends on the velocities"),
        ({"gravity": "none"}, 'gravity = "none"'),
        ({"softening": 0.01}, "softening = 0.01"),
        ({"integrator": "sei"}, 'integrator = "sei"'),
        ({"boundary": "periodic"}, 'boundary = "periodic"'),
        ({"boundary": "open", "root_size": 4}, "larger than the box"),
        ({"gravity": "tree"}, "a tree without a box"),
        ({"collision": "tree"}, "a tree without a box"),
        ({"N_ghost_x": 1}, "ghost boxes"),
        ({"N_active": 2}, "`N_active` = 2 switches off .* planet 2"),
        ({"N_active": 1, "testparticle_type": 1}, "`N_active` = 1 .* planet 1 and planet 2"),
        ({"G": -1}, "`G` positive"),
        ({"t": np.nan}, "`t` must be finite"),
    ],
)
def test_other_physics_is_refused_by_name(settings, cause):
    with pytest.raises(InputError, match=cause):
        read_simulation(pair(**settings))


@pytest.mark.parametrize(
    "settings",
    [
        {"gravity": "compensated"},
        {"N_active": 3},
        {"N_active": 2, "testparticle_type": 1},
        {"collision": "direct", "collision_resolve": "merge"},
        {"heartbeat": lambda _: None},
        *({"integrator": name, "dt": 0.01} for name in ("mercurius", "trace", "bs", "leapfrog")),
    ],
)
def test_settings_that_leave_the_physics_alone_are_read(settings):
    simulation, newtonian = pair(**settings), pair()
    simulation.integrate(1)
    newtonian.integrate(1)
    assert states(simulation) == pytest.approx(states(newtonian), abs=1e-4)
    assert_same(system := read_simulation(simulation), simulation)
    assert system.relativity is False


def test_variational_particles_are_no_planets():
    simulation = pair(integrator="whfast", dt=0.2)
    simulation.init_megno()
    simulation.integrate(10)
    assert_same(read_simulation(simulation), simulation)


@pytest.mark.parametrize(
    "index, values, cause",
    [
        (1, {"m": -1e-4}, "mass of planet 1 is negative"),
        (0, {"m": -1}, "mass of the star is negative"),
        (2, {"m": 0}, "a test particle, planet 2"),
        (2, {"vy": np.nan}, "of planet 2 is not finite"),
        (0, {"m": np.inf}, "of the star is not finite"),
        (1, {"xyz": (0, 0, 0)}, "the star and planet 1 at the same position"),
        (2, {"vxyz": (0, 0, 0)}, "planet 2 is radial"),
        (1, {"xyz": (0.3, 0.7, 0.1), "vxyz": (0.09, 0.21, 0.03)}, "planet 1 is radial"),
    ],
)
def test_an_impossible_particle_gets_its_own_cause(index, values, cause):
    simulation = pair()
    for name, value in values.items():
        setattr(simulation.particles[index], name, value)
    with pytest.raises(InputError, match=cause):
        find_torus(simulation)


def test_radii_matter_only_if_the_bodies_can_collide():
    simulation = pair()
    simulation.particles[0].r = 0.96
    assert read_simulation(simulation).units.particles[0].radius == 0.96
    simulation.collision = "direct"
    with pytest.raises(InputError, match="the star and planet 1 can touch"):
        read_simulation(simulation)


@pytest.mark.parametrize("phase", np.arange(6.0))
def test_the_hierarchy_is_found_at_any_phase_and_in_any_order(phase):
    binary, moon = rebound.Simulation(), rebound.Simulation()
    for body in {"m": 1}, {"m": 0.5, "a": 1, "l": phase}, {"m": 1e-3, "a": 3}:
        binary.add(**body)
    for body in {"m": 1e-3}, {"m": 1e-6, "a": 0.025, "l": phase}, {"m": 1, "a": 1}:
        moon.add(**body)
    for ordered, order in product((binary, moon), permutations(range(3))):
        simulation = rebound.Simulation()
        for index in order:
            simulation.add(ordered.particles[index].copy())
        system = read_simulation(simulation)
        assert system.units.primary == order.index(0)
        assert system.units.order == tuple(index - 1 for index in order if index)
        expected = (states(ordered)[1:] - states(ordered)[0])[:, 0]
        assert system.positions * system.units.length == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    "units, light_speed",
    [(("au", "yr", "msun"), 63241.077), (("km", "s", "kg"), 299792.458)],
)
def test_relativity_takes_the_speed_of_light_from_the_units(units, light_speed):
    assert read_simulation(pair(units)).relativity is False
    system = read_simulation(pair(units), relativity=True)
    assert system.relativity
    assert system.light_speed * system.units.length / system.units.time == pytest.approx(
        light_speed
    )
    with pytest.raises(InputError, match="needs the speed of light, and .* has no units"):
        read_simulation(pair(), relativity=True)


@pytest.mark.parametrize("units", [None, ("au", "yr", "msun")])
def test_gr_potential_is_recognised_with_its_own_speed_of_light(units):
    simulation = pair(units)
    _extras = with_reboundx(simulation, "gr_potential", c=500.0)
    system = read_simulation(simulation)
    assert system.relativity
    assert system.light_speed * system.units.length / system.units.time == pytest.approx(500)
    newtonian = read_simulation(simulation, relativity=False)
    assert newtonian.relativity is False and "left out" in newtonian.assumptions[0]


def test_the_last_step_is_finished_with_the_force():
    simulation = unsynchronized(corrector=11)
    _extras = with_reboundx(simulation, "gr_potential", c=30.0)
    simulation.steps(20)
    system = read_simulation(simulation)
    simulation.synchronize()
    assert_same(system, simulation)


def test_kamcores_own_force_is_recognised():
    add_relativity(simulation := pair(), 500)
    system = read_simulation(simulation)
    assert system.relativity and system.light_speed == pytest.approx(500)


@pytest.mark.parametrize(
    "forces, options, cause",
    [
        ([], {"operator": "modify_orbits_direct"}, "REBOUNDx's modify_orbits_direct"),
        (["gr_potential"], {"operator": "modify_mass"}, "has REBOUNDx's modify_mass\\."),
        (["gr_potential", "modify_orbits_forces"], {}, "has REBOUNDx's modify_orbits_forces\\."),
        (["gr"], {}, "Load gr_potential in place of gr"),
        (["gr_potential", "gr_potential"], {}, "more than once"),
        (["gr_potential"], {"c": None}, 'Set `params\\["c"\\]`'),
    ],
)
def test_the_other_effects_of_reboundx_are_refused_by_name(forces, options, cause):
    simulation = pair(integrator="whfast")
    _extras = with_reboundx(simulation, *forces, **options)
    with pytest.raises(InputError, match=cause):
        read_simulation(simulation)
