"""What a sweep found, in the words that the terminal and the page share."""

from kamcore.reports.answer import Fact
from kamcore.reports.sweep_summary import MemberRow, SweepSummary
from kamcore.reports.symbols import span

FEW = 8  # members, each of which can have a line
QUANTITIES = {
    "a_au": ("Semi-major axis", " au"),
    "e": ("Eccentricity", ""),
    "separation_au": ("Separation", " au"),
    "mutual_inclination_degrees": ("Mutual inclination", "°"),
}


def title(sweep: SweepSummary) -> str:
    found = f"A torus was computed for {len(sweep.tori):,} of the {len(sweep.rows):,}"
    if sweep.table:
        return f"{found} samples in {sweep.table} ({_percent(sweep.share)})."
    if sweep.is_map:
        return f"{found} pairs of {' and '.join(sweep.parameters)}."
    return f"{found} values of {sweep.parameter}."


def outcomes(sweep: SweepSummary) -> list[Fact]:
    """A line for each of a few values, or else one for them all."""
    if len(sweep.rows) <= FEW and not sweep.table:
        return [(row.value, _outcome(row)) for row in sweep.rows]
    return shares(sweep)


def shares(sweep: SweepSummary) -> list[Fact]:
    total = len(sweep.rows)
    counts = [f"{kind} {n:,} ({_percent(n / total)})" for kind, n in sweep.outcomes.items()]
    return [("Outcomes", ", ".join(counts))]


def faults(sweep: SweepSummary) -> list[Fact]:
    """The first member with each of the outcomes that the user can mend, and its reason."""
    first = {row.outcome: row for row in reversed(sweep.rows)}
    rows = [first[kind] for kind in ("input", "error") if kind in first]
    return [(row.member, f"{row.outcome}: {(row.reason or '')[:300]}") for row in rows]


def ranges(sweep: SweepSummary) -> list[Fact]:
    """Over all the members with a torus."""
    facts = [(label(name), span(*ends) + unit(name)) for name, ends in sweep.bounds.items()]
    if widths := [row.strip_width for row in sweep.tori if row.strip_width]:
        facts.append(("Strip width", f"{min(widths):.2g} to {max(widths):.2g}"))
    return facts


def warnings(sweep: SweepSummary, most: int) -> list[str]:
    total = len(sweep.rows)
    lines = [f"For {n:,} of {total:,} members: {text}" for text, n in sweep.warnings.items()]
    if len(lines) > most:
        lines[most:] = [f"sweep.csv has {len(lines) - most:,} more."]
    return lines


def label(bound: str) -> str:
    quantity, _, planet = bound.partition(".")
    return QUANTITIES[quantity][0] + (f" of {planet}" if planet else "")


def unit(bound: str) -> str:
    return QUANTITIES[bound.partition(".")[0]][1]


def _outcome(row: MemberRow) -> str:
    if row.outcome == "nearby":
        return "a torus near the state, but not through it (nearby)"
    if row.outcome == "torus":
        return f"torus, invariance error {row.error:.1e}"
    return f"no torus found ({row.outcome})"


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%" if not 0.001 < share < 0.999 else f"{share:.1%}"
