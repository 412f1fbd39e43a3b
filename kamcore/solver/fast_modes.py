"""Correct the fast modes of a torus without a frame, for a fraction of the cost of a Newton step.

Most modes of a wide spectrum have divisors m . omega that are far from every rate of the linearized
flow. For such a mode, the Hessian of H may be replaced by its mean over the torus. The linearized
equation is then a small linear system for each mode,

    (m . omega) dq = E_q + <H_pp> dp,        (m . omega) dp = -E_p + <H_qq> dq,

and its solution removes all but a few per cent of that mode's error.
"""

import numpy as np

from kamcore.fourier.modes import summed
from kamcore.tapes.in_floats import evaluate
from kamcore.torus.sampling import Sample
from kamcore.torus.torus import Torus

POINTS, DIFFERENCE = 512, 1e-6  # of the sample and of the finite difference for the Hessian
# The rates at single points spread about those of the mean. A fast divisor keeps so many of these
# spreads away from each rate, and the error of its mode then falls by about the square of that.
SPREADS = 5


class FastModes:
    """The linearized equation about a torus, with the mean of the Hessian."""

    def __init__(self, torus: Torus) -> None:
        self._torus, d = torus, torus.dimension
        states, tape = Sample(d, POINTS).states(torus), torus.model.gradient_tape
        steps = DIFFERENCE * np.eye(2 * d)[..., None]
        slopes = [evaluate(tape, states + step) - evaluate(tape, states - step) for step in steps]
        hessians = np.moveaxis(np.array(slopes), -1, 0) / (2 * DIFFERENCE)
        hessian = hessians.mean(axis=0)
        self._H_qq, self._H_pp = hessian[:d, :d], hessian[d:, d:]  # The rest is odd.
        self._squares, self._vectors = np.linalg.eig(self._H_pp @ self._H_qq)
        self._rates = np.sqrt(abs(np.append(self._squares, 0)))
        local = np.linalg.eigvals(np.hstack([hessians[:, d:], -hessians[:, :d]]))
        spread = abs(abs(local.imag) + 1j * local.real - self._rates[:, None, None]).min(axis=0)
        self._least_gap = SPREADS * np.sqrt(np.mean(spread.max(axis=1) ** 2))

    def includes(self, modes: np.ndarray) -> np.ndarray:
        """Return which of the modes are fast."""
        divisors = abs(modes @ self._torus.omega.floats)
        return abs(divisors - self._rates[:, None]).min(axis=0) > self._least_gap

    def solve(self, modes: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes and the terms of Delta K, for terms of E_q - E_p. Slow ones are 0."""
        modes, parts = summed(
            np.vstack([modes, -modes]), np.block([[error, error], [error, -error]]) / 2
        )
        is_fast = self.includes(modes)
        even, odd = np.split(parts * is_fast, 2)
        divisors = np.where(is_fast, modes @ self._torus.omega.floats, 1e9)
        sources = np.linalg.inv(self._vectors) @ (divisors * even + self._H_pp @ odd)
        dq = (self._vectors @ (sources / (divisors**2 - self._squares[:, None]))).real
        return modes, dq + (odd + self._H_qq @ dq) / divisors
