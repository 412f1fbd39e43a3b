"""The enclosed inputs of the lemmas contain the true ones."""

from fractions import Fraction

import numpy as np
import pytest

from kamcore.proof.candidate import Candidate, Chart
from kamcore.proof.divisors import small_divisors
from kamcore.proof.enclosures import Enclosures
from kamcore.proof.stability import averaging
from kamcore.proof.stability.parameters import AveragingParameters, StabilityParameters
from kamcore.proof.stability.tube import ThinStrip, tube_bounds, with_wider_normal
from tests.proof.stability.exact_motion import ExactMotion, sup
from tests.proof.stability.mutation import without_each_term

CHART = Chart(np.array([[1, 1], [0, 1]]), np.array([1, -1]))
PARAMETERS = StabilityParameters(
    **{"rho": 0.05, "aspect": (2, 1), "radius": 1e-3, "radii": [0.1] * 4, "slack": [0.1] * 4},
    **{"strips": [(1.2, 0.05), (0.11, 1.2)], "grid": (64, 64), "limbs": 2},
    **{"basis": CHART.basis.tolist(), "scales": CHART.scales.tolist()},
    **{"angles": (0, 0), "leading_modes": 1},
)


@pytest.fixture(scope="module")
def coarse(rotors):
    return rotors.truncated(1e-6)


@pytest.fixture(scope="module")
def enclosures(coarse):
    return Enclosures(Candidate(coarse, CHART))


@pytest.fixture(scope="module")
def strip(coarse):
    return ThinStrip(PARAMETERS.rho, CHART.basis, small_divisors(coarse, PARAMETERS.aspect))


@pytest.mark.parametrize("rho", [None, 0.3])
def test_the_tube_contains_the_sampled_one(coarse, enclosures, strip, rho):
    widths, radii = PARAMETERS.widths, CHART.factors * PARAMETERS.radii
    error = CHART.factors * np.tile(np.sum(enclosures.invariance_error(PARAMETERS), axis=0), 2)
    hessian = enclosures.hessian(widths, PARAMETERS.radii, PARAMETERS.slack)
    tube = tube_bounds(strip, enclosures.frame(widths), hessian, radii, error, np.zeros(4))
    if rho:
        wider = ThinStrip(rho, CHART.basis, strip.divisors)
        tube = with_wider_normal(tube, wider, enclosures.frame((0.61, rho)).normal)
    motion = ExactMotion(coarse, CHART, least_divisor=np.inf)
    sampled = motion.sampled_tube(radii)
    for name in set(tube._fields) - {"torsion", "cauchy"}:
        assert np.all(getattr(sampled, name) <= getattr(tube, name) + 2e-13), name
    assert all(np.all(x <= y + 2e-13) for x, y in zip(sampled.torsion, tube.torsion, strict=True))
    slope = np.multiply.outer(tube.normal, tube.cauchy)
    assert np.all(sup(motion.D(motion.N)) < slope)
    assert np.all(sup(motion.D(motion.D(motion.N))) < 4 * np.multiply.outer(slope, tube.cauchy))
    defect = sup(motion.D(motion.T - motion.T_0))
    assert np.all(defect < 2 * np.multiply.outer(tube.defect, tube.cauchy))
    assert np.all(tube.error < 200 * sampled.error.max())


def test_the_factors_of_a_weighted_norm_are_attained(strip):
    """Cauchy and Schwarz's inequality is sharp, so each factor is the root of a sum over modes."""
    modes = np.moveaxis(np.indices((1201, 1201)) - 600, 0, -1)
    decay = np.exp(-2 * abs(modes) @ PARAMETERS.widths)
    slopes = np.sqrt(np.einsum("ab,abj->j", decay, (modes @ CHART.basis) ** 2))
    np.testing.assert_allclose(strip.slopes, slopes, rtol=1e-5)
    np.testing.assert_allclose(strip.supremum(), np.sqrt(decay.sum()), rtol=1e-5)
    np.testing.assert_allclose(strip.supremum(Fraction(1, 4)), np.sqrt((decay**0.25).sum()), 1e-5)
    assert np.all(strip.slopes > slopes)


# In each case one term of the remainder leads: the aliasing, the small divisors, or the radii.
CASES = [((6, 6), 1e-13, 1e-3), ((96, 96), 1e-13, 0.7), ((96, 96), 1e-4, 1e-3)]


def contains_the_torsion(module, enclosures, strip, coarse):
    motion = ExactMotion(coarse, CHART, 96)
    for grid, accuracy, least_divisor in CASES:
        chosen = AveragingParameters(
            widths=(0.8, 0.8), grid=grid, accuracy=accuracy, least_divisor=least_divisor
        )
        fresh = Enclosures(enclosures.candidate)
        fresh.torsion_size = enclosures.torsion_size
        parameters = PARAMETERS.model_copy(update={"averaging": chosen})
        bounds = module.average_torsion(fresh, strip, parameters)

        # The module's chi belongs to the interpolant of the centres of its balls.
        tape, series = averaging.torsion_tape(fresh.candidate), np.zeros((96, 96, 2, 2), complex)
        entries = averaging.enclose_on_grid(fresh.candidate, tape, grid, accuracy)
        where = np.ix_(*(np.fft.fftfreq(n, 1 / n).astype(int) for n in grid))
        for a, b, entry in zip(*np.triu_indices(2), entries, strict=True):
            series[*where, a, b] = series[*where, b, a] = np.fft.fft2(entry.centres, norm="forward")
        chi = motion.integral(np.fft.ifft2(series, axes=(0, 1), norm="forward").real, least_divisor)
        rate, D = motion.D(chi) @ motion.speed, motion.D
        exact = motion.T_0, D(chi), D(D(chi)), D(rate), D(motion.T_0 - rate)
        if not all(np.all(1e-9 + y > sup(x).T) for x, y in zip(exact, bounds, strict=True)):
            return False
    return True


def test_the_averaged_torsion_is_contained_and_each_term_of_its_remainder_is_needed(
    enclosures, strip, coarse
):
    assert contains_the_torsion(averaging, enclosures, strip, coarse)
    terms = (
        "unaveraged",
        "norms * radius",
        "strip.slopes * aliased[a, b]",
        "size",
    )
    versions = dict(without_each_term(averaging, "_bound_on_grid"))
    assert not any(contains_the_torsion(versions[t], enclosures, strip, coarse) for t in terms)
