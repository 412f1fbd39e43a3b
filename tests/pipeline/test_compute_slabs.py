"""Work that is cut into ranges of slabs gives the same bits, and no wrong range gives a proof."""

import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from kamcore.errors import InputError
from kamcore.job_requests import JobRequest, Postponed
from kamcore.pipeline.compute_slabs import compute_slabs
from kamcore.pipeline.proving import prove_as_given, refine_and_prove
from kamcore.pipeline.refining import refine
from kamcore.proof import cover, enclosures, invariance
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.certificate import make_certificate
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.parameters import ProofParameters
from kamcore.solver import slab_ranges
from kamcore.solver.residual import Residual
from kamcore.solver.slab_newton import error_lines
from kamcore.solver.slab_ranges import Sharing
from kamcore.torus import store
from kamcore.torus.torus import load

CODE = "this code"


def fill(folder, context=CODE):
    request = JobRequest.found_in(folder)
    for ends, path in zip(request.ranges, request.files(folder), strict=True):
        if not path.exists():
            compute_slabs(folder, range(*ends), context, path)
    return request.files(folder)


def in_jobs(stage, folder):
    """Return the result, and the number of requests that it took."""
    for requests in range(20):
        try:
            return stage(sharing=Sharing(folder, 1e-9, CODE)), requests
        except Postponed:
            assert len(fill(folder)) > 1
    raise AssertionError("it never ends")


@pytest.fixture(scope="module")
def torus(rotors_torus):
    return refine(rotors_torus, 1e-24)[0]


@pytest.fixture(scope="module")
def whole(torus):
    return prove_as_given(torus).to_json()


@pytest.fixture
def waiting(torus, whole, tmp_path):
    """A proof that waits for its slabs, as a function that goes on with it."""
    recipe = ProofParameters(**whole["recipe"])

    def go_on(torus=torus):
        known = Enclosures(Candidate(torus, recipe.chart), Sharing(tmp_path, 1e-9, CODE))
        return make_certificate(torus, recipe, known)

    with pytest.raises(Postponed):
        go_on()
    return go_on


def test_a_split_refinement_and_proof_give_the_same_bits(solve_rotors, tmp_path):
    first = solve_rotors("0.055")[1]
    stage = partial(refine_and_prove, first)
    (split, *records), requests = in_jobs(partial(stage, restart=tmp_path), tmp_path)
    torus, history, certificate = stage()
    assert certificate.holds and records == [history, certificate]
    assert store.fingerprint(split) == store.fingerprint(torus)
    # The proof makes one request, and so does each step that corrects the torus.
    assert requests == 1 + sum(len(level.steps) - 1 for level in history.levels)
    assert len(list(tmp_path.glob("slabs/*"))) == 1


def test_a_short_pass_leaves_no_file(torus, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(slab_ranges, "WORTH_KEEPING", np.inf)
    assert prove_as_given(torus, sharing=Sharing(tmp_path, 300)).to_json() == whole
    assert not list(tmp_path.iterdir())


def test_a_large_output_is_cut_further_than_its_time_asks(torus, tmp_path):
    residual = Residual(torus, (torus.grid[0], 252), 3)  # 127 slabs
    in_two = Sharing(tmp_path, residual.seconds / 2)
    for slab_bytes, ranges in (0, 2), (slab_ranges.LARGEST_SHARE // 17, 8):
        with pytest.raises(Postponed):
            in_two.over_slabs(error_lines, residual, slab_bytes, floor=0)
        assert len(JobRequest.found_in(tmp_path).ranges) == ranges


def test_a_missing_range_is_requested_again_and_the_others_stay(waiting, whole, tmp_path):
    first, *others = fill(tmp_path)
    first.unlink()
    with pytest.raises(Postponed):
        waiting()
    assert all(path.exists() for path in others)
    fill(tmp_path)
    assert waiting()["bounds"] == whole["bounds"]


def repeat(files):
    shutil.copy(files[0], files[1])


def truncate(files):
    files[1].write_bytes(files[1].read_bytes()[:-100])


def zero_a_sum(files):
    with np.load(files[1]) as archive:
        number = archive["arr_1"].flat[0].tobytes()
    files[1].write_bytes(files[1].read_bytes().replace(number, bytes(8)))


def compute_with_other_code(files):
    files[1].unlink()
    fill(files[1].parents[3], "other code")


def compute_from_another_torus(files):
    path = files[1].parents[1] / "torus.zarr"
    torus = load(path)
    store.save(replace(torus, coefficients=torus.coefficients[:-1]), path)
    files[1].unlink()
    fill(files[1].parents[3])
    store.save(torus, path)


@pytest.mark.parametrize(
    "spoil", [repeat, truncate, zero_a_sum, compute_with_other_code, compute_from_another_torus]
)
def test_a_wrong_range_is_refused_and_made_again(waiting, whole, tmp_path, spoil):
    spoil(fill(tmp_path))
    with pytest.raises(InputError, match="run the same command again"):
        waiting()
    fill(tmp_path)
    assert waiting()["bounds"] == whole["bounds"]


def test_no_flipped_bit_in_the_header_of_a_long_array_goes_unseen(tmp_path):
    path, peaks = tmp_path / "share.npz", np.arange(1500.0)
    slab_ranges._write(path, "label", (peaks,))
    whole = path.read_bytes()
    assert np.array_equal(slab_ranges._read(path, "label"), [peaks])
    start = whole.index(b"(1500,)") - 60
    for place, bit in np.ndindex(70, 8):
        damaged = bytearray(whole)
        damaged[start + place] ^= 1 << bit
        path.write_bytes(damaged)
        assert slab_ranges._read(path, "label") is None


def test_the_slabs_of_a_true_torus_do_not_serve_a_false_one(waiting, torus, tmp_path):
    fill(tmp_path)
    false = replace(torus, coefficients=torus.coefficients * (1 + 2.0**-20))
    with pytest.raises(Postponed):
        waiting(false)
    fill(tmp_path)
    assert not waiting(false)["holds"]


@pytest.mark.parametrize("ranges", [[(0, 8), (9, 21)], [(0, 9), (8, 20)], [(0, 21), (0, 21)]])
def test_the_proof_counts_the_slabs_itself(torus, ranges):
    class Careless(Sharing):
        def over_slabs(self, function, residual, **settings):
            return [function(residual, range(*ends), **settings) for ends in ranges]

    with pytest.raises(Unproved, match="missing or repeated"):
        invariance.bound_residual(Candidate(torus), (0.1, 0.1), (40, 40), 3, Careless())


def test_a_killed_proof_keeps_its_covers_unless_they_are_damaged(
    torus, whole, tmp_path, monkeypatch
):
    monkeypatch.setattr(slab_ranges, "WORTH_KEEPING", -1)
    again = partial(prove_as_given, torus, sharing=Sharing(tmp_path))
    assert again().to_json() == whole
    covers = []
    monkeypatch.setattr(enclosures, "supremum", lambda *a: covers.append(a) or cover.supremum(*a))
    assert again().to_json() == whole and not covers
    first, *others = tmp_path.glob("kept/*")
    for path in others:
        shutil.copy(first, path)
    assert again().to_json() == whole and covers
