"""The command that would get a proof for an experiment that has none."""

import shlex
from argparse import ArgumentParser
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from kamcore.reports.summary import ProofRun, Summary


class Settings(Protocol):
    """What is needed here of an experiment in the config."""

    @property
    def system(self) -> Any: ...
    @property
    def proof(self) -> Any: ...
    @property
    def sweep(self) -> Any: ...
    @property
    def model_fields_set(self) -> set[str]: ...


class Advice(NamedTuple):
    words: str = ""
    command: str = ""


def proof_run(
    name: str, experiments: Mapping[str, Settings], shipped: Mapping[str, Settings]
) -> ProofRun | None:
    """A shipped proof of the same system, or else the experiment itself with its proof on and
    with no tolerance of its own, which would stop the refinement short."""
    own = experiments[name]
    if own.proof and "tolerance" not in own.model_fields_set:
        return None  # it is that run already
    for other, settings in shipped.items():
        unchanged = experiments.get(other) == settings
        if settings.proof and settings.system == own.system and unchanged and other != name:
            return ProofRun(experiment=other, config=None, shipped=True)
    parent = name.partition("@")[0]  # a member takes its settings from its sweep
    sweep = experiments[parent].sweep
    if sweep and not all(setting.startswith("system") for setting in sweep.settings):
        return None  # it may set the very keys that the command would
    config = f"experiments={{{parent}: {{proof: true, tolerance: auto}}}}"
    return ProofRun(experiment=name, config=config, shipped=shipped.get(name) == own)


def advice(summary: Summary, arguments: Sequence[str] | None = None) -> Advice:
    """`arguments` are those of the run, if they are known: the command keeps their config."""
    run = summary.to_prove
    if not run or (summary.cross_check and not summary.cross_check.holds):
        return Advice()
    if len(summary.names) > 2:
        return Advice("With more than two planets, the digits that a proof needs are out of reach.")
    files, entries = _config_options(arguments or [])
    entries += [run.config] if run.config else []
    words = ["kamcore", "run", run.experiment]
    words += ["--configfile", *files] if files else []
    words += ["--config", *entries] if entries else []
    reminder = "" if run.shipped or arguments is not None else ", with your --configfile if any"
    return Advice(f"To refine it and run the proof{reminder}:", shlex.join(words))


def _config_options(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """What Snakemake reads as --configfile and as --config."""
    parser = ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--configfile", "--configfiles", nargs="*", default=[])
    parser.add_argument("--config", "-C", nargs="*", default=[])
    options = parser.parse_known_args(arguments)[0]
    return options.configfile, options.config
