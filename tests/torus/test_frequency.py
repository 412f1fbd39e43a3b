from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kamcore import InputError
from kamcore.torus.frequency import Frequency


@given(st.decimals(-100, 100, places=40))
def test_every_digit_of_a_decimal_is_kept(number):
    frequency = Frequency.from_json(Frequency.parse([str(number)]).to_json())
    assert frequency.rationals(10) == [Fraction(number)]


@given(st.integers(-9, 9), st.integers(1, 9), st.integers(2, 50))
def test_quadratic_numbers_agree_with_mpmath(a, b, n):
    frequency = Frequency.parse(["1", f"({a} - sqrt({n})) / (0.5 + {b} * sqrt({n}))"])
    with mpmath.workprec(400):
        expected = (a - mpmath.sqrt(n)) / (0.5 + b * mpmath.sqrt(n)) + 2
        value = frequency.transformed(np.array([[2, 1], [1, 0]])).rationals(300)[0]
        assert abs(mpmath.mpf(value.numerator) / value.denominator - expected) < 2.0**-300


@pytest.mark.parametrize(
    "entries", [["pi"], ["1/0"], ["2**3"], ["1e99999"], [""], ["True"], ["sqrt(2)", "sqrt(3)"]]
)
def test_other_text_is_refused(entries):
    with pytest.raises(InputError):
        Frequency.parse(entries)
