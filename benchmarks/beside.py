"""Measure this commit beside an earlier one, both in fresh clones: python -m benchmarks.beside REV

It needs git and uv, and a machine with nothing else to do.
"""

import argparse
import json
import os
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
TARGET = "results/paper-proof/certificate.json"
TURNS = 2  # that the clones take at the kernels
KERNELS = """
import json
from benchmarks import __main__ as main, kernels
torus = main.paper_torus()
rows = [{"Vector field": kernels.field(torus), "FFT": kernels.fft_against_arb()} for _ in range(3)]
print(json.dumps(rows))
"""


def clone(revision: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, folder], check=True)
    subprocess.run(["git", "checkout", "--quiet", "--detach", revision], cwd=folder, check=True)
    subprocess.run(["uv", "sync", "-q", "--locked", "--group", "benchmark"], cwd=folder, check=True)
    return folder


def whole_run(folder: Path) -> dict[str, float]:
    """From no results and no compiled kernel to the certificate, on two cores."""
    words, start = [".venv/bin/snakemake", TARGET, "--cores", "2", "--quiet"], time.monotonic()
    process = subprocess.Popen(words, cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.monotonic() - start
    if status or not json.loads((folder / TARGET).read_text())["holds"]:
        raise SystemExit(f"{folder.name} did not prove the paper's torus.")
    return {"paper-proof, seconds": seconds, "paper-proof, GB": usage.ru_maxrss * 1024 / 1e9}


def kernel_rows(folder: Path) -> list[dict[str, dict[str, float]]]:
    output = subprocess.check_output([".venv/bin/python", "-c", KERNELS], cwd=folder)
    return json.loads(output.splitlines()[-1])


def least_times(rows: list[dict[str, dict[str, float]]]) -> dict[str, float]:
    return {
        f"{name}, ns per point{whose}": 1e9 * min(row[name][key] for row in rows)
        for name in rows[0]
        for key, whose in (("seconds_per_point", ""), ("peer_seconds_per_point", " of its peer"))
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    revisions = {"earlier": parser.parse_args().revision, "this": "HEAD"}
    for name in "NUMBA_CACHE_DIR", "VIRTUAL_ENV":  # each clone has its own
        os.environ.pop(name, None)
    with TemporaryDirectory() as scratch:
        folders = [clone(revision, Path(scratch, name)) for name, revision in revisions.items()]
        runs = list(map(whole_run, folders))
        turns = [list(map(kernel_rows, folders)) for _ in range(TURNS)]
    earlier, this = (
        run | least_times([row for turn in turns for row in turn[i]]) for i, run in enumerate(runs)
    )
    print(f"{'':<42}{'earlier':>10}{'this':>10}{'ratio':>8}")
    for name in this:
        print(f"{name:<42}{earlier[name]:10.2f}{this[name]:10.2f}{earlier[name] / this[name]:8.2f}")


if __name__ == "__main__":
    main()
