"""Read JPL's SPK kernels, and identify the bodies of the solar system by their NAIF numbers."""

import struct
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

import numpy as np
from jplephem.names import target_name_pairs, target_names
from jplephem.spk import SPK, Segment
from scipy.spatial.transform import Rotation

from kamcore.errors import InputError
from kamcore.sources import dates, units
from kamcore.sources.kepler import bound_elements
from kamcore.sources.raw_system import Planet, RawSystem
from kamcore.sources.system_settings import SpkSettings
from kamcore.sources.units import OBLIQUITY, PLANET_GM, SUN_GM
from kamcore.text import name_key
from kamcore.torus.reference_frame import GAUSS

TO_ECLIPTIC = Rotation.from_euler("x", -OBLIQUITY).as_matrix()  # from the equator of J2000

# The path is built here, because skyfield_data's accessor warns that other files have expired.
DE421 = Path(str(files("skyfield_data") / "data" / "de421.bsp"))
MAGIC = b"DAF/SPK", b"NAIF/DAF"
BARYCENTRE, SUN = 0, 10
_OWN_GM = {399: units.EARTH_GM, 301: units.MOON_GM}
_FRAMES = {1: TO_ECLIPTIC, 17: np.eye(3)}  # NAIF's J2000 and ECLIPJ2000
_NUMBERS = {name_key(name): number for number, name in target_name_pairs} | {
    name_key(name + suffix): number
    for number, name in enumerate(units.PLANET_GM, start=1)
    for suffix in ("", " barycentre")
}


def read_spk(settings: SpkSettings) -> RawSystem:
    """Return the bodies at the epoch. A planet means its barycentre, unless its moon is named."""
    paths = [Path(file) for file in settings.input_files()] or [DE421]
    day = dates.absolute_julian_day(settings.epoch, settings.time_offset)
    numbers = [_naif_number(name) for name in settings.bodies]
    numbers = [100 * number + 99 if number in _hosts(numbers) else number for number in numbers]
    states = [heliocentric_state(paths, number, day) for number in numbers]
    planets = solar_system_bodies(numbers, settings.bodies, states)
    origin = {"masses": units.MASS_ORIGIN, "orbits": f"the kernel {_file_names(paths)} at JD {day}"}
    return RawSystem(
        planets, origin, warnings=planet_centre_warnings(numbers), epoch=day, star_name="Sun"
    )


def heliocentric_state(paths: Sequence[Path], body: int, day: float) -> np.ndarray:
    """Return the position and velocity, shape (2, 3), in the J2000 ecliptic, in au and days."""
    try:
        with ExitStack() as stack:
            kernels = [stack.enter_context(SPK.open(path)) for path in paths]
            segments = [segment for kernel in kernels for segment in kernel.segments]
            root, state = _state_from_root(segments, body, day)
            sun_root, sun = _state_from_root(segments, SUN, day)
    except InputError as error:
        raise InputError(f"{_file_names(paths)}: {error}") from None
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from error
    except (OSError, ValueError, TypeError, OverflowError, struct.error) as error:
        raise InputError(f"{_file_names(paths)} is not a complete SPK kernel: {error}.") from error
    if root != sun_root:
        targets = sorted({segment.target for segment in segments})
        raise InputError(
            f"{_file_names(paths)} does not give {_body_name(body)} relative to the Sun. "
            f"It holds {', '.join(map(_body_name, targets[:30]))}."
        )
    return (state - sun) / units.AU_KM


