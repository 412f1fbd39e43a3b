"""Complex ball arithmetic in float64.

A ball is a pair (centre, radius). The result of each operation contains the exact result for all
points of the operands. Only + - * / and the real square root are trusted: rounded to nearest, each
has a relative error of at most u = 2^-53, or underflows. The radius is NaN where a function was not
shown to be holomorphic, and every later operation keeps that NaN. docs/proof.md derives the
enclosures in its section on balls.

All loops have a fixed length and no early exit, so that LLVM can vectorise a loop over balls.
"""

from math import nan, pi, sqrt

import numpy as np

from kamcore.arithmetic.compiling import inline
from kamcore.arithmetic.elementary import cos_sin_series

Ball = tuple[complex, float]

SLACK = 2.0**-48  # 32 u: more than the rounding of any one formula below
TINY = 2.0**-400  # more than any loss to underflow, also under a square root
HUGE = 2.0**100  # A larger ball gets the radius NaN, so nothing overflows or magnifies TINY.
ONE = (1 + 0j, 0.0)
TWO_PI_I = (2j * pi, 2.0**-50)
MAX_HALVINGS = 7  # of the argument of an exponential


@inline
def round_up(x: float) -> float:
    """Return an upper bound on a positive number that was computed as x in at most 20 roundings."""
    return x * (1 + SLACK) + TINY


@inline
def modulus(z: complex) -> float:
    """Return an upper bound on |z|."""
    return round_up(sqrt(z.real * z.real + z.imag * z.imag))


@inline
def magnitude(x: Ball) -> float:
    """Return an upper bound on |z| over the ball."""
    return round_up(modulus(x[0]) + x[1])


@inline
def rounded(centre: complex, radius: float) -> Ball:
    """Widen a ball to cover a relative error of 3 u in its centre, as a sum or a product has."""
    size = abs(centre.real) + abs(centre.imag)
    return centre, round_up(radius + size * (SLACK / 8)) if size + radius < HUGE else nan


@inline
def neg(x: Ball) -> Ball:
    return -x[0], x[1]


@inline
def add(x: Ball, y: Ball) -> Ball:
    return rounded(x[0] + y[0], x[1] + y[1])


@inline
def sub(x: Ball, y: Ball) -> Ball:
    return rounded(x[0] - y[0], x[1] + y[1])


@inline
def mul(x: Ball, y: Ball) -> Ball:
    return rounded(x[0] * y[0], modulus(x[0]) * y[1] + x[1] * (modulus(y[0]) + y[1]))


@inline
def real_mul(x: Ball, y: Ball) -> Ball:
    """Return `mul` of two balls whose centres are real, which needs no square roots."""
    a, b = x[0].real, y[0].real
    return rounded(complex(a * b), abs(a) * y[1] + x[1] * (abs(b) + y[1]))


@inline
def on_real_axis(x: Ball) -> Ball:
    """Return a ball with a real centre that contains x."""
    return complex(x[0].real), x[1] if x[0].imag == 0 else round_up(x[1] + abs(x[0].imag))


@inline
def scale(factor: complex, x: Ball) -> Ball:
    """Multiply a ball by an exact number."""
    return rounded(factor * x[0], modulus(factor) * x[1])


@inline
def inverse(x: Ball) -> Ball:
    """Enclose 1 / x = y / (1 - t), where y is a guess and t = 1 - x y."""
    y = _guess_inverse(x[0])
    t = magnitude(sub(ONE, scale(y, x)))
    return rounded(y, modulus(y) * t / (1 - t) if t < 1 else nan)


@inline
def rsqrt(x: Ball) -> Ball:
    """Enclose the principal 1 / sqrt(x) = y / sqrt(1 - t), where y is a guess and t = 1 - x y^2.

    The result must lie in the right half plane. That shows that y has the right sign, and that x
    does not meet the branch cut.
    """
    y = _guess_inverse(_guess_root(x[0]))
    t = magnitude(sub(ONE, scale(y, scale(y, x))))
    root = sqrt(1 - t)
    _, radius = rounded(y, modulus(y) * t / (root * (1 + root)))
    return y, radius if radius < y.real else nan


@inline
def exp(x: Ball) -> Ball:
    return mul(_exp_at(x[0]), (1 + 0j, _expm1_bound(x[1])))


@inline
def sin_cos(x: Ball) -> tuple[Ball, Ball]:
    sin, cos = sin_cos_at(x[0])
    return _widen_sin_cos(sin, cos, x[1])


@inline
def sin_cos_at(z: complex) -> tuple[Ball, Ball]:
    """Enclose the sine and the cosine of an exact number."""
    forward, backward = _exp_at(1j * z), _exp_at(-1j * z)
    return scale(-0.5j, sub(forward, backward)), scale(0.5 + 0j, add(forward, backward))


