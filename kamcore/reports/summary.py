"""summary.json: what an experiment found, in one record."""

from math import floor, log10
from typing import Any

import numpy as np

from kamcore.models import Planets
from kamcore.models.model import decimal
from kamcore.reports.comparison import compare
from kamcore.torus.means import mean_angular_momenta
from kamcore.torus.torus import Torus

Record = dict[str, Any]

VERDICT_KEYS = "holds", "reason", "margin_digits", "binding", "thresholds", "errors", "rho"
CROSS_CHECK_KEYS = "holds", "distance", "largest_difference", "relative_difference", "tolerance"
MOST_PLACES = 80


def summarize(torus: Torus, records: dict[str, Record]) -> Record:
    """The parameters, the final torus and its verdicts, from the stages' records by name."""
    verdicts = records["verdicts"] | {"proof": records.get("certificate")}
    planets = isinstance(torus.model, Planets)
    frequency = _part(records["frequency"], "omega", "shift", "gamma", "tau")
    summary = records["parameters"] | {
        "error": torus.error,
        "grid": list(torus.grid),
        "mean_G": _mean_G(torus) if planets else [],
        "precession": _precession(torus) if planets else [],
        "frequency": frequency | {"exact": torus.frequency.to_json()},
        "strip_width": records["decay"]["strip_width"],
        "verdicts": {
            name: verdict and _part(verdict, *VERDICT_KEYS, "distance")
            for name, verdict in verdicts.items()
        },
        "cross_check": _part(records.get("cross_check", {}), *CROSS_CHECK_KEYS) or None,
        "comparison": None,
    }
    if "paper" in records:
        summary["comparison"] = compare(summary, records)
    return summary


def _part(record: Record, *keys: str) -> Record:
    return {key: record[key] for key in keys if key in record}


def _mean_G(torus: Torus) -> list[str]:
    """To as many places as the invariance error has."""
    places = floor(-log10(max(torus.error, 10.0**-MOST_PLACES)))
    return [decimal(round(mean, places)) for mean in mean_angular_momenta(torus, places + 1)]


def _precession(torus: Torus) -> list[str]:
    """The secular frequency g_i of each planet, from g_n and the differences g_i - g_(i+1)."""
    differences = torus.frequency.floats[torus.dimension // 2 + 1 :]
    # A mean feels a dropped mode only to second order.
    rates = np.cumsum([torus.truncated(1e-10).precession, *differences[::-1]])[::-1]
    return [f"{rate:.9e}" for rate in rates]
