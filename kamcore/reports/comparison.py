"""Each of our numbers beside the published one, for the paper's own parameters."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import product
from math import inf
from typing import Any

import numpy as np

from kamcore.reports.symbols import CHECKS, NORMS, PROJECTED_ERRORS, symbol
from kamcore.stages import published

Record = dict[str, Any]


def compare(summary: Record, records: dict[str, Record]) -> list[Record]:
    """Rows of group, quantity, ours, published, difference, tolerance and met.

    Where no agreement is asked for, the last three are None.
    """
    groups = {
        "Continuation": _continuation(summary, records["paper"]),
        "Supertorsion": _supertorsion(np.array(records["continuation"]["supertorsion"])),
        "Norms of the real torus, in Delaunay variables": _norms(records["norms"]["delaunay"]),
        "Decay rates": _decay_rates(records["decay"]),
        "Errors and thresholds": _errors(summary, records["norms"]["delaunay"]),
    }
    return [{"group": group, **row} for group, rows in groups.items() for row in rows]


def _continuation(summary: Record, repeated: Record) -> Iterator[Record]:
    lambdas = {step["mu"]: step["lambda"][0] for step in repeated["path"]}
    first = f"λ at μ₀, for the first Ĝ₀ = {published.FIRST_MEAN}"
    yield _row(first, lambdas[max(lambdas)], 7, published.FIRST_LAMBDA, 1e-11)
    early = f"λ at μ = {published.EARLY_MU:g}, same Ĝ₀ (from a separate program, not the paper)"
    yield _row(early, lambdas.get(published.EARLY_MU), 7, published.EARLY_LAMBDA, 1e-11)
    fourth = f"λ at μ₀, for the fourth Ĝ₀ = {published.FOURTH_MEAN}"
    yield _row(fourth, repeated["fourth_lambda"], 2, published.FOURTH_LAMBDA)
    yield _row("Root of λ(Ĝ₀), the mean of Ĝ", summary["mean_G"][0], 24, published.MEAN, 1e-19)


def _supertorsion(matrix: np.ndarray) -> Iterator[Record]:
    for i, (ours, theirs) in enumerate(zip(matrix, published.SUPERTORSION, strict=True)):
        entries = np.array(theirs, dtype=float)
        gap = abs(ours - entries).max() / abs(entries).max()
        yield {
            "quantity": f"Row {i + 1}, relative to its largest entry",
            "ours": ", ".join(_digits(entry, 6) for entry in ours),
            "published": ", ".join(theirs),
            **_judged(gap, 1e-3, relative=True),
        }
    norm = float(np.linalg.norm(np.linalg.inv(matrix), np.inf))
    yield _row("Norm of its inverse", norm, 4, published.INVERSE_SUPERTORSION, 1e-2, relative=True)


def _norms(delaunay: Record) -> Iterator[Record]:
    for name, theirs in published.NORMS.items():
        tolerance = 1e-4 if name == "inverse_torsion" else 2e-3
        yield _row(NORMS[name], delaunay["norms"][name], 7, theirs, tolerance, relative=True)


def _decay_rates(decay: Record) -> Iterator[Record]:
    for i, j in np.ndindex(3, 3):
        fit = decay["fits"][i][j]
        quantity = symbol(f"{decay['components'][j]} along {decay['angles'][i]}")
        if fit["range"]:
            quantity += ", indices {} to {}".format(*fit["range"])
        yield _row(quantity, fit["rate"], 4, published.DECAY_RATES[i][j], 0.1, relative=True)


def _errors(summary: Record, delaunay: Record) -> Iterator[Record]:
    error = _row("Invariance error", summary["error"], 2, published.ERROR)
    yield error | {"tolerance": "at most 1e-54", "met": summary["error"] <= 1e-54}
    yield _row("The same in Delaunay variables", delaunay["error"], 2, published.ERROR)
    kinds = ("errors", "", published.ERRORS), ("thresholds", "Threshold on ", published.THRESHOLDS)
    for name, label in CHECKS.items():
        verdict = summary["verdicts"][name] or {}
        for (part, eta), (key, prefix, theirs) in product(PROJECTED_ERRORS.items(), kinds):
            if verdict.get(key):
                yield _row(f"{prefix}{eta} ({label.lower()})", verdict[key][part], 2, theirs[part])


def _row(
    quantity: str,
    ours: float | str | None,
    digits: int,
    theirs: str,
    tolerance: float | None = None,
    relative: bool = False,
) -> Record:
    """Our number is shown to `digits` digits, but compared in full. If missing, it fails."""
    gap = inf
    if ours is not None:
        gap = float(abs((Decimal(ours) - Decimal(theirs)) / (Decimal(theirs) if relative else 1)))
    shown = "not found" if ours is None else _digits(ours, digits)
    row = {"quantity": quantity, "ours": shown, "published": theirs}
    return row | _judged(gap, tolerance, relative)


def _judged(gap: float, tolerance: float | None, relative: bool) -> Record:
    if tolerance is None:
        return dict.fromkeys(("difference", "tolerance", "met"))
    sizes = [_percent(size) if relative else f"{size:.2g}" for size in (gap, tolerance)]
    return {"difference": sizes[0], "tolerance": sizes[1], "met": bool(gap <= tolerance)}


def _percent(fraction: float) -> str:
    return f"{np.format_float_positional(100 * fraction, 2, fractional=False, trim='-')} %"


def _digits(value: float | str, digits: int) -> str:
    return format(Decimal(value), f".{digits}g" if abs(float(value)) > 1e-4 else f".{digits - 1}e")
