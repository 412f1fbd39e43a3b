"""The `kamcore` command: it runs the workflow, and shows and verifies results."""

import argparse
import io
import logging
import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path

from kamcore import files, parallel
from kamcore.config.loading import LOCAL_FILE
from kamcore.errors import InputError
from kamcore.running import messages
from kamcore.running.paths import ROOT


def run(words: list[str]) -> None:
    """Run experiments, or those of a config file; by default, the config's `run`. --verbose shows
    Snakemake's own log, and other options go to Snakemake."""
    from kamcore.running.run_command import run_workflow  # slow to import

    run_workflow(words)


def init() -> None:
    """Write a commented kamcore.yaml, which later runs in this folder read."""

    def check() -> None:
        if os.path.lexists(LOCAL_FILE):
            raise InputError(f"{LOCAL_FILE} exists already. Edit it, or move it away first.")

    with files.whole(LOCAL_FILE, check=check) as (new,):
        new.write_bytes((ROOT / "config" / LOCAL_FILE).read_bytes())
    print(f"Wrote {LOCAL_FILE}. Edit it, then: kamcore run")


def show(folder: Path) -> None:
    """Print the result of an experiment and its verdicts."""
    from kamcore.reports.terminal import closing_lines

    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder} has no summary.json. Name a finished run, as in results/quick.")
    print(closing_lines(folder))


def verify(certificate: Path, torus: Path | None, cores: int | None) -> None:
    """Check certificates again from their tori alone. Exits with 1 unless all of them verify."""
    from kamcore.running.verification import verify_all  # slow to import

    if cores is not None and cores < 1:
        raise InputError(f"--cores must be at least 1, not {cores}.")
    with parallel.threads(cores):
        sys.exit(0 if verify_all(certificate, torus) else 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("kamcore", description="Invariant tori of planetary systems.")
    parser.add_argument("--version", action="version", version=version("kamcore"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {}
    for command in (run, init, show, verify):
        text = command.__doc__
        parsers[command] = commands.add_parser(command.__name__, help=text, description=text)
        parsers[command].set_defaults(command=command)
    parsers[run].usage = "kamcore run [NAME | FILE.yaml ...] [--verbose] [--cores N, and so on]"
    parsers[show].add_argument("folder", type=Path, help="results/NAME")
    add = parsers[verify].add_argument
    add("certificate", type=Path, help="results/NAME, or a certificate's file")
    add("torus", type=Path, nargs="?", help="by default the torus.zarr or stability.zarr beside it")
    add("--cores", type=int, help="by default all")
    return parser


def main() -> None:
    words = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if words[:1] == ["run"] and not {"-h", "--help"} & set(words):
            return run(words[1:])
        logging.basicConfig(format="%(message)s")
        logging.getLogger("kamcore").setLevel(logging.INFO)
        arguments = vars(_parser().parse_args(words))
        arguments.pop("command")(**arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except Exception as error:
        if sys.flags.dev_mode:  # PYTHONDEVMODE=1 shows the traceback
            raise
        sys.exit(f"{messages.ERROR}{messages.explanation(error)}")
