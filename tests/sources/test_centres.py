"""Typed input, tables and the Open Exoplanet Catalogue can say which body orbits which."""

import numpy as np
import pytest
import rebound

from kamcore.config.loading import read_experiment
from kamcore.errors import InputError
from kamcore.sources.assembly import read_system
from kamcore.sources.units import MASS, quantity
from kamcore.torus.reference_frame import GAUSS

ORBIT = {"eccentricity": "0.1", "periastron": "30 deg", "mean_longitude": "70 deg"}
EARTH = ORBIT | {"mass": "1 Mearth", "period": "365 d"}
MOON = ORBIT | {"mass": "0.0123 Mearth", "period": "27 d", "orbits": "Earth"}
BINARY = """<system><name>Toy 5</name><binary><name>Toy 5 (AB)</name><period>{period}</period>
<eccentricity>0.16</eccentricity><periastron>263</periastron><meananomaly>20</meananomaly>
<star><name>Toy 5 A</name><mass>0.7</mass>{first}</star>
<star><name>Toy 5 B</name><mass>0.2</mass>{second}</star>{both}</binary></system>"""
PLANET = """<planet><name>Toy 5 b</name><mass>0.3</mass><period>229</period>
<eccentricity>0.01</eccentricity><periastron>318</periastron><meananomaly>50</meananomaly>{}</planet>"""


def read(**settings):
    settings = {"source": "elements", "periods": "osculating"} | settings
    return read_system(read_experiment({"system": settings}).system)


def orbits(system):
    """Return rebound's Jacobi orbits, in au and days."""
    simulation, units = rebound.Simulation(), system.units
    simulation.G = GAUSS**2
    simulation.add(m=system.star_mass)
    for mass, x, v in zip(system.masses, system.positions, system.velocities, strict=True):
        state = np.append(x * units.length, v * units.length / units.time)
        simulation.add(
            m=mass * system.star_mass,
            **dict(zip(["x", "y", "z", "vx", "vy", "vz"], state, strict=True)),
        )
    return simulation.orbits()


def test_a_typed_moon_orbits_its_planet():
    system = read(planets={"Earth": EARTH, "Moon": MOON})
    assert (system.primary, *system.names) == ("Earth", "Moon", "Sun")
    assert system.star_mass == pytest.approx(quantity("1 Mearth", MASS))
    inner, outer = orbits(system)
    assert [inner.P, inner.e, np.degrees(inner.l)] == pytest.approx([27, 0.1, 70])
    assert [outer.P, outer.e, np.degrees(outer.l)] == pytest.approx([365, 0.1, 250])


def test_mean_periods_follow_their_orbits():
    system = read(planets={"Earth": EARTH, "Moon": MOON}, periods="mean")
    assert 2 * np.pi / system.mean_motions * system.units.time == pytest.approx([27, 365])


@pytest.mark.parametrize("inner, outer, primary", [("0.5", "2", "the star"), ("2", "1e-3", "B")])
def test_a_typed_companion_may_be_heavier_than_the_star(inner, outer, primary):
    B = ORBIT | {"mass": f"{inner} Msun", "period": "10 d"}
    system = read(planets={"B": B, "C": ORBIT | {"mass": f"{outer} Msun", "period": "300 d"}})
    assert system.primary == primary
    assert [(o.P, o.e) for o in orbits(system)] == pytest.approx(np.array([(10, 0.1), (300, 0.1)]))


