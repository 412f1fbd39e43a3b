"""The sentences, shared by the terminal and the page, that say what an experiment found, how
certain that is, and which command would prove it."""

import shlex
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from kamcore.reports.formatting import Fact, format_range, rounded
from kamcore.reports.summary import Findings, ProofRun, StabilitySummary, Summary

if TYPE_CHECKING:
    from kamcore.config.schema import Experiment

TURN = 360 * 3600  # in arcseconds


class Conclusion(NamedTuple):
    status: Literal["proved", "evidence", "open"]
    title: str
    explanation: str


class ProofAdvice(NamedTuple):
    introduction: str = ""
    command: str = ""


def headline(summary: Summary) -> str:
    if summary.model != "planets":
        return f"The torus of {getattr(summary, 'function', 'a Hamiltonian')}"
    found = summary.found
    primary = [getattr(summary, "primary", "")] if found and found.hierarchy else []
    *others, last = primary + summary.names
    planets = f"{', '.join(others)} and {last}"
    if found and found.resonance:
        planets += f", in the {found.resonance.ratio} resonance"
    if found and found.misses_state:
        return f"A torus of {planets}, {found.distance_from_state:.0e} away from the given state"
    return f"The torus of {planets}"


def planet_table(found: Findings) -> tuple[list[str], list[list[str]]]:
    """Return the column headings, and a row for each planet."""
    return ["", "Mean period", "Precession", "Semi-major axis", "Eccentricity"], [
        [
            planet.name,
            _duration(planet.period_years, 6),
            f"{rounded(planet.precession_arcsec_per_year, 4)} ″/yr",
            f"{format_range(*planet.a_au, 4)} au",
            format_range(*planet.e),
        ]
        for planet in found.planets
    ]


def inequality_table(found: Findings) -> tuple[list[str], list[list[str]]]:
    """Return the column headings, and a row for each of the largest terms in a moon's longitude."""
    return ["Argument", "Amplitude", "Period", ""], [
        [
            term.argument,
            f"{term.amplitude_arcsec:.2f}″".replace("-", "−"),
            f"{rounded(term.period_days, 5)} d",
            term.name,
        ]
        for term in found.inequalities
    ]


def facts(summary: Summary) -> list[Fact]:
    """Return the findings about the system as a whole."""
    if not (found := summary.found):
        omega = ", ".join(f"{float(entry):.12g}" for entry in summary.frequency.omega)
        return [("Frequencies", f"{omega} (in the model's units)")]
    rows = [("Hierarchy", found.hierarchy)] if found.hierarchy else []
    rows.append(("Separation", f"{format_range(*found.separation_au, 4)} au"))
    if found.inclined:
        rows.append(("Mutual inclination", f"{format_range(*found.mutual_inclination_degrees)}°"))
    if found.node_arcsec_per_year:
        rows.append(("Line of nodes", f"{rounded(found.node_arcsec_per_year, 4)} ″/yr"))
    if found.kozai_libration:
        rows.append(("Librates", "the inner argument of periastron, about ±90° (Kozai and Lidov)"))
    if found.inequalities:
        turns = (
            ("apse", found.planets[0].precession_arcsec_per_year),
            ("node", found.node_arcsec_per_year),
        )
        rows += [
            (f"Period of the {k}", f"{365.25 * TURN / abs(rate):.1f} d")
            for k, rate in turns
            if rate
        ]
    for each in found.timing_variations:
        size, period = rounded(each.amplitude_minutes, 3), _duration(each.period_days / 365.25, 4)
        rows.append(
            (f"Transits of {each.name}", f"vary by ±{size} minutes, with a period of {period}")
        )
    for libration in found.resonance.angles if found.resonance else []:
        swing = f"{libration.centre_degrees:.0f}° ± {rounded(libration.amplitude_degrees, 3)}°"
        period = _duration(libration.period_years, 4)
        rows.append(("Librates", f"{libration.angle}: {swing}, with a period of {period}"))
    rows.append(("Secular period", _duration(found.secular_period_years, 4)))
    for letter, rates in ("g", found.g_arcsec_per_year), ("s", found.s_arcsec_per_year):
        if rates:
            values = ", ".join(rounded(rate, 4) for rate in rates)
            rows.append((f"Secular frequencies {letter}", f"{values} ″/yr"))
    for near in found.near_resonances:
        period, size = _duration(near.period_years, 4), rounded(3600 * near.amplitude_degrees, 3)
        label = "Near a resonance" if near.planets == 2 else f"Near one of {near.planets} planets"
        rows.append((label, f"{near.angle}: {size}″ in longitude, with a period of {period}"))
    if getattr(summary, "light_speed", None):
        rows.append(("Relativity", "included"))
    if found.solar_mass_assumed:
        rows.append(("Star", "taken to have the Sun's mass"))
    return rows


