"""Formatting of names and numbers. It uses plain Unicode, so that it serves the terminal, the page
and the figures alike."""

import re
import unicodedata
from math import ceil, floor, log10

Fact = tuple[str, str]  # a label and its text

VERDICT_LABELS = {"as_published": "Paper's method", "strip": "On a strip", "proof": "Proof"}
ERROR_SYMBOLS = {"tangent": "‖ηᴸ‖", "normal": "‖ηᴺ‖"}
NORM_SYMBOLS = {
    "tangent": "‖DK‖",
    "tangent_transpose": "‖DKᵀ‖",
    "inverse_gram": "‖B‖",
    "normal": "‖N‖",
    "normal_transpose": "‖Nᵀ‖",
    "inverse_torsion": "‖⟨T⟩⁻¹‖",
}

_LETTERS = {
    "l": "ℓ",
    "ghat": "ĝ",
    "Ghat": "Ĝ",
    "nu": "ν",
    "psi": "ψ",
    "Lambda": "Λ",
    "lambda": "λ",
    "omega": "ω",
    "theta": "θ",
}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SPELLINGS = {
    "″": "arcsec",
    "°": " deg",
    "−": "-",
    "×": "x",
    "μ": "mu",
    "ω": "omega",
    "λ": "lambda",
    "ϖ": "varpi",
    "±": "+-",
}


def symbol(text: str) -> str:
    """Write the code's indexed names as in the paper: "ghat_1" becomes "ĝ₁"."""
    return re.sub(
        r"([A-Za-zϖ]+)_(\d+)",
        lambda name: _LETTERS.get(name[1], name[1]) + name[2].translate(_SUBSCRIPTS),
        text,
    )


def scientific(value: float, digits: int = 2) -> str:
    """Write a number as in 3.9 × 10⁻⁵⁴, or as in 10⁻⁵⁴ if the factor is 1."""
    factor, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if exponent in ("", "+00"):
        return f"{float(factor):g}"
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(factor) == 1 else f"{factor.replace('-', '−')} × {power}"


def rounded(value: float, digits: int) -> str:
    """Write a number to `digits` significant digits, but keep all of its integer part."""
    return f"{value:,.{_places(value, digits)}f}"


def format_range(low: float, high: float, digits: int = 3) -> str:
    """Write a range, rounded outwards to `digits` digits, or to as many as show its width."""
    places = min(max(_places(high, digits), _places(high - low, 2)), _places(high, 9))
    scale = 10**places
    return f"{floor(low * scale) / scale:.{places}f} to {ceil(high * scale) / scale:.{places}f}"


def _places(value: float, digits: int) -> int:
    return max(0, digits - 1 - floor(log10(abs(value)))) if value else 0


def encodable(text: str, encoding: str) -> str:
    """Return the text, with each character that the encoding lacks spelt in ASCII."""

    def spelt(char: str) -> str:
        if char.encode(encoding, "ignore").decode(encoding, "ignore") == char:
            return char
        bare = unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
        return _SPELLINGS.get(char) or bare or char.encode("ascii", "backslashreplace").decode()

    return "".join(map(spelt, text))


def printable(text: str) -> str:
    """Replace control characters with spaces.

    Names come from users' files, and must not send commands to a terminal or break a label's line.
    """
    return "".join(char if char.isprintable() else " " for char in text)
