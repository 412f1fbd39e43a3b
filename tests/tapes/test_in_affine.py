import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kamcore.tapes import in_affine, in_balls
from kamcore.tapes.in_affine import Forms
from kamcore.tapes.tape import kepler, trace

FUNCTIONS = {
    "polynomial": lambda a, b: (a - b) * (a + 3 * b) - a * a,
    "inverse": lambda a, b: 1 / (1 + a),
    "root": lambda a, b: (1 + a).rsqrt(),
    "sine": lambda a, b: (5 * a).sin(),
    "cosine": lambda a, b: -(5 * b).cos(),
    "kepler": lambda a, b: kepler(a / 2, b / 2),
}


def random_forms(random, size, points=1):
    def numbers(*shape):
        return random.random(shape) * np.exp(7j * random.random(shape))

    remainder = size * random.choice([0, 0.3]) * random.random((2, points))
    return Forms(0.4 * numbers(2, points), size / 2 * numbers(2, 2, points), remainder)


@pytest.mark.parametrize("name", FUNCTIONS)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0, 1e-8, 0.01, 0.1, 0.3]))
def test_the_nonlinear_part_is_enclosed(in_mpmath, name, seed, size):
    """The linear part is subtracted, so that no slope can hide a remainder that is too small."""
    random, function = np.random.default_rng(seed), FUNCTIONS[name]
    forms, plain = random_forms(random, size), trace(lambda z: function(*z), 2)
    with mp.workdps(40):
        centre = np.array([mp.mpc(x) for x in forms.centre[:, 0]])
        steps = np.array([in_mpmath(plain, centre + mp.mpf(1e-20) * e) for e in np.eye(3, 2)])
        gradient = ((steps[:2, 0] - steps[2, 0]) * 1e20).astype(complex)
        plane = gradient @ forms.slopes[..., 0]
        third = np.zeros((1, 1)), plane[None, :, None], np.zeros((1, 1))
        tape = trace(lambda z: function(*z[:2]) - z[2], 3)
        pairs = zip(forms, third, strict=True)
        (middle,), (radius,) = in_affine.evaluate(tape, Forms(*map(np.concatenate, pairs)))
        assert radius < 1e-10 + 100 * (size**2 + forms.remainder.max())
        for _ in range(8):
            t, rest = 0.999999 * np.exp(7j * random.random((2, 2))) * np.array([mp.mpf(1)] * 2)
            point = centre + forms.slopes[..., 0] @ t + forms.remainder[:, 0] * rest
            assert abs(in_mpmath(tape, [*point, plane @ t])[0] - middle[0]) <= radius[0]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("size", [0, 1e-9, 0.02])
def test_balls_with_real_centres_contain_the_values_on_their_rims(in_mpmath, name, size):
    random, tape = np.random.default_rng(0), trace(lambda z: FUNCTIONS[name](*z) * z[1] - z[0], 2)
    centres, radii = random.uniform(-0.4, 0.4, (2, 70)), size * random.random((2, 70))
    (middles,), (bounds,) = in_balls.evaluate(tape, in_balls.Balls(centres, radii))
    assert bounds.max() < 1e-12 + 10 * size
    with mp.workdps(40):
        for centre, radius, middle, bound in zip(centres.T, radii.T, middles, bounds, strict=True):
            turns = np.array([mp.expjpi(mp.mpf(int(n)) / 2) for n in random.integers(4, size=2)])
            assert abs(in_mpmath(tape, centre + radius * turns)[0] - middle) <= bound


@pytest.mark.parametrize(
    ("function", "centre"),
    [
        (lambda z: 1 / z[0], 0.19),
        (lambda z: z[0].rsqrt(), 0.19),
        (lambda z: z[0].rsqrt(), -2 + 0.1j),
        (lambda z: kepler(z[0], z[0]), 0.4),
    ],
)
def test_a_pole_a_cut_or_a_second_root_gives_no_enclosure(function, centre):
    forms = Forms(np.array([[centre]]), np.full((1, 1, 1), 0.2), np.zeros((1, 1)))
    assert np.isnan(in_affine.evaluate(trace(function, 1), forms).radius).all()


def test_forms_see_the_cancellation_that_balls_miss():
    tape = trace(lambda z: z[0].sin() ** 2 + z[0].cos() ** 2, 1)
    centre, radius = np.array([[0.7]]), np.array([[0.01]])
    form = in_affine.evaluate(tape, Forms(centre, radius[None], 0 * radius))
    assert 50 * form.radius < in_balls.evaluate(tape, in_balls.Balls(centre, radius)).radius
