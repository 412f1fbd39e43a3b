"""The Slurm profile and its real plugin, with commands that stand in for the cluster."""

import os
import sys

import pytest

pytest.importorskip("snakemake_executor_plugin_slurm")

COMMANDS = {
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


def test_a_job_on_a_node_finds_its_step_or_its_members(finished, first_run, tmp_path):
    (commands := tmp_path / "bin").mkdir()
    for name, script in COMMANDS.items():
        (commands / name).write_text(f"#!/bin/bash\n{script}")
        (commands / name).chmod(0o755)
    (finished.path / "states").touch()
    (finished.path / "slurm").mkdir()  # not the profile
    finished.edit("kamcore.yaml", "tolerance: 1e-30", "tolerance: 1e-30\n    check: {rho: 0.0625}")
    options = "--workflow-profile", "slurm", "--slurm-init-seconds-before-status-checks", "1"
    env = os.environ | {"USER": "someone", "PATH": f"{commands}:{os.environ['PATH']}"}
    (tmp_path / "My Projects").symlink_to(sys.prefix)
    python = str(tmp_path / "My Projects/bin/python")
    sweep = "{extends: small, sweep: {parameter: tolerance, values: [1e-8, 1e-30]}}"
    finished.edit("kamcore.yaml", "  unused:", f"  scan: {sweep}\n  unused:")
    targets = "results/small/verdicts.json", "results/scan/sweep.json"
    run = [python, "-m", "kamcore", "run", *targets, *options]
    finished.call([*run, "--latency-wait", "1", "--seconds-between-status-checks", "1"], env=env)
    assert finished.read("small/verdicts.json")["strip"]["rho"] == 0.0625
    coarse, fine = finished.read("scan/sweep.json")["rows"]
    alone = first_run[0].read("small/summary.json")  # the same stages, each in a job of its own
    assert (fine["error"], fine["strip_width"]) == (alone["error"], alone["strip_width"])
    assert coarse["outcome"] == "torus" and fine["strip"]
    assert "--mem 1000" in (finished.path / "submitted").read_text()
