import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import distinct, summed, symmetric
from kamcore.fourier.peeling import peel, strongest_in_box

few = settings(max_examples=10, deadline=None)


def spectrum(seed, d, count=600):
    """Modes that grow from 0 by unit steps, with terms that fall along the way."""
    rng, steps = np.random.default_rng(seed), symmetric(np.eye(d, dtype=int))
    modes, sizes = [np.zeros(d, int)], [1.0]
    while len(modes) < count:
        parent = rng.integers(len(modes))
        modes.append(modes[parent] + steps[rng.integers(len(steps))])
        sizes.append(sizes[parent] * rng.uniform(0.3, 0.9))
    modes, first = np.unique(modes, axis=0, return_index=True)
    return modes, np.array(sizes)[first] * rng.uniform(0.5, 1, (3, len(modes))), steps


@few
@given(st.integers(0, 1000), st.integers(5, 10))
def test_the_values_are_those_of_the_naive_sum(seed, d):
    modes, terms, _ = spectrum(seed, d, 50)
    lattices = Lattices.for_modes(64, modes, terms[0], seed)
    theta = np.array([lattices.linear(axis) for axis in np.eye(d, dtype=int)])
    even, odd = lattices.synthesis(modes, terms)
    np.testing.assert_allclose(even + 1j * odd, terms @ np.exp(1j * modes @ theta), atol=1e-12)


@few
@given(st.integers(0, 1000), st.integers(5, 10))
def test_peeling_finds_the_terms_from_the_mean_alone(seed, d):
    modes, terms, steps = spectrum(seed, d)
    lattices = Lattices.for_modes(1 << 14, modes, terms[0], seed)
    even, odd = lattices.synthesis(modes, terms)
    found = peel(lattices, lattices.spectra(even, odd), 0 * modes[:1], steps, np.full(3, 1e-6))
    errors = summed(np.vstack([modes, found.modes]), np.hstack([terms, -found.coefficients]))[1]
    assert abs(errors).max() < 1e-5 and not found.is_crowded
    assert lattices.mean(even) == pytest.approx(terms[:, ~modes.any(axis=1)][:, 0], abs=1e-12)


def test_lattices_that_are_too_small_say_so_and_still_give_the_large_terms():
    modes, terms, steps = spectrum(0, 6, 20_000)
    lattices = Lattices.for_modes(1 << 12, modes, terms[0], 0)
    spectra = lattices.spectra(*lattices.synthesis(modes, terms))
    found = peel(lattices, spectra, 0 * modes[:1], steps, np.full(3, 1e-9))
    errors = summed(np.vstack([modes, found.modes]), np.hstack([terms, -found.coefficients]))[1]
    assert found.is_crowded and abs(errors).max() < 5 * found.levels.max() < 0.5


@given(st.integers(0, 1000))
def test_distinct_modes_are_those_of_numpy(seed):
    modes = np.random.default_rng(seed).integers(-2, 3, (300, 4))
    found, index = distinct(modes)
    assert len(found) == len(np.unique(modes, axis=0)) and (found[index] == modes).all()


def test_a_far_island_is_found_in_its_box():
    random = np.random.default_rng(3)
    island = np.array([[11, -17, 5, 9], [-20, 0, 13, -20]])
    modes = np.vstack([island, random.integers(-4, 5, (3000, 4))])
    terms = np.append([1, -1], 1e-3 * random.normal(size=3000))
    lattices = Lattices.for_modes(1 << 14, modes, abs(terms), 0)
    spectra = lattices.spectra(*lattices.synthesis(modes, terms[None]))
    found = strongest_in_box(lattices, spectra, np.full(4, 20)).tolist()
    assert all(mode in found for mode in island.tolist()) and len(found) < 20
