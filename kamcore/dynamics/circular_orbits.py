"""The torus through nearly circular orbits.

The free eccentricities of such orbits, which are two radii of the torus, can be smaller than the
error of the first guess. Newton's method then fails, because it builds its frame from the tangents
of the torus. So the weak secular modes of the state are first excited to a larger amplitude. The
torus of the excited state is then shrunk in stages, and each stage is corrected until its error is
far below its radii.
"""

from dataclasses import dataclass, replace

import numpy as np

from kamcore.dynamics import secular
from kamcore.models import Planets
from kamcore.models.ellipses import State
from kamcore.solver.guess_correction import TARGET, correct_guess, sampled_error
from kamcore.solver.initial_condition import located
from kamcore.solver.restart import Folder
from kamcore.torus import truncation
from kamcore.torus.torus import Torus

# The state is excited if a radius is below this multiple of the guess's relative error.
MIN_RADIUS_OVER_ERROR = 3
# The range of the amplitude that is added, which is about the eccentricity of the lightest planet.
# It must exceed the fast terms that the guess lacks: its error over the outer mean motion.
AMPLITUDES = 3e-3, 3e-2
NEGLIGIBLE_AMPLITUDE = 1e-11  # A torus this close to the state is taken to pass through it.
STAGE_FACTOR = 30  # Each stage divides the added amplitude by this factor.
STAGE_ERROR = 1e-7  # the invariance error that a stage aims at, over its added amplitude
FINEST_ERROR = 3e-14  # the smallest error that float64 can reach
FLOOR = 1e-16  # Smaller terms are dropped from a torus that has been shrunk.


@dataclass(frozen=True)
class Excitation:
    """A displacement of a state along the secular modes whose amplitudes are too small."""

    model: Planets
    chart: np.ndarray  # the true state, in the model's variables
    longitude: float  # its cyclic angle
    direction: np.ndarray  # the displacement per unit of amplitude
    is_excited: np.ndarray  # for each secular mode
    radii: np.ndarray  # the amplitude of each secular mode in the true state
    amplitude: float

    @classmethod
    def if_needed(
        cls, model: Planets, guess: Torus, state: State, angles: list[float]
    ) -> "Excitation | None":
        """Return the excitation that this guess needs, or None if its radii are large enough.

        `angles` are those of the state on the guess. The excitation keeps the phase of each mode.
        """
        modes, rows = model.phi_winding @ guess.frame.T, _eccentricity_rows(model)
        radii = abs(guess.floats[rows, (guess.modes == modes[:, None]).all(axis=2).argmax(axis=1)])
        ellipses = state.ellipses()
        # The variables of a planet that is far lighter than mu are small in proportion.
        scales = np.sqrt(np.minimum(1, 10 * ellipses.circular_momenta / float(model.mu)))
        radii = radii / scales
        error, (inner, outer) = sampled_error(guess), ellipses.mean_motions
        amplitude = float(np.clip(error / outer / 3, *AMPLITUDES))
        is_excited = radii < amplitude / 3
        least = MIN_RADIUS_OVER_ERROR * error / min(inner, 30 * outer)
        if not is_excited.any() or radii.min() > least:
            return None
        to_modes = secular.linear_modes(ellipses)[1] / np.sqrt(ellipses.circular_momenta)
        eigenvectors = np.linalg.inv(to_modes).T  # in the model's variables
        moves = (
            is_excited
            * scales
            * np.exp(1j * model.senses * (model.phi_winding @ angles))
            @ eigenvectors
        )
        direction = np.zeros((2, guess.dimension))
        direction[:, rows] = model.senses * moves.imag, moves.real
        chart, longitude = model.from_cartesian(*state.canonical(float(model.mu)))
        return cls(model, chart, float(longitude), direction.ravel(), is_excited, radii, amplitude)

    @property
    def state(self) -> State:
        """The excited state."""
        cartesian = self.model.to_cartesian(
            self.chart + self.amplitude * self.direction, self.longitude
        )
        return State.from_canonical(self.model, *cartesian)

    def remove(self, guess: Torus, memory: float, restart: Folder) -> Torus:
        """Shrink a guess for the excited state until it has nearly the true radii."""
        torus, size = guess, self.amplitude
        while True:
            accuracy = float(np.clip(STAGE_ERROR * size, FINEST_ERROR, TARGET))
            torus = correct_guess(self._with_state(torus, size), memory, restart, accuracy)
            if size < max(self.radii.min(), NEGLIGIBLE_AMPLITUDE):
                return self._with_state(torus, 0)
            smaller = size / STAGE_FACTOR
            factors = np.where(self.is_excited, (self.radii + smaller) / (self.radii + size), 1)
            torus, size = _scaled(self.model, torus, factors), smaller

    def _with_state(self, torus: Torus, size: float) -> Torus:
        """Return the torus, referred to the state that is excited to the amplitude `size`."""
        assert torus.place
        state = tuple((self.chart + size * self.direction).tolist())
        return located(replace(torus, place=torus.place.model_copy(update={"state": state})))


def _eccentricity_rows(model: Planets) -> np.ndarray:
    """Return the indices of the pairs of variables that hold the planets' eccentricities."""
    return model.count - 1 + np.arange(model.count)


def _scaled(model: Planets, torus: Torus, factors: np.ndarray) -> Torus:
    """Multiply the amplitude of each secular mode by its factor.

    By d'Alembert's rule, the harmonic j of a mode is proportional to amplitude^|j|. Each j becomes
    an axis of the integer frame, so that no short tangent is computed as a difference of long ones.
    """
    torus = torus.in_frame(model.pair_frame)
    weights = np.prod(factors ** abs(torus.modes[:, _eccentricity_rows(model)]), axis=1)
    torus = replace(torus, coefficients=torus.coefficients * weights).truncated(FLOOR)
    return replace(torus, grid=truncation.grid_for(torus.extent + 1))
