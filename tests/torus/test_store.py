import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr

import kamcore
from kamcore.torus import store

RELEASED = Path(__file__).parent / "stores"  # never rewrite these: every release must open them


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(RELEASED / "planets-v1.zarr", tmp_path / "torus.zarr")


@pytest.mark.parametrize("name", ["planets-v1", "rotors-v1"])
def test_a_released_store_opens_whole(name):
    torus = kamcore.load(RELEASED / f"{name}.zarr")
    expected = json.loads((RELEASED / "expected.json").read_text())[name]
    assert store.fingerprint(torus) == expected["fingerprint"]
    np.testing.assert_allclose(torus.orbit([0, 10]), expected["orbit"], atol=1e-12)


def test_a_torus_round_trips_with_its_provenance(rotors_torus, path):
    store.save(rotors_torus, path, {"note": "text"})
    torus, provenance = store.load_with_provenance(path)
    assert (torus.model, torus.frequency) == (rotors_torus.model, rotors_torus.frequency)
    assert (torus.grid, torus.error) == (rotors_torus.grid, rotors_torus.error)
    assert np.array_equal(torus.coefficients, rotors_torus.coefficients)
    assert provenance["note"] == "text"
    assert list(path.parent.iterdir()) == [path]


def edit(path, old, new):
    text = (path / "zarr.json").read_text()
    assert old in text
    (path / "zarr.json").write_text(text.replace(old, new))


def nudge(path):
    zarr.open_group(path)["coefficients"][1, 0, 5] += 1e-20


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: (path / "coefficients/c/1/0/0").unlink(),
        lambda path: (path / "modes/c/0/0").write_bytes((path / "modes/c/0/0").read_bytes()[:-9]),
        lambda path: (path / "zarr.json").write_text("{"),
        lambda path: shutil.rmtree(path / "modes"),
        lambda path: edit(path, "0.9546", "0.9547"),
        nudge,
    ],
)
def test_damage_is_detected_and_the_store_is_named(path, damage):
    damage(path)
    with pytest.raises(kamcore.InputError, match="torus.zarr is truncated, edited"):
        kamcore.load(path)


def test_chunks_of_zeros_are_left_out_and_come_back(rotors_torus, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "CHUNK", 4)
    limbs = np.zeros((4, *rotors_torus.floats.shape))
    limbs[0, :, :5], limbs[1, 1, [9, 20]], limbs[3, 0, -1] = 1.5, 1e-20, -0.0
    store.save(replace(rotors_torus, coefficients=limbs), path := tmp_path / "torus.zarr")
    assert store.load(path).coefficients.tobytes() == limbs.tobytes()
    assert len(list(path.glob("coefficients/c/*/*/*"))) == 2 * (2 + 4 + 1)


def test_a_later_format_asks_for_an_upgrade(path):
    edit(path, '"format_version": 1', '"format_version": 99')
    with pytest.raises(kamcore.InputError, match="Upgrade"):
        kamcore.load(path)
