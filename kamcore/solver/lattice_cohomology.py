"""The cohomological equation of `cohomology.py` on lattices, for a sparse set of modes.

What peeling cannot read stays in the bins as noise, and a small divisor must not magnify it twice.
The isotropy of the torus prevents that (`LatticeCohomology._isotropic`).
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kamcore.fourier.lattices import Lattices
from kamcore.fourier.modes import distinct, keys_of, symmetric
from kamcore.fourier.peeling import Terms, peel
from kamcore.models.structure import EVEN, ODD
from kamcore.solver.adapted_frame import with_constants
from kamcore.solver.arc_fit import longitude_part
from kamcore.solver.cohomology import divisors_of
from kamcore.solver.newton import Linearization
from kamcore.tapes.in_floats import evaluate
from kamcore.tapes.tape import Tape, trace
from kamcore.torus import geometry
from kamcore.torus.torus import Torus

FIRST_SEEDS = 3000  # A torus with fewer modes has sums of its steps as further seeds.
LEARNED_STEPS = 8  # So many of the largest modes are steps, besides the model's harmonics.

# These divisors are fractions of the largest frequency.
SLOW_DIVISOR = 1e-2  # Under it, the isotropy gives the normal correction.
SMALL_DIVISOR, CLARITY = 1e-3, 4  # Under it, a mode must stand so far above the noise.

# The limits of a linear step. A mode that passes one stays in the error.
MAX_MODULATION = 0.3  # A mode that changes its own divisor by more is in a resonance.
MAX_TERM = 0.1  # in the model's variables
# A term may be this multiple of the root of the error, or its own error this share of the whole.
HARMLESS, NOTABLE_SHARE = 10, 3e-3
MAIN_SHARE, SMALL_ERROR = 0.05, 1e-5  # A mode with this share of a small error may have any term.
CHEAP_TERM = 1e3  # Where all digits are wanted, a term may be this multiple of the error instead.
# A negligible error is still removed if it would shift an orbit by more than the second number
# within so many radians of the fastest angle, and if that takes no larger term than the third.
HORIZON, NOTABLE_DRIFT, LINEAR_TERM = 1e4, 1e-8, 1e-2


class Cutoff(NamedTuple):
    """The rule for which modes a step solves. The defaults let all of them pass."""

    least_divisor: float = 0
    floor: float = 0  # A mode with a smaller error is dropped.
    # The present error, if modes that would change the torus much for a small gain may stay in it.
    error: float | None = None
    negligible: float = 0  # A near-resonant mode with a smaller error may stay in it.


def steps_of(torus: Torus) -> np.ndarray:
    """Return the steps from a mode to its neighbours, along which peeling looks for new modes."""
    largest = np.argsort(-abs(torus.floats).max(axis=0), kind="stable")[:LEARNED_STEPS]
    steps = symmetric(torus.model.harmonics @ torus.frame.T, torus.modes[largest])
    return steps[steps.any(axis=1)]


class Reader:
    """Reads functions on a torus from their spectra. Each one's modes are seeds for the next."""

    def __init__(self, torus: Torus, lattices: Lattices) -> None:
        self._lattices, self._steps = lattices, steps_of(torus)
        self._seeds, count = symmetric(torus.modes, 0 * self._steps), 0
        while count < (count := len(self._seeds)) < FIRST_SEEDS:
            self._seeds = symmetric(self._seeds, *(self._seeds + step for step in self._steps))
        self.is_crowded = False  # whether larger lattices would have shown more modes

    def read(self, spectra: np.ndarray, floors: np.ndarray, parities: np.ndarray) -> Terms:
        terms = peel(self._lattices, spectra, self._seeds, self._steps, floors)
        terms = terms.with_parities(parities)
        self._seeds = distinct(np.vstack([self._seeds, terms.modes]))[0]
        self.is_crowded |= terms.is_crowded
        return terms