@inline
def _widen_sin_cos(sin: Ball, cos: Ball, radius: float) -> tuple[Ball, Ball]:
    """Extend sin z and cos z to all z + h with |h| <= radius, by the addition formulas."""
    growth = _expm1_bound(radius)  # sinh r <= e^r - 1, and cosh r - 1 <= (e^r - 1)^2 / 2
    sin_h, cos_h = (0j, growth), (1 + 0j, round_up(growth * growth / 2))
    return add(mul(sin, cos_h), mul(cos, sin_h)), sub(mul(cos, cos_h), mul(sin, sin_h))


@inline
def kepler(a: Ball, b: Ball) -> Ball:
    """Enclose the only root in the unit disc of Kepler's equation x = a sin x + b cos x.

    The right side is ((b - ia) e^(ix) + (b + ia) e^(-ix)) / 2. If its modulus is below 1 on the
    unit circle, then by Rouche's theorem there is one simple root inside, which is holomorphic in a
    and b. The constants 2.719 and 0.368 are upper bounds on e and 1 / e.
    """
    left, right = magnitude(sub(b, scale(1j, a))), magnitude(add(b, scale(1j, a)))
    is_unique = (left * 2.719 + right * 0.368 < 2) & (left * 0.368 + right * 2.719 < 2)
    # Krawczyk's test: the map x -> x - y (x - a sin x - b cos x) must contract the disc of radius
    # 2 step around the guess into itself.
    x, y = _guess_kepler(a[0], b[0])
    sin, cos = sin_cos_at(x)
    step = magnitude(scale(y, sub((x, 0.0), add(mul(a, sin), mul(b, cos)))))
    sin, cos = _widen_sin_cos(sin, cos, 2 * step)
    contraction = magnitude(sub(ONE, scale(y, sub(ONE, sub(mul(a, cos), mul(b, sin))))))
    is_inside = (contraction < 0.5) & (magnitude((x, 2 * step)) < 1)
    return x, round_up(step / (1 - contraction)) if is_unique & is_inside else nan


@inline
def _expm1_bound(r: float) -> float:
    """Return r / (1 - r / 2), which bounds e^r - 1 for r < 2 because n! >= 2^(n - 1)."""
    return round_up(r / (1 - r / 2)) if r < 2 else nan


@inline
def _exp_at(z: complex) -> Ball:
    """Enclose e^z for an exact z.

    The argument is reduced by multiples of 2 pi i and halved until |z| <= 1/2. Its Taylor series is
    then summed, and squared once for each halving. A step of Horner's rule adds an error under 8 u
    and halves the earlier errors. The remainder of the series is under u, so the sum is within
    SLACK.
    """
    turns = np.rint(z.imag * (1 / (2 * pi)))
    # If turns is 0, this leaves z exactly as it is.
    z, reduction_error = sub((z, 0.0), scale(complex(turns), TWO_PI_I))
    size, halvings = modulus(z), 0.0
    for _ in range(MAX_HALVINGS):
        factor = 0.5 if size > 0.5 else 1.0
        z, size = complex(z.real * factor, z.imag * factor), size * factor
        halvings += 2 - 2 * factor
    total = 1 + 0j
    for n in range(15):
        total = 1 + complex(z.real * (1 / (15 - n)), z.imag * (1 / (15 - n))) * total
    result = (total, SLACK if size <= 0.5 else nan)
    for n in range(MAX_HALVINGS):
        result = mul(result, result) if n < halvings else result
    return mul(result, (1 + 0j, _expm1_bound(reduction_error))) if turns else result


# No enclosure depends on the accuracy of the guesses below, since each is checked by its residual.


@inline
def _guess_inverse(z: complex) -> complex:
    factor = 1 / (z.real * z.real + z.imag * z.imag)
    return complex(z.real * factor, -z.imag * factor)


@inline
def _guess_root(z: complex) -> complex:
    larger = sqrt((sqrt(z.real * z.real + z.imag * z.imag) + abs(z.real)) / 2)
    smaller = z.imag / (2 * larger)
    left = complex(abs(smaller), larger if z.imag > 0 else -larger)
    return complex(larger, smaller) if z.real >= 0 else left


@inline
def _guess_kepler(a: complex, b: complex) -> tuple[complex, complex]:
    """Return the root by Halley's method, and the inverse of the equation's derivative there."""
    x = b * _guess_inverse(_guess_root((1 - a) * (1 - a) + b * b))
    x = _halley(_halley(_halley(x, a, b)[0], a, b)[0], a, b)[0]
    x, slope = _halley(x, a, b)
    return x, _guess_inverse(slope)


@inline
def _halley(x: complex, a: complex, b: complex) -> tuple[complex, complex]:
    cos, sin = cos_sin_series(x)
    curvature, slope = a * sin + b * cos, 1 - a * cos + b * sin
    step = (
        (x - curvature) * slope * _guess_inverse(slope * slope - 0.5 * (x - curvature) * curvature)
    )
    return x - step, slope
