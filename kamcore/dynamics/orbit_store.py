"""An integrated orbit as a zarr group, so that a later stage need not integrate it again."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kamcore.dynamics.nbody import Orbit

ARRAYS = ("masses", "times", "rates", "lags", "axes", "eccentricities", "tilts")


def write(orbit: Orbit | None, path: Path) -> None:
    """Write the group. It is empty for a system that has no state, and hence no orbit."""
    group = zarr.create_group(path, zarr_format=3)
    if orbit is None:
        return
    for name in ARRAYS:
        if (values := getattr(orbit, name)) is not None:
            group.create_array(name, data=np.ascontiguousarray(values), compressors=None)
    light_speed = str(orbit.light_speed)  # JSON has no infinity.
    group.update_attributes(orbit.options | {"escaped": orbit.escaped, "light_speed": light_speed})


def read(path: Path) -> Orbit | None:
    """Return the orbit of a group, or None if the group is empty."""
    group = zarr.open_group(path, mode="r", zarr_format=3)
    if not (arrays := {name: np.asarray(group[name]) for name in ARRAYS if name in group}):
        return None
    fields: dict[str, Any] = {**arrays, **group.attrs}
    fields["light_speed"] = float(fields["light_speed"])
    return Orbit(**fields)
