"""Arb's real balls at a fixed precision, and their conversion from and to exact rationals.

python-flint has one precision for the whole process, which any thread may change at any time. So
every operation that rounds first checks or sets the precision, and no other module touches it.
"""

import threading
from collections.abc import Callable
from fractions import Fraction
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
from flint import arb, arb_mat, ctx, fmpq

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PRECISION = 128  # bits of every ball

_lock = threading.RLock()


def at_precision(function: Callable[..., Any], *arguments: Any, bits: int = PRECISION) -> Any:
    """Call one of flint's functions at `bits` bits, and restore the process's precision.

    CPython runs no other thread between an assignment and the compiled call that follows it. If a
    thread did change the precision there, the result would be wider but still an enclosure.
    """
    with _lock:
        before, ctx.prec = ctx.prec, bits
        try:
            return function(*arguments)
        finally:
            ctx.prec = before


def quickly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function of many operations to set the precision once. This only saves time."""

    @wraps(function)
    def decorated(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with ctx.workprec(PRECISION):
            return function(*arguments, **options)

    return decorated


def _method(name: str) -> Callable[..., Any]:
    """Wrap a method of arb so that it rounds to PRECISION bits and returns an Arb."""
    function = getattr(arb, name)

    def method(*arguments: Any) -> Any:
        is_set = ctx.prec == PRECISION
        result = function(*arguments) if is_set else at_precision(function, *arguments)
        return result if result is NotImplemented else Arb(result)  # an exact copy

    return method


if TYPE_CHECKING:
    Arb = arb
else:

    class Arb(arb):
        """A ball whose operations are rounded to PRECISION bits, whatever flint's setting is."""

        __slots__ = ()

    _OPERATORS = "add radd sub rsub mul rmul truediv rtruediv pow rpow neg pos abs"
    _FUNCTIONS = "lower upper min max sqrt rsqrt root exp expm1 log log_base sin cos acos atan"
    _FUNCTIONS += " coth zeta gamma_upper"
    for _name in [f"__{name}__" for name in _OPERATORS.split()] + _FUNCTIONS.split():
        setattr(Arb, _name, _method(_name))

INFINITY = Arb(arb.pos_inf())


def ball(value: arb | Fraction | float) -> Arb:
    """Return a ball that contains the value."""
    if isinstance(value, Fraction):
        return Arb(at_precision(arb, fmpq(*value.as_integer_ratio())))
    return Arb(value)


def balls(array: np.ndarray) -> np.ndarray:
    """Convert each entry of an array to an Arb. Floats and balls are not rounded."""
    return np.frompyfunc(ball, 1, 1)(array)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Enclose the inverse of every matrix in these balls.

    If that fails, the balls of the result are not finite.
    """
    return balls(np.array(at_precision(arb_mat(matrix.tolist()).inv, True).tolist()))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Enclose the product of two matrices of floats, integers or balls. This is faster than `@`."""
    factors = arb_mat(left.tolist()), arb_mat(right.tolist())
    return balls(np.array(at_precision(arb_mat.__mul__, *factors).tolist()))


def rational(value: arb | Fraction | float) -> Fraction:
    """Return a number, or the lower end of a ball, as an exact rational."""
    if isinstance(value, arb):
        return _dyadic(value.mid()) - _dyadic(value.rad())
    return Fraction(value)


def midpoint(value: arb, bits: int) -> Fraction:
    """Return the midpoint of a ball, after checking that its radius is below 2^(8 - bits)."""
    if not _dyadic(value.rad()) < Fraction(2) ** (8 - bits):
        raise ArithmeticError(f"the constant {value} is not precise enough")
    return _dyadic(value.mid())


def cos_sin(turns: int, length: int, bits: int) -> tuple[Fraction, Fraction]:
    """Return the cosine and the sine of 2 pi turns / length, each to within 2^(8 - bits)."""
    sin, cos = at_precision(arb.sin_cos_pi_fmpq, fmpq(2 * turns, length), bits=bits)
    return midpoint(cos, bits), midpoint(sin, bits)


def _dyadic(point: arb) -> Fraction:
    mantissa, exponent = point.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)
