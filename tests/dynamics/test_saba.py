from dataclasses import replace

import numpy as np
import pytest

from kamcore.dynamics import nbody, saba
from kamcore.models.ellipses import Ellipses


def random_state(seed, masses, **options):
    random, n = np.random.default_rng(seed), len(masses)
    e, tilts = 0.3 * random.uniform(size=(2, n)) * np.exp(7j * random.uniform(size=(2, n)))
    axes, longitudes = 6.0 ** np.arange(n), random.uniform(0, 7, n)
    return Ellipses(np.array(masses), axes, longitudes, e, tilts, **options).state()


@pytest.mark.parametrize(
    ("masses", "options"),
    [
        ((1e-3, 1e-3), {}),
        ((0.5, 1e-12), {}),
        ((1e-4, 1e-3, 1e-5, 1e-3), {}),
        ((1e-3, 1e-4), {"light_speed": 300}),
        ((0.7, 1e-3), {"light_speed": 300, "centre": None}),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_it_follows_ias15(seed, masses, options):
    state = random_state(seed, masses, **options)
    step, counts = nbody.time_step(state) / 2, np.array([0, 1, 7, 500])
    exact = nbody.at_times(state, step * counts)
    found = saba.samples(state, step, counts)
    assert found[:, 0] == pytest.approx(exact.positions, abs=1e-7)
    assert found[:, 1] == pytest.approx(exact.velocities, abs=1e-7)


def test_it_follows_an_escape_and_then_stops():
    state = random_state(0, (1e-3, 1e-3))
    state = replace(state, velocities=state.velocities * [[1], [2.5]])
    found = saba.samples(state, 0.1, np.arange(3 * saba.BATCH))
    assert len(found) == saba.BATCH
    assert found[300, 0] == pytest.approx(nbody.at_times(state, [30]).positions[0], abs=1e-9)