def stability_conclusion(stability: StabilitySummary) -> Conclusion:
    """Return what the proof of stability has shown. Its lines are the certificate's statement."""
    asked, statement = stability.requested_text, stability.statement
    if not statement:
        return Conclusion("open", f"Stability for {asked} was not proved.", stability.reason)
    title = f"Proved stable for {stability.time_text} (about {stability.orbits:.2g} inner orbits)"
    if stability.holds:
        return Conclusion("proved", f"{title}, forwards and backwards.", statement)
    limit = f"\nThe likely cause of the shorter time: {stability.limit}" * bool(stability.limit)
    return Conclusion("open", f"{title}, of the {asked} requested.", statement + limit)


def conclusion(summary: Summary) -> Conclusion:
    """Return the strongest statement that the verdicts allow. Only a proof counts as proved."""
    holding = {name for name, verdict in summary.verdicts.given if verdict.holds}
    tried = summary.verdicts.proof is not None
    unproved = "The proof was tried and does not hold." if tried else "This is not a proof."
    if summary.is_stable:
        verb = "could not be" if tried else "is not"
        unproved = f"The torus {verb} proved to exist, which the proof of stability does not need."
    if "proof" in holding:
        return Conclusion(
            "proved",
            "Proved: the invariant torus exists.",
            "Every hypothesis of the KAM theorem is bounded rigorously, so there is a true torus "
            "next to the computed one. The motion on it is quasi-periodic for all time.",
        )
    if summary.cross_check and not summary.cross_check.holds:
        return Conclusion(
            "open",
            "A torus was computed, but it fails the cross-check.",
            "An independent integration leaves it faster than its invariance error explains.",
        )
    if summary.cross_check and (spans := summary.cross_check.agreement):
        return Conclusion(
            "evidence",
            "A torus was found.",
            "Relative to each orbit's size, it follows an N-body run to "
            f"{', '.join(map(str, spans))}. This is numerical evidence for those times, and says "
            "nothing of slower chaos.",
        )
    if "strip" in holding:
        return Conclusion(
            "evidence",
            "Numerical evidence that the invariant torus exists.",
            "The hypotheses of the KAM theorem hold with norms that are sampled in floating point "
            f"on a complex strip. {unproved}",
        )
    if holding:
        return Conclusion(
            "evidence",
            "Numerical evidence, by the paper's method only, that the invariant torus exists.",
            "The hypotheses of the KAM theorem hold when the norms of the real torus stand in for "
            f"those on a complex strip. {unproved}",
        )
    if tried or summary.is_stable:
        return Conclusion("open" if tried else "evidence", "A torus was found.", unproved)
    return Conclusion("evidence", "A torus was found.", "This is numerical evidence, not a proof.")


def proof_run(
    name: str, experiments: Mapping[str, "Experiment"], shipped: Mapping[str, "Experiment"]
) -> ProofRun | None:
    """Return the run to suggest for proving the torus of an experiment, if there is one.

    This is a shipped proof of the same system if one exists. Otherwise it is the experiment itself,
    with its proof switched on and without a tolerance, which would stop the refinement too early.
    """
    own = experiments[name]
    if own.proof and "tolerance" not in own.model_fields_set:
        return None  # The experiment is that run already.
    for other, settings in shipped.items():
        unchanged = experiments.get(other) == settings
        if settings.proof and settings.system == own.system and unchanged and other != name:
            return ProofRun(experiment=other, config=None, shipped=True)
    parent = name.partition("@")[0]  # A member of a sweep takes its settings from the sweep.
    sweep = experiments[parent].sweep
    if sweep and not all(setting.startswith("system") for setting in sweep.settings):
        return None  # The sweep may vary the settings that the command would set.
    config = f"experiments={{{parent}: {{proof: true, tolerance: auto}}}}"
    return ProofRun(experiment=name, config=config, shipped=shipped.get(name) == own)


def proof_advice(summary: Summary, arguments: Sequence[str] | None = None) -> ProofAdvice:
    """Return the command that would prove the torus, and a sentence that introduces it.

    `arguments` is the command line of the run, if it is known. The command repeats its config
    options.
    """
    run = summary.to_prove
    if not run or (summary.cross_check and not summary.cross_check.holds):
        return ProofAdvice()
    if len(summary.names) > 2:
        return ProofAdvice(
            "With more than two planets, the digits that a proof needs are out of reach."
        )
    files, entries = _config_options(arguments or [])
    entries += [run.config] if run.config else []
    words = ["kamcore", "run", run.experiment]
    words += ["--configfile", *files] if files else []
    words += ["--config", *entries] if entries else []
    reminder = "" if run.shipped or arguments is not None else ", with your --configfile if any"
    aim = "the torus and prove that it exists" if summary.stability else "it and run the proof"
    return ProofAdvice(f"To refine {aim}{reminder}:", shlex.join(words))


def _config_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the values that Snakemake would read for --configfile and for --config."""
    parser = ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="*", default=[])
    parser.add_argument("--config", "-C", nargs="*", default=[])
    options = parser.parse_known_args(arguments)[0]
    return options.configfile, options.config


def _duration(years: float, digits: int) -> str:
    return f"{rounded(years, digits)} yr" if years >= 2 else f"{rounded(years * 365.25, digits)} d"
