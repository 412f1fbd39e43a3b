"""The `kamcore` command: it runs the workflow, and shows and verifies results."""

import argparse
import logging
import os
import signal
import sys
from importlib.metadata import version
from pathlib import Path

import kamcore
from kamcore import parallel
from kamcore.errors import InputError, KamcoreError
from kamcore.memory import memory_limit
from kamcore.running import jobs
from kamcore.running.reading import LOCAL_FILE

PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package; a checkout has it next to the package.
ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


def run(words: list[str]) -> None:
    """Run experiments, or those of a config file; by default, the config's `run`. --verbose shows
    Snakemake's own log, and other options go to Snakemake."""
    from kamcore.running.launching import launch

    launch(words)


def init() -> None:
    """Write a commented kamcore.yaml, which later runs in this folder read."""
    if LOCAL_FILE.exists():
        raise InputError(f"{LOCAL_FILE} exists already. Edit it, or move it away first.")
    LOCAL_FILE.write_bytes((ROOT / "config" / LOCAL_FILE).read_bytes())
    print(f"Wrote {LOCAL_FILE}. Edit it, then: kamcore run")


def show(folder: Path) -> None:
    """Print the result of an experiment and its verdicts."""
    from kamcore.reports.terminal import closing_lines

    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder} has no summary.json. Name a finished run, as in results/quick.")
    try:
        print(closing_lines(folder))
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{folder}/summary.json is damaged. Delete it and run again.") from None


def verify(certificate: Path, torus: Path | None, cores: int | None) -> None:
    """Check a certificate again from the torus alone. Exits with 1 unless the proof holds."""
    from kamcore.proof.certificate import verify

    if certificate.is_dir():
        certificate /= "certificate.json"
    claim = jobs.read_json(certificate)
    stored = kamcore.load(torus or certificate.with_name("torus.zarr"))
    with parallel.threads(cores):
        verdict = verify(claim, stored, memory_limit())
    print(f"{'Verified' if verdict['holds'] else 'Not verified'}: {verdict['reason']}")
    if statement := verdict.get("statement"):
        print(f"\n{statement}")
    sys.exit(0 if verdict["holds"] else 1)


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
    add("torus", type=Path, nargs="?", help="by default the torus.zarr beside the certificate")
    add("--cores", type=int, help="by default all")
    return parser


def main() -> None:
    words = sys.argv[1:]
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
    except (KamcoreError, OSError) as error:
        sys.exit(f"Error: {error}")
