"""Between exact rationals and Arb's balls."""

from fractions import Fraction

from flint import arb, fmpq


def ball(value: arb | Fraction | float) -> arb:
    """A ball that contains the value."""
    return arb(fmpq(*value.as_integer_ratio()) if isinstance(value, Fraction) else value)


def rational(value: arb | Fraction | float) -> Fraction:
    """The value, or the lower end of a ball, exactly."""
    if isinstance(value, arb):
        mantissa, exponent = value.lower().man_exp()
        return int(mantissa) * Fraction(2) ** int(exponent)
    return Fraction(value)
