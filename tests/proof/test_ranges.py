import numpy as np
import pytest

from kamcore.proof import ranges
from kamcore.proof.candidate import Candidate
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.interpolation import GridValues
from kamcore.tapes.in_floats import evaluate

STRIPS = 0.003 + 0.1 * np.eye(3)


@pytest.fixture(scope="module")
def torus(planets):
    return planets.truncated(1e-3)


def test_an_extreme_between_the_points_is_covered():
    a, b = np.ix_(*(2 * np.pi * np.arange(n) / n for n in (8, 12)))
    values = np.cos(a + np.pi / 8 + 2 * b + np.pi / 24)
    excess = ranges._excess_between_points(GridValues(values, 0, 0, 0))
    assert 1 - values.max() < np.pi**2 / 2 * (1 / 8 + 2 / 12) ** 2 <= excess < 0.6


def test_the_ranges_contain_the_sampled_ones_and_are_near_them(torus, monkeypatch):
    """The first part shows that a coarse grid and narrow strips give a large aliasing. The second
    part leaves the aliasing out, to test the other terms."""
    candidate = Candidate(torus)
    sizes = [Enclosures(candidate).shape_size(strip, 1e-4) for strip in map(tuple, STRIPS)]
    loose = ranges.extremes(candidate, STRIPS, sizes, (8, 8, 8), 1e-4)
    assert all(low < -1e3 and high > 1e3 for low, high in loose.values)
    assert ranges.element_ranges(torus.model, loose, 1e-12, 1e-4) is None

    monkeypatch.setattr(ranges, "sum_aliasing", lambda *_: ranges.Arb(0))
    tight = ranges.extremes(candidate, STRIPS, sizes, (40, 40, 60), 1e-4)
    found, sampled = ranges.element_ranges(torus.model, tight, 1e-12, 1e-4), torus.bounds
    for name in ("a", "e", "separation"):
        (low, high), (least, most) = (np.transpose(getattr(x, name)) for x in (found, sampled))
        assert np.all((low < least) & (most < high) & (high - low < 1.5 * (most - least)))
    moved = ranges.element_ranges(torus.model, tight, 1e-7, 1e-4)
    assert moved.e[0][1] > found.e[0][1] + 1e-6
    assert ranges.element_ranges(torus.model, tight, 1e-4, 1e-4) is None


def test_the_changes_in_a_tube_are_bounded_within_a_small_factor(torus):
    random, distance = np.random.default_rng(0), 1e-5 * np.array([3, 1, 2, 1, 2, 1])
    states, tape = torus.at(random.uniform(0, 7, (5000, 3))), ranges.enclosed_tape(torus.model)
    moved = states + distance[:, None] * random.choice([-1, 1], states.shape)
    largest = abs(evaluate(tape, moved) - evaluate(tape, states)).max(axis=1)
    bound = ranges.changes_in_tube(Candidate(torus), distance, 1e-4)
    assert np.all((largest < bound) & (bound < 30 * largest + 1e-3))
