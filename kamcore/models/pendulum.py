"""The forced pendulum: the example of a Hamiltonian that depends periodically on the time, q[1]."""

from typing import Any

import numpy as np


def hamiltonian(q: np.ndarray, p: np.ndarray, epsilon: Any) -> Any:
    return p[0] ** 2 / 2 + p[1] + epsilon * (np.cos(q[0]) + np.cos(q[0] - q[1]))
