from types import SimpleNamespace

import numpy as np
import pytest

from kamcore.dynamics import section
from kamcore.errors import NoTorus


def test_a_flow_that_meets_a_singularity_is_a_failed_guess(monkeypatch):
    """The solution of dz/dt = z^2 from z = 1 is 1 / (1 - t)."""
    monkeypatch.setattr(section, "_field", lambda _, states: states**2)
    model = SimpleNamespace(gradient_tape=None)
    start, fractions = np.ones((2, 1)), np.array([0, 0.5, 1])
    np.testing.assert_allclose(section._flow(model, start, 0.5, fractions)[:, 0, 0], [1, 4 / 3, 2])
    with pytest.raises(NoTorus, match="singularity"):
        section._flow(model, start, 2, fractions)
