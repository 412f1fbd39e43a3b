"""The cohomological equation of `cohomology.py` on lattices, for a sparse set of modes.

What peeling cannot read stays in the bins as noise, and a small divisor must not magnify it twice.
The isotropy of the torus prevents that (`LatticeCohomology._isotropic`).
"""

from functools import cache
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


class Cutoff(NamedTuple):
    """The rule for which modes a step solves. The defaults let all of them pass."""

    least_divisor: float = 0
    floor: float = 0  # A mode with a smaller error is dropped.
    # The present error, if modes that would change the torus much for a small gain may stay in it.
    error: float | None = None


class Reader:
    """Reads functions on a torus from their spectra. Each one's modes are seeds for the next."""

    def __init__(self, torus: Torus, lattices: Lattices) -> None:
        largest = np.argsort(-abs(torus.floats).max(axis=0), kind="stable")[:LEARNED_STEPS]
        steps = symmetric(torus.model.harmonics @ torus.frame.T, torus.modes[largest])
        self._lattices, self._steps = lattices, steps[steps.any(axis=1)]
        self._seeds, count = symmetric(torus.modes, 0 * steps), 0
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
            slow, weights = abs(divisors) < others, terms.levels[:d] ** -2.0
            xi[:, slow] = self._isotropic(modes[slow], divisors[slow], sources[:, slow], weights)
        xi *= abs(divisors) > cutoff.least_divisor
        if cutoff.error:
            xi = self._within_limits(modes, divisors, xi, sizes, parity, cutoff.error)
        self.modes, self.solution, self.unsolved = modes, xi, sources[:d] - xi * divisors
        functions[:] = lattices.synthesis(modes, xi)[parity == EVEN]  # R exchanges the parities.
        return np.empty(0) if theta is None else xi @ np.cos(modes @ theta)

    def _isotropic(
        self, modes: np.ndarray, divisors: np.ndarray, sources: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return R eta_N for some slow modes, given the coefficients of eta_N and of the defect.

        For any vector v, the defect beta = L^T Omega L v vanishes on an invariant torus. A step
        removes it if xi_N = beta / (m . v) + s m, whatever the number s. So only s is divided by
        the small divisor, and it is fitted to all the components of eta_N.
        """
        eta_N, beta = np.split(sources, 2) if self._cutoff else (sources, 0)
        known, weighted = beta / (modes @ self._direction), modes.T * weights[:, None]
        s = (weighted * (eta_N / divisors - known)).sum(axis=0) / (weighted * modes.T).sum(axis=0)
        return known + s * modes.T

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
