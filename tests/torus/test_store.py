import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import zarr

import kamcore
from kamcore.torus import store
from kamcore.torus.torus import load_with_provenance

RELEASED = Path(__file__).parent / "stores"  # never rewrite these: every release must open them


@pytest.fixture
def path(tmp_path):
    return shutil.copytree(RELEASED / "planets-v1.zarr", tmp_path / "torus.zarr")


@pytest.mark.parametrize("name", ["planets-v1", "rotors-v1", "inclined-v2"])
def test_a_released_store_opens_whole(name):
    torus = kamcore.load(RELEASED / f"{name}.zarr")
    expected = json.loads((RELEASED / "expected.json").read_text())[name]
    assert store.fingerprint(torus) == expected["fingerprint"]
    np.testing.assert_allclose(torus.orbit([0, 10]), expected["orbit"], atol=1e-12)


def test_a_released_store_of_three_planets_opens_whole():
    """Its cyclic angle now also has the terms that were cut from this torus, of up to 1e-7."""
    torus = kamcore.load(RELEASED / "three-v2.zarr")
    expected = json.loads((RELEASED / "expected.json").read_text())["three-v2"]
    assert store.fingerprint(torus) == expected["fingerprint"]
    np.testing.assert_allclose(torus.orbit([0, 10]), expected["orbit"], atol=2e-6)


def test_a_torus_round_trips_with_its_provenance(rotors_torus, path):
    store.save(rotors_torus, path, {"note": "text"})
    torus, provenance = load_with_provenance(path)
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
    assert kamcore.load(path).coefficients.tobytes() == limbs.tobytes()
    assert len(list(path.glob("coefficients/c/*/*/*"))) == 2 * (2 + 4 + 1)


def test_a_later_format_asks_for_an_upgrade(path):
    edit(path, '"format_version": 1', '"format_version": 99')
    with pytest.raises(kamcore.InputError, match="Upgrade"):
        kamcore.load(path)


def test_a_released_store_keeps_the_users_frame_and_units():
    particles = kamcore.load(RELEASED / "inclined-v2.zarr").simulation(3.0).particles
    expected = json.loads((RELEASED / "expected.json").read_text())["inclined-v2"]["particles"]
    np.testing.assert_allclose([particle.xyz for particle in particles], expected, atol=1e-12)


@pytest.mark.parametrize("name", ["planets-v1", "inclined-v2"])
def test_warnings_and_relativity_are_kept_in_a_format_that_older_readers_refuse(name, path):
    torus = kamcore.load(RELEASED / f"{name}.zarr")
    model = replace(torus.model, light_speed=Fraction("10065.3201"))
    replace(torus, model=model, warnings=("The mass of β is a minimum.",)).save(path)
    loaded = kamcore.load(path)
    assert loaded.model.light_speed == Fraction("10065.3201") and loaded.place == torus.place
    assert loaded.warnings == ("The mass of β is a minimum.",)
    assert zarr.open_group(path).attrs["format_version"] == 3


@pytest.fixture
def tori():
    """Two tori that differ in their attributes and in their arrays."""
    return [kamcore.load(RELEASED / f"{name}-v1.zarr") for name in ("planets", "rotors")]


def other_group(path):
    shutil.rmtree(path)
    zarr.create_group(path, attributes={"about": "compared with a kamcore-torus"})


@pytest.mark.parametrize(
    ("addition", "named"),
    [
        (lambda path: (path / "notes.txt").write_text("mine"), "notes.txt"),
        (lambda path: (path / "modes/c/.notes").write_text("mine"), ".notes"),
        (lambda path: (path / "link").symlink_to("absent"), "link"),
        (lambda path: zarr.open_group(path).create_array("mine", data=np.ones(3)), "mine"),
        (lambda path: zarr.open_group(path).attrs.update(note="mine"), "torus.zarr"),
        (lambda path: zarr.open_array(path / "modes").attrs.update(note="mine"), "torus.zarr"),
        (nudge, "torus.zarr"),
        (other_group, "is not a torus"),
    ],
)
def test_saving_keeps_what_the_user_put_there(tori, path, snapshot, addition, named):
    addition(path)
    before = snapshot(path.parent)
    with pytest.raises(kamcore.InputError, match=named):
        tori[1].save(path)
    assert snapshot(path.parent) == before


def test_two_writers_and_a_reader_always_meet_one_whole_store(tori, path):
    def work(number):
        if number % 3 < 2:
            tori[number % 3].save(path)
        return store.fingerprint(kamcore.load(path))

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(work, range(18))) <= set(map(store.fingerprint, tori))
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_the_earlier_store(tori, path, snapshot, full_disk):
    before = snapshot(path.parent)
    with full_disk(1500), pytest.raises(kamcore.InputError, match="disk is full"):
        tori[1].save(path)
    assert snapshot(path.parent) == before


@pytest.mark.parametrize("target", ["torus.zarr", "absent.zarr"])
def test_saving_follows_a_link(tori, path, target):
    (link := path.with_name("link")).symlink_to(target)
    tori[1].save(link)
    assert link.is_symlink() and kamcore.load(path.with_name(target)).model == tori[1].model


@pytest.mark.parametrize("name", [".", "", "..", "/", "../file", "../file/a", "x" * 300, "a\0b"])
def test_a_path_that_cannot_hold_a_store_is_refused(tori, tmp_path, monkeypatch, snapshot, name):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "working").mkdir()
    monkeypatch.chdir(tmp_path / "working")
    before = snapshot(tmp_path)
    with pytest.raises(kamcore.InputError):
        tori[1].save(name)
    assert snapshot(tmp_path) == before


def test_zarrs_default_format_is_ignored(tori, path):
    with zarr.config.set({"default_zarr_format": 2}):
        tori[1].save(path)
        assert kamcore.load(path).model == tori[1].model
