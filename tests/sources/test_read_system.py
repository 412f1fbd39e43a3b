import numpy as np
import pytest
import rebound
from hypothesis import given
from hypothesis import strategies as st

from kamcore.errors import InputError
from kamcore.sources.assembly import read_system
from kamcore.sources.kepler import to_elements
from kamcore.sources.system_settings import SpkSettings

PLANET = st.tuples(st.floats(1e-6, 0.02), st.floats(0, 0.8), st.floats(0, 6), st.floats(0, 6))
B, C = {"mass": "1 Mjup", "period": "10 d"}, {"mass": "2 Mearth", "period": "1 yr"}


def elements(system, index):
    state = np.array([system.positions[index], system.velocities[index]])
    return to_elements(state, 1 + system.masses[index])


@given(st.lists(PLANET, min_size=2, max_size=4), st.sampled_from(["jacobi", "heliocentric"]))
def test_typed_elements_agree_with_rebound(typed, drawn, coordinates):
    simulation = rebound.Simulation()
    simulation.add(m=1)
    planets = {}
    for index, values in enumerate(drawn):
        mass, e, periastron, longitude = np.round(values, 9)
        primary = simulation.com() if coordinates == "jacobi" else simulation.particles[0]
        period = 2 * np.pi * 3**index  # in a unit of time that is half a Gaussian year over 2 pi
        simulation.add(m=mass, P=period, e=e, pomega=periastron, l=longitude, primary=primary)
        planets[f"p{index}"] = {
            "mass": f"{4 * mass} Msun",
            "period": f"{period / 2 / 0.01720209895} d",
            "eccentricity": e,
            "periastron": f"{periastron} rad",
            "mean_longitude": f"{np.degrees(longitude)} deg",
        }
    system = typed(dict(reversed(planets.items())), star_mass="4 Msun", coordinates=coordinates)
    assert system.names == tuple(planets)
    assert system.mean_motions == pytest.approx(3.0 ** -np.arange(len(drawn)))
    assert np.allclose(system.positions, [p.xyz for p in simulation.particles[1:]], atol=1e-10)
    assert np.allclose(system.velocities, [p.vxyz for p in simulation.particles[1:]], atol=1e-10)


def test_overrides_change_only_what_they_name():
    plain = read_system(SpkSettings(source="spk"))
    planets = {"saturn": {"eccentricity": 0.2, "mass_factor": 3}}
    changed = read_system(SpkSettings(source="spk", mass_factor=2, planets=planets))
    assert changed.masses == pytest.approx(plain.masses * [2, 6])
    assert elements(changed, 0) == pytest.approx(elements(plain, 0))
    assert elements(changed, 1) == pytest.approx(elements(plain, 1) | {"eccentricity": 0.2})
    assert "mass_factor = 2, saturn.mass_factor = 3" in changed.origin["masses"]
    assert "with saturn.eccentricity = 0.2 from" in changed.origin["orbits"]


def test_periods_are_means_only_if_every_planet_has_one(typed):
    by_axis = typed({"b": B, "c": {"mass": "2 Mearth", "semimajor_axis": "1 au"}})
    for system in (by_axis, typed({"b": B, "c": C}, periods="osculating")):
        assert system.mean_motions is None and "osculating" in system.assumptions[-1]
    slower = read_system(SpkSettings(source="spk", planets={"Saturn": {"period": "64 yr"}}))
    assert elements(slower, 1)["semimajor_axis"] == pytest.approx(16, rel=1e-3)


@pytest.mark.parametrize(
    "planets, cause",
    [
        ({"b": B}, "2 to 4 planets, and has 1"),
        (dict.fromkeys("bcdef", B), "2 to 4 planets, and has 5"),
        ({"b": B, "B": C}, "more than once"),
        ({"b": B, "c": {"mass": "1 Mjup"}}, "c has no positive period"),
        ({"b": B, "c": {"period": "1 yr"}}, "c has no positive mass"),
        ({"b": B, "c": C | {"mass": "2 Msun"}, "d": C}, "c is no lighter than its star"),
    ],
)
def test_impossible_systems_name_their_cause(typed, planets, cause):
    with pytest.raises(InputError, match=cause):
        typed(planets)


def test_an_override_must_name_a_planet():
    with pytest.raises(InputError, match="'Satrun' does not name one of the planets"):
        read_system(SpkSettings(source="spk", planets={"Satrun": {"eccentricity": 0.1}}))


def test_a_typed_state_is_relative_to_the_star(typed):
    state = {"position": ["2 au", "0 km", "0.1 au"], "velocity": ["0 km/s", "0.01 au/d", "0 au/yr"]}
    system = typed({"b": B, "c": {"mass": "3 Mjup"} | state})
    assert system.positions[1] == pytest.approx([2, 0, 0.1], abs=1e-14)
    assert system.velocities[1] == pytest.approx([0, 0.01 / 0.01720209895, 0], abs=1e-14)
