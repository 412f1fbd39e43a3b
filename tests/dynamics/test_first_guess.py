from types import SimpleNamespace

import pytest

from kamcore.dynamics.first_guess import _fast_rate


@pytest.mark.parametrize(("p", "q"), [(2, 1), (3, 1), (5, 2), (5, 3), (7, 1), (7, 3)])
def test_a_resonance_is_strobed_by_a_whole_angle_that_turns_once(p, q):
    """The slow drift of phi tells the integer combination from a fraction of psi."""
    drift, k = 1e-4, p - q
    rate = _fast_rate(k, q + drift, SimpleNamespace(resonance=(p, q), duration=1e6))
    phis = (rate - 1) / drift
    assert phis == pytest.approx(round(phis), abs=1e-6) and abs(phis) <= k
    assert (1 - round(phis) * q) % k == 0
