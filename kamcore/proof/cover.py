"""Bound a function along K on a strip, and show that it is holomorphic there, by covering the
strip with balls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kamcore import parallel
from kamcore.arithmetic import balls
from kamcore.models.structure import EVEN, ODD, parities
from kamcore.proof.candidate import Candidate, Strip, Unproved, inflated
from kamcore.proof.polynomial import Polynomial
from kamcore.tapes.in_balls import Balls, evaluate
from kamcore.tapes.tape import Tape

MOST_MODES = 4000  # evaluated one by one; the others only widen the balls
MOST_WORK = 1e11  # ball operations, after which any finite ball will do; twice that is a failure
SMALLEST = 1e-5  # radius of a cell
OVERSHOOT = 30  # the slack of a bound for aliasing, which costs only its logarithm
PIECE = 2048  # cells per task of a thread
DRIFT = 2.0**-40  # more than the rounding of any centre or radius of a cell, as widths are <= 16

Slack = float | Callable[[np.ndarray], np.ndarray]


class Composition:
    """theta -> tape(K(theta) + v), enclosed for theta in the strip and every |v_j| <= margin_j.

    Modes that add up to `accuracy` are only bounded, not evaluated.
    """

    def __init__(
        self, candidate: Candidate, tape: Tape, strip: Strip, accuracy: float, margin: Any = 0
    ) -> None:
        if not all(0 <= width <= 16 for width in strip):
            raise Unproved("the widths of a strip must lie between 0 and 16")
        if not all(parities(tape, [ODD] * len(strip) + [EVEN] * len(strip))):
            raise Unproved("a function is neither even nor odd in q")
        head = candidate.head(strip, accuracy, MOST_MODES, derivatives=False)
        self.strip, self._head = strip, Polynomial(head.modes, head.terms[0])
        self._spread = (np.tile(head.tails[0], 2) + margin)[:, None]
        self._tape = candidate.with_winding(tape)
        self.cost = 300 + len(self._tape.nodes) + head.modes.size // 5  # of a cell, in operations

    def __call__(self, centres: np.ndarray, radii: np.ndarray) -> Balls:
        """The outputs on the polydiscs with these centres (d, cells) and these radii (d)."""
        centres = centres.astype(complex, "C")
        centre, radius = self._head.enclose(centres, radii)
        rows = radii[:, None] + np.zeros(centres.shape), inflated(radius + self._spread)
        return evaluate(self._tape, Balls(np.vstack([centres, centre]), np.vstack(rows)))


class Cells(NamedTuple):
    """Boxes of complex angles, all of one shape."""

    centres: np.ndarray  # (d, cells)
    half: np.ndarray  # (2, d): the real and the imaginary half-sides

    @classmethod
    def of(cls, strip: Strip) -> "Cells":
        """A quarter of one period. The moduli of a composition are periodic, and do not change
        with the sign of Re theta or of Im theta."""
        half, widest = np.array([[3.15] * len(strip), strip]), np.argmax(strip)  # 3.15 > pi
        half[:, widest] /= 2
        centres = np.zeros((len(strip), 1), complex)
        centres[widest] = complex(*half[:, widest])
        return cls(centres, half)

    @property
    def radii(self) -> np.ndarray:
        """Of the polydisc around a cell."""
        return _diagonals(self.half) + DRIFT

    @property
    def samples(self) -> np.ndarray:
        return self.centres[:, :: self.centres.shape[1] // 127 + 1]

    def halved(self, chosen: np.ndarray, function: Composition) -> "Cells":
        """The halves of the chosen cells. Any side would do; this one shrinks the outputs most."""
        d = len(self.centres)
        probes = 1e-6 * np.eye(d + 1, d, -1)
        radii = np.array([function(self.samples, probe).radius.sum(axis=0) for probe in probes])
        slopes = np.median(np.nan_to_num(radii[1:] - radii[0]), axis=1) + balls.TINY
        gains = slopes * (self.radii - _diagonals(np.sort(self.half, axis=0) / [[1], [2]]))
        axis = np.argmax(self.radii if self.radii.max() > 1 else gains)
        part = np.argmax(self.half[:, axis])

        half, centres = self.half.copy(), self.centres[:, chosen]
        half[part, axis] /= 2
        step = np.eye(d)[:, [axis]] * half[part, axis] * (1, 1j)[part]
        return Cells(np.hstack([centres - step, centres + step]), half)


def allowance(slack: Slack, seen: np.ndarray) -> np.ndarray:
    return slack(seen) if callable(slack) else slack * seen.max()


def supremum(function: Composition, slack: Slack) -> np.ndarray:
    """Upper bounds on the moduli of the outputs on the strip.

    Cells are halved until their balls are finite and, while the work allows it, exceed the values
    seen at centres by at most `slack` times the largest of these, or by that function of them.
    """
    cells, work = Cells.of(function.strip), 0
    bound = seen = np.zeros(1)
    while cells.radii.min() > SMALLEST:
        work += cells.centres.shape[1] * function.cost
        if work > 2 * MOST_WORK:
            break
        seen = np.maximum(seen, function(cells.samples, 0 * cells.radii).magnitude.max(axis=1))
        if not np.isfinite(seen).all():
            raise Unproved("the strip reaches a singularity, or comes too close to one")
        ceiling = seen + (allowance(slack, seen) if work < MOST_WORK else np.inf)
        largest, accepted = _accept(function, cells, ceiling)
        bound = np.maximum(bound, largest)
        if accepted.all():
            return bound
        cells = cells.halved(~accepted, function)
    raise Unproved("the strip takes too many balls to cover, as it does near a singularity")


def _accept(function: Composition, cells: Cells, ceiling: np.ndarray) -> tuple[np.ndarray, ...]:
    """The largest moduli over the cells that stay under the ceiling, and which cells those are."""

    def run(piece: slice) -> tuple[np.ndarray, np.ndarray]:
        sizes = function(cells.centres[:, piece], cells.radii).magnitude
        accepted = np.logical_and.reduce(sizes < ceiling[:, None])  # false for NaN
        return sizes[:, accepted].max(axis=1, initial=0), accepted

    pieces = parallel.pieces(cells.centres.shape[1], PIECE)
    largest, accepted = zip(*parallel.each(run, pieces), strict=True)
    return np.max(largest, axis=0), np.concatenate(accepted)


def _diagonals(half: np.ndarray) -> np.ndarray:
    return np.sqrt((half * half).sum(axis=0))
