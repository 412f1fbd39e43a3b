"""The `kamcore` command: a thin launcher of the workflow, which also shows and verifies results."""

import argparse
import hashlib
import logging
import os
import re
import sys
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path

import kamcore
from kamcore import parallel
from kamcore.errors import InputError, KamcoreError
from kamcore.memory import memory_limit
from kamcore.running import jobs
from kamcore.running.reading import LOCAL_FILE, read
from kamcore.running.schema import safe_name
from kamcore.text import read_text

PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package; a checkout has it next to the package.
ROOT = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent


def run(arguments: list[str]) -> None:
    """Run experiments (by default, the config's `run`). Other options go to Snakemake."""
    names = list(takewhile(lambda argument: not argument.startswith("-"), arguments))
    for name in names:
        safe_name(re.sub(r"@\d+$", "", name))  # NAME@2 is a member of a sweep
    targets = [f"results/{name}/summary.json" for name in names]
    options = _in_utf8(arguments[len(names) :])
    snakefile = str(ROOT / "workflow" / "Snakefile")
    command = [sys.executable, "-m", "snakemake", *targets, "--snakefile", snakefile, *options]
    os.execv(sys.executable, command)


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


def verify(certificate: Path, torus: Path | None, cores: int) -> None:
    """Check a certificate again from the torus alone. Exits with 1 unless the proof holds."""
    from kamcore.proof.certificate import verify

    if certificate.is_dir():
        certificate /= "certificate.json"
    parallel.set_threads(cores)
    claim = jobs.read_json(certificate)
    stored = kamcore.load(torus or certificate.with_name("torus.zarr"))
    verdict = verify(claim, stored, memory_limit())
    print(f"{'Verified' if verdict['holds'] else 'Not verified'}: {verdict['reason']}")
    sys.exit(0 if verdict["holds"] else 1)


def _in_utf8(options: list[str]) -> list[str]:
    """Snakemake stops at a config file that is not UTF-8, so hand it a copy that is."""
    flag, converted = "", []
    for option in options:
        if option.startswith("--configfile") and "=" in option:
            converted += _in_utf8(option.split("=", 1))
            continue
        if option.startswith("-"):
            flag = option
        elif flag.startswith("--configfile"):
            read(option)
            text = read_text(option).encode()
            if text != Path(option).read_bytes():
                copy = Path(".snakemake", "configs", f"{hashlib.sha256(text).hexdigest()}.yaml")
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(text)
                option = str(copy)
        converted.append(option)
    return converted


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("kamcore", description="Invariant tori of planetary systems.")
    parser.add_argument("--version", action="version", version=version("kamcore"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    parsers = {}
    for command in (run, init, show, verify):
        text = command.__doc__
        parsers[command] = commands.add_parser(command.__name__, help=text, description=text)
        parsers[command].set_defaults(command=command)
    parsers[run].usage = "kamcore run [NAME ...] [Snakemake's options, such as --cores 2]"
    parsers[show].add_argument("folder", type=Path, help="results/NAME")
    add = parsers[verify].add_argument
    add("certificate", type=Path, help="results/NAME, or a certificate's file")
    add("torus", type=Path, nargs="?", help="by default the torus.zarr beside the certificate")
    add("--cores", type=int, default=os.cpu_count(), help="by default all")
    return parser


def main() -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("kamcore").setLevel(logging.INFO)
    words = sys.argv[1:]
    try:
        if words[:1] == ["run"] and not {"-h", "--help"} & set(words):
            run(words[1:])
        arguments = vars(_parser().parse_args(words))
        arguments.pop("command")(**arguments)
    except (KamcoreError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
