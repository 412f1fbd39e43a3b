"""Tori on disk, as zarr groups that carry a format version and a checksum (docs/store.md)."""

import hashlib
import json
import operator
import os
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from kamcore import models, parallel
from kamcore.errors import InputError
from kamcore.torus.frequency import Frequency
from kamcore.torus.graded import graded
from kamcore.torus.place import Place
from kamcore.torus.torus import Torus

FORMAT = "kamcore-torus"
FORMAT_VERSION = 2
CHUNK = 1 << 18  # modes


def fingerprint(torus: Torus) -> str:
    """The SHA-256 of the mathematical object: model, frequency, frame, modes and coefficients."""
    return _digest(_definition(torus), torus.modes, torus.coefficients)


def save(
    torus: Torus, path: str | os.PathLike[str], provenance: dict[str, Any] | None = None
) -> None:
    """Write a store. It appears under its name only once it is whole."""
    path = Path(path).expanduser().absolute()
    if path.exists() and not _is_replaceable(path):
        raise InputError(f"{path} exists and is not a torus, so it is kept. Choose another name.")
    attributes = {
        "format": FORMAT,
        "format_version": _format_version(torus),
        **_definition(torus),
        "grid": [int(n) for n in torus.grid],
        "error": float(torus.error) if np.isfinite(torus.error) else None,
        "place": torus.place and torus.place.to_json(),
        "provenance": {"kamcore": version("kamcore"), **(provenance or {})},
    }
    attributes = json.loads(json.dumps(attributes))
    partial = path.with_name(f".{path.name}.partial")
    try:
        group = zarr.create_group(partial, overwrite=True)
        tasks = (
            lambda: _digest(attributes, torus.modes, torus.coefficients),
            lambda: _write_arrays(group, torus),
        )
        checksum, _ = parallel.each(operator.call, tasks)
        group.update_attributes(attributes | {"checksum": checksum})
        shutil.rmtree(path, ignore_errors=True)
        partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def load(path: str | os.PathLike[str]) -> Torus:
    """Read the torus of a store such as results/paper/torus.zarr, and check that it is intact."""
    return load_with_provenance(path)[0]


def load_with_provenance(path: str | os.PathLike[str]) -> tuple[Torus, dict[str, Any]]:
    path = Path(path).expanduser()
    if not path.is_dir():
        raise InputError(f"There is no store at {path}. Name a folder such as NAME/torus.zarr.")
    try:
        group = zarr.open_group(path, mode="r")
        attributes: dict[str, Any] = dict(group.attrs)
        if attributes.get("format") != FORMAT:
            raise ValueError("it is not marked as a torus")
        if attributes["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {attributes['format_version']}, and this kamcore reads "
                f"up to {FORMAT_VERSION}. Upgrade kamcore."
            )
        modes, stored = np.asarray(group["modes"]), group["coefficients"]
        if not isinstance(stored, zarr.Array) or stored.dtype.str[1:] != "f8":
            raise ValueError("its coefficients are not 64-bit floats")
        coefficients = graded(stored.shape, lambda part: np.array(stored[..., part], float), CHUNK)
        if attributes.pop("checksum") != _digest(attributes, modes, coefficients):
            raise ValueError("its contents do not match its checksum")
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path} is truncated, edited or not a store of kamcore ({error}). "
            "Restore it from a copy, or delete it and run the experiment again."
        ) from error
    torus = Torus(
        models.from_json(attributes["model"]),
        Frequency.from_json(attributes["frequency"]),
        np.array(attributes["frame"]),
        modes.astype(int),
        coefficients,
        tuple(attributes["grid"]),
        np.inf if attributes["error"] is None else attributes["error"],
        Place.from_json(attributes["place"]) if attributes.get("place") else None,
    )
    return torus, attributes["provenance"]


def _write_arrays(group: zarr.Group, torus: Torus) -> None:
    """Chunks of zeros at the ends of a limb are left out. zarr would be slow to find them."""

    def create(name: str, data: np.ndarray, chunks: tuple, axes: tuple[str, ...]) -> zarr.Array:
        return group.create_array(
            name,
            shape=data.shape,
            dtype=data.dtype,
            chunks=tuple(map(min, chunks, data.shape)),
            dimension_names=axes,
            compressors=ZstdCodec(level=1),
            config={"write_empty_chunks": True},
        )

    modes, limbs = torus.modes.astype("<i4"), torus.coefficients
    create("modes", modes, (CHUNK, torus.dimension), ("mode", "angle"))[...] = modes
    stored = create("coefficients", limbs, (1, 1, CHUNK), ("limb", "pair", "mode"))
    for level, limb in enumerate(limbs):
        pieces = parallel.pieces(len(modes), CHUNK)
        if held := [piece for piece in pieces if limb[:, piece].view(np.int64).any()]:
            span = slice(held[0].start, held[-1].stop)
            stored[level, :, span] = limb[:, span]


def _format_version(torus: Torus) -> int:
    """The first that can hold the torus, so that earlier releases read what they can."""
    return 2 if isinstance(torus.model, models.Planets) and not torus.model.is_delaunay else 1


def _is_replaceable(path: Path) -> bool:
    """Whether the path is an empty folder or the store of a torus."""
    try:
        return not any(path.iterdir()) or FORMAT in (path / "zarr.json").read_text("utf-8")
    except (OSError, ValueError):
        return False


def _definition(torus: Torus) -> dict[str, Any]:
    return {
        "model": torus.model.to_json(),
        "frequency": torus.frequency.to_json(),
        "frame": torus.frame.tolist(),
    }


def _digest(attributes: dict[str, Any], modes: np.ndarray, coefficients: np.ndarray) -> str:
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    digest.update(np.ascontiguousarray(modes, "<i4").data)
    digest.update(np.ascontiguousarray(coefficients, "<f8").data)
    return digest.hexdigest()
