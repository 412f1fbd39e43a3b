"""Snakemake and the command run in the test's own process, unless the test is about processes."""

import compileall
import io
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
import snakemake.cli
from hatchling.builders.wheel import WheelBuilder

from kamcore.running import cli

SNAKEFILE = Path(__file__).parents[2] / "Snakefile"
PYTHONS_NOISE = re.compile(r"Traceback|(User|Runtime)Warning: ")  # No user should see either.
MODEL = """
from numpy import cos

def hamiltonian(q, p, epsilon):
    return p @ p / 2 + epsilon * (cos(q[0]) + cos(q[0] - q[1]))
"""
CONFIG = """
run: small
experiments:
  small:
    system:
      source: hamiltonian
      function: my {model}; $(x).py:hamiltonian
      parameters: {epsilon: 0.0100000000000000000000001}
      omega: [1, (1 + sqrt(5)) / 2]
    tolerance: 1e-30
  unused:
    system: {source: horizons, files: [absent.txt, missing.txt]}
"""
SLURM_COMMANDS = {
    # It runs the job at once. The plugin gives it as an option, or as a script on the input.
    "sbatch": """
echo "$@" >> submitted
job=$(printf '%s\\n' "$@" | sed -n 's/^--wrap=//p')
SLURM_JOB_ID=$$ SLURM_CPUS_PER_TASK=1 bash -c "${job:-$(cat)}" >> cluster.log 2>&1
echo "$$|COMPLETED" >> states
echo $$
""",
    "srun": 'while [[ $1 == -* || $1 =~ ^[0-9]+$ ]]; do shift; done; exec "$@"',
    "sacct": "[[ $* == *Account* ]] || cat states",
    "squeue": "cat states",
    "sacctmgr": "true",
    "sinfo": "true",
    "scontrol": "true",
    "scancel": "true",
}


@dataclass
class Folder:
    """A working folder, whose kamcore.yaml has the experiment `small`."""

    path: Path

    @classmethod
    def create(cls, path):
        (path / "kamcore.yaml").write_text(CONFIG)
        (path / "my {model}; $(x).py").write_text(MODEL)
        return cls(path)

    def command(self, *options):
        return [sys.executable, "-m", "snakemake", *options, "-s", str(SNAKEFILE), "--cores", "2"]

    def run(self, *options, fails=False, snakefile=SNAKEFILE):
        """Return what plain Snakemake prints. The jobs' own lines are not among it."""
        words = ["snakemake", *options, "-s", str(snakefile), "--cores", "1"]
        return self._in_process(snakemake.cli.main, words, fails)

    def kamcore(self, *options, fails=False):
        return self._in_process(cli.main, ["kamcore", *options], fails)

    def read(self, file):
        return json.loads((self.path / "results" / file).read_text())

    def edit(self, pattern, old, new):
        (path,) = self.path.glob(pattern)
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def call(self, command, fails=False, **popen):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(command, cwd=self.path, timeout=600, **streams, **popen)
        assert bool(done.returncode) == fails and not PYTHONS_NOISE.search(done.stdout), done.stdout
        return done.stdout

    def plan(self, *options, **named):
        """Return how many jobs of each rule a run would start."""
        rows = re.findall(r"^(\w+) +(\d+)$", self.run(*options, "--dry-run", **named), re.M)
        return {rule: int(count) for rule, count in rows if rule not in ("total", "all")}

    def _in_process(self, main, words, fails):
        package, status = logging.getLogger("kamcore"), None
        with (
            chdir(self.path),
            mock.patch.dict(os.environ),
            mock.patch.multiple(sys, argv=words, path=[*sys.path], excepthook=sys.excepthook),
            mock.patch.object(logging, "raiseExceptions", True),
            redirect_stdout(io.StringIO()) as stream,
            redirect_stderr(stream),
        ):
            level = package.level
            try:
                main()
            except SystemExit as exit:
                status = exit.code
            package.setLevel(level)
        output = stream.getvalue() + (f"{status}\n" if isinstance(status, str) else "")
        assert bool(status) == fails and not PYTHONS_NOISE.search(output), output
        return output


@pytest.fixture(scope="session", autouse=True)
def bytecode():
    """Under PYTHONDONTWRITEBYTECODE, each job would otherwise compile the package again."""
    compileall.compile_dir(SNAKEFILE.parent / "kamcore", quiet=2)


@pytest.fixture(scope="session")
def folder_at():
    return Folder


@pytest.fixture
def on_slurm(tmp_path):
    """A function that runs targets in a folder under the Slurm profile, and returns the output."""
    pytest.importorskip("snakemake_executor_plugin_slurm")
    (commands := tmp_path / "bin").mkdir()
    for name, script in SLURM_COMMANDS.items():
        (commands / name).write_text(f"#!/bin/bash\n{script}")
        (commands / name).chmod(0o755)
    env = os.environ | {"USER": "someone", "PATH": f"{commands}:{os.environ['PATH']}"}
    (tmp_path / "My Projects").symlink_to(sys.prefix)
    python = str(tmp_path / "My Projects/bin/python")
    options = "--workflow-profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"
    waits = "--latency-wait", "1", "--seconds-between-status-checks", "1"

    def run(folder, *targets):
        (folder.path / "states").touch()
        return folder.call([python, "-m", "kamcore", "run", *targets, *options, *waits], env=env)

    return run


@pytest.fixture
def empty(tmp_path):
    return Folder.create(tmp_path)


@pytest.fixture(scope="session")
def first_run(tmp_path_factory):
    """The folder in which `small` has run in a process of its own, and what the run printed."""
    folder = Folder.create(tmp_path_factory.mktemp("first"))
    return folder, folder.call(folder.command())


@pytest.fixture
def finished(first_run, tmp_path):
    """A copy of that folder, to change. Like `cp -r`, it keeps no dates."""
    return Folder(shutil.copytree(first_run[0].path, tmp_path / "copy", copy_function=shutil.copy))


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """A freshly installed wheel, as a folder for PYTHONPATH."""
    site = tmp_path_factory.mktemp("site packages")
    (wheel,) = WheelBuilder(str(SNAKEFILE.parent)).build(directory=str(site), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site)
    return site