@pytest.mark.parametrize("phase", np.arange(6.0))
@pytest.mark.parametrize("masses, star", [((1, 0.9, 1e-3), 0), ((0.3, 1e-3, 1), 2)])
def test_typed_states_tell_the_hierarchy(phase, masses, star):
    simulation = rebound.Simulation()
    simulation.G = GAUSS**2
    simulation.add(m=masses[0])
    simulation.add(m=masses[1], P=10, e=0.2, l=phase)
    simulation.add(m=masses[2], P=400, e=0.1, inc=0.3)
    planets = {}
    for index in {0, 1, 2} - {star}:
        body = simulation.particles[index] - simulation.particles[star]
        planets[f"p{index}"] = {
            "mass": f"{masses[index]} Msun",
            "position": [f"{x!r} au" for x in body.xyz],
            "velocity": [f"{v!r} au/d" for v in body.vxyz],
        }
    inner, outer = orbits(read(planets=planets, star_mass=f"{masses[star]} Msun"))
    assert [inner.P, inner.e, outer.P, outer.e, outer.inc] == pytest.approx(
        [10, 0.2, 400, 0.1, 0.3]
    )


@pytest.mark.parametrize(
    "planets, cause",
    [
        ({"Earth": EARTH, "Moon": MOON | {"orbits": "Mars"}}, "does not name one of the planets"),
        ({"Earth": EARTH, "Moon": MOON | {"orbits": "Moon"}}, "only bodies beside the star"),
        ({"Earth": EARTH, "Moon": MOON, "Mars": EARTH}, "only bodies beside the star"),
        ({"Earth": EARTH, "Moon": MOON | {"period": "900 d"}}, "too far from Earth"),
    ],
)
def test_an_impossible_moon_names_its_cause(planets, cause):
    with pytest.raises(InputError, match=cause):
        read(planets=planets)


def catalogue(tmp_path, xml, **settings):
    (tmp_path / "toy.xml").write_text(xml)
    return read(source="table", file=str(tmp_path / "toy.xml"), **settings)


def test_the_open_catalogue_gives_a_planet_of_two_stars(tmp_path):
    system = catalogue(
        tmp_path, BINARY.format(period=41, first="", second="", both=PLANET.format(""))
    )
    assert system.star_mass == pytest.approx(0.7) and system.masses[0] == pytest.approx(0.2 / 0.7)
    assert [(o.P, o.e) for o in orbits(system)] == pytest.approx(
        np.array([(41, 0.16), (229, 0.01)])
    )
    assert not system.warnings


@pytest.mark.parametrize("host, mass, turn", [("first", 0.7, 0), ("second", 0.2, 180)])
def test_the_open_catalogue_gives_a_planet_of_either_star(tmp_path, host, mass, turn):
    places = dict.fromkeys(("first", "second", "both"), "") | {host: PLANET.format("")}
    system = catalogue(tmp_path, BINARY.format(period=20000, **places))
    inner, outer = orbits(system)
    assert system.star_mass == pytest.approx(mass) and system.masses[1] == pytest.approx(
        0.9 / mass - 1
    )
    assert pytest.approx([229, 20000]) == [inner.P, outer.P]
    assert np.degrees(outer.pomega) % 360 == pytest.approx((263 + turn) % 360)


def test_the_open_catalogue_gives_a_moon_that_is_named(tmp_path):
    moon = (
        PLANET.format("")
        .replace("planet>", "satellite>")
        .replace("229", "3")
        .replace("0.3<", "0.001<")
    )
    planet = PLANET.format(moon.replace("Toy 5 b", "Toy 5 b I"))
    xml = f"<system><star><name>Toy 5</name><mass>1</mass>{planet}</star></system>"
    system = catalogue(tmp_path, xml, bodies=["b", "I"])
    assert (system.primary, *system.names) == ("Toy 5 b", "Toy 5 b I", "Toy 5")
    assert [orbit.P for orbit in orbits(system)] == pytest.approx([3, 229])


def test_the_earth_beside_its_moon_is_not_their_barycentre():
    system = read(source="spk", bodies=["Moon", "Earth"])
    assert 1 / system.masses[0] == pytest.approx(81.3006, abs=1e-4) and not system.warnings
    distance = np.linalg.norm(system.positions[0]) * system.units.length * 149597870.7
    assert distance == pytest.approx(402_449, abs=1)  # at J2000, from JPL's Horizons