class LatticeCohomology:
    """The operator R on lattices.

    With a cutoff its ODD functions must be the error eta_N, and otherwise a gradient.
    """

    def __init__(
        self, about: Linearization[Lattices], reader: Reader, cutoff: Cutoff | None = None
    ) -> None:
        self._about, self._reader, self._cutoff = about, reader, cutoff
        self._fastest, d = about.torus.frequency.fastest, about.torus.dimension
        # Any vector v will do for the isotropy, if few modes are nearly normal to it.
        self._direction = self._fastest * np.random.default_rng(0).uniform(-1, 1, d)
        self._resonant = np.empty(0, np.int64)  # the keys of the modes that have no solution
        # The modes of the last solve, with their solution and the sources that it left unsolved.
        self.modes, self.solution, self.unsolved = np.empty((0, d), int), *np.empty((2, d, 0))

    def solve(
        self,
        functions: np.ndarray,
        parity: int,
        sizes: np.ndarray | float = 1,
        theta: np.ndarray | None = None,
    ) -> np.ndarray:
        """Replace the values of ODD functions s by those of R s, or of EVEN ones by those of -R s.

        Each function, times its entry of `sizes`, is an invariance error. Return R s at `theta`.
        """
        d, lattices, cutoff = len(functions), self._about.points, self._cutoff or Cutoff()
        sizes = np.broadcast_to(sizes, d)
        spectra = lattices.spectra(*((functions, None) if parity == EVEN else (None, functions)))
        if parity == ODD and self._cutoff:
            inputs = with_constants(self._about.tangent, self._direction)
            spectra = np.vstack(
                [spectra, lattices.spectra(None, evaluate(_defect_tape(d), inputs))]
            )
        floors = np.resize(cutoff.floor / sizes, len(spectra))
        terms = self._reader.read(spectra, floors, np.full(len(spectra), parity))
        del spectra

        divisors = divisors_of(self._about.torus)(terms.modes.T)
        is_clear = (abs(divisors) > SMALL_DIVISOR * self._fastest) | (terms.clarity > CLARITY)
        kept = np.flatnonzero(is_clear & (divisors != 0))
        modes, divisors, sources = terms.modes[kept], divisors[kept], terms.coefficients[:, kept]
        xi = sources[:d] / divisors
        if parity == ODD:
            others = np.minimum(SLOW_DIVISOR * self._fastest, abs(modes @ self._direction) / 10)
            slow, weights = abs(divisors) < others, terms.noise[:d] ** -2.0
            isotropic = partial(self._isotropic, modes[slow], sources[d:, slow], weights)
            xi[:, slow] = isotropic(xi[:, slow])
        if cutoff.negligible:
            xi *= self._is_worth_solving(divisors, xi, sizes, parity, cutoff.negligible)
            if parity == ODD:
                xi[:, slow] = isotropic(xi[:, slow])
        xi *= abs(divisors) > cutoff.least_divisor
        if cutoff.error:
            xi = self._within_limits(modes, divisors, xi, sizes, parity, cutoff.error)
        self.modes, self.solution, self.unsolved = modes, xi, sources[:d] - xi * divisors
        functions[:] = lattices.synthesis(modes, xi)[parity == EVEN]  # R exchanges the parities.
        return np.empty(0) if theta is None else xi @ np.cos(modes @ theta)

    def _isotropic(
        self, modes: np.ndarray, beta: np.ndarray, weights: np.ndarray, xi_N: np.ndarray
    ) -> np.ndarray:
        """Return the terms nearest to those of xi_N that remove the defect of some slow modes.

        For any vector v, the defect beta = L^T Omega L v vanishes on an invariant torus. A step
        removes it if xi_N = beta / (m . v) + s m, whatever the number s. So only s is divided by
        the small divisor, and it is fitted to all the components of eta_N.
        """
        known = beta / (modes @ self._direction) if len(beta) else 0
        weighted = modes.T * weights[:, None]
        s = (weighted * (xi_N - known)).sum(axis=0) / (weighted * modes.T).sum(axis=0)
        return known + s * modes.T

    def _is_worth_solving(
        self, divisors: np.ndarray, xi: np.ndarray, sizes: np.ndarray, parity: int, least: float
    ) -> np.ndarray:
        """Return which modes to solve, of which the near-resonant ones need a notable error.

        Their corrections are far larger than their errors, and each brings in many new modes.
        """
        divisors, terms = abs(divisors), abs(xi * sizes[:, None]).max(axis=0)
        errors, whole = terms * divisors, self._about.torus.error
        is_wanted = errors > least
        if parity == ODD:
            shifts = abs(self._about.mean_torsion @ xi).max(axis=0) / divisors
            drifts = shifts * np.minimum(1, divisors * HORIZON / self._fastest) ** 2
            is_wanted |= (drifts > NOTABLE_DRIFT) & (shifts < LINEAR_TERM)
            terms = np.maximum(terms, shifts)
        is_cheap = terms < min(CHEAP_TERM * whole / self._fastest, LINEAR_TERM / 10)
        is_cheap |= (errors > NOTABLE_SHARE * whole) & (terms < 10 * MAX_TERM)
        is_cheap |= (errors > MAIN_SHARE * whole) & (whole < SMALL_ERROR * self._fastest)
        return (divisors > SMALL_DIVISOR * self._fastest) | (is_wanted & is_cheap)

    def _within_limits(
        self,
        modes: np.ndarray,
        divisors: np.ndarray,
        xi: np.ndarray,
        sizes: np.ndarray,
        parity: int,
        error: float,
    ) -> np.ndarray:
        """Return a solution without the terms that a linear step cannot be trusted with.

        A slow mode shifts the mean longitudes far more than it changes the ellipses. So that part
        of xi_L is judged by itself, and the ellipses stay right if it is left out.
        """
        if parity == ODD:
            modulation = ((self._about.mean_torsion @ xi) * modes.T).sum(axis=0) / divisors
            self._resonant = keys_of(modes[abs(modulation) > MAX_MODULATION])
        xi = xi * ~np.isin(keys_of(modes), self._resonant)
        shift = longitude_part(self._about.torus, xi) * (parity == EVEN)

        def limited(part: np.ndarray) -> np.ndarray:
            terms = abs(part * sizes[:, None]).max(axis=0)
            is_harmless = terms < HARMLESS * (error / self._fastest) ** 0.5
            is_notable = terms * abs(divisors) > NOTABLE_SHARE * error
            return part * ((is_harmless | is_notable) & (terms < MAX_TERM))

        return limited(shift) + limited(xi - shift)


@cache
def _defect_tape(d: int) -> Tape:
    """Return the tape from (L, v) to what eta_N would be if E were -L v."""

    def defect(z: np.ndarray) -> np.ndarray:
        tangent = z[:-d].reshape(2 * d, d)
        return geometry.symplectic(-tangent @ z[-d:]) @ tangent

    return trace(defect, 2 * d * d + d)