def _state_from_root(segments: list[Segment], body: int, day: float) -> tuple[int, np.ndarray]:
    """Follow a body's chain of centres. Return the last, and the state about it in km and days."""
    state = np.zeros((2, 3))
    for _ in segments:  # no chain is longer, unless it is a loop
        spans = {segment: _covered_days(segment) for segment in segments if segment.target == body}
        if not spans:
            break
        covering = [segment for segment, (start, end) in spans.items() if start <= day <= end]
        if not covering:
            listed = ", ".join(f"JD {start} to {end}" for start, end in [*spans.values()][:5])
            raise InputError(
                f"the epoch JD {day} is not covered for {_body_name(body)}, only {listed}."
            )
        segment = covering[-1]  # later segments and kernels take precedence
        if segment.data_type not in (2, 3) or segment.frame not in _FRAMES:
            raise InputError(
                f"{_body_name(body)} has SPK type {segment.data_type} and frame {segment.frame}. "
                "Only types 2 and 3 in the frames J2000 and ECLIPJ2000 are read."
            )
        state += np.array(segment.compute_and_differentiate(day))[:, :3] @ _FRAMES[segment.frame].T
        body = segment.center
    return body, state


def _covered_days(segment: Segment) -> tuple[float, float]:
    """Return the first and last day that a segment has data for. An excerpt may claim more."""
    if segment.data_type not in (2, 3):
        return segment.start_jd, segment.end_jd
    first, step, coefficients = segment.load_array()
    return max(segment.start_jd, first), min(segment.end_jd, first + step * coefficients.shape[1])


def _file_names(paths: Sequence[Path]) -> str:
    return " + ".join(path.name for path in paths)


def _naif_number(name: str) -> int:
    number = int(name) if name.isdecimal() and len(name) < 10 else _NUMBERS.get(name_key(name))
    if number is None or number in (BARYCENTRE, SUN):
        raise InputError(
            f"{name!r} is not a planet. Name one of {', '.join(units.PLANET_GM)}, or give a NAIF "
            "number. The Sun is always included."
        )
    return number


def _body_name(number: int) -> str:
    return f"{target_names.get(number, 'body').title()} ({number})"


def planet_of_naif_number(number: int) -> str | None:
    """Return the name of the planet whose centre or barycentre has this number, or None."""
    index = number // 100 if number % 100 == 99 else number
    return list(PLANET_GM)[index - 1] if 1 <= index <= len(PLANET_GM) else None


def solar_system_bodies(
    numbers: Sequence[int], names: Sequence[str], states: Sequence[np.ndarray]
) -> list[Planet]:
    """Return the bodies with these NAIF numbers and heliocentric states.

    Only the planets and the Moon get a mass. A moon and its planet keep their states.
    """
    hosts, bodies = _hosts(numbers), []
    for number, name, state in zip(numbers, names, states, strict=True):
        name = (planet := planet_of_naif_number(number)) or name
        if number in hosts:
            raise InputError(
                f"{name} is given by its barycentre, which includes its moon. Give its centre, "
                f"{100 * number + 99}."
            )
        gm = _OWN_GM.get(number) if number // 100 in hosts else None
        known = {"mass": (gm or PLANET_GM[planet or name]) / SUN_GM} if gm or planet else {}
        if hosts:
            bodies.append(Planet(name, known, state=state))
        else:
            gm = GAUSS**2 * (1 + known.get("mass", 0))
            bodies.append(Planet(name, known | bound_elements(name, state, gm)))
    return bodies


def _hosts(numbers: Sequence[int]) -> set[int]:
    """Return the barycentre of each planet that is among the bodies together with a moon."""
    moons = {number // 100 for number in numbers if 300 < number < 999 and number % 100 != 99}
    return {index for index in moons if {index, 100 * index + 99} & set(numbers)}


def planet_centre_warnings(numbers: Sequence[int]) -> list[str]:
    """Return a warning for each planet with moons that is given by its centre."""
    return [
        f"{name} is given by its centre ({100 * index + 99}), which its moons shake. That can "
        "shift its mean motion by some 1e-4 or more, which matters next to a resonance. Prefer "
        f"its barycentre ({index})."
        for index, name in enumerate(PLANET_GM, start=1)
        if index > 2 and 100 * index + 99 in numbers and index not in _hosts(numbers)
    ]
