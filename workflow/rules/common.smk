# The config, the functions that the rules call, and what happens before and after a run.

import json
import os
import re
import shutil
import sys
from pathlib import Path

from kamcore.running import jobs
from kamcore.running import sweep
from kamcore.running import layout
from kamcore.running import reading
from kamcore.errors import KamcoreError
from kamcore.reports.advice import proof_run


def read_config():
    """Snakemake has rounded the numbers in its `config`, so read its files again as text."""
    layers = [reading.read(workflow.source_path("../../config/config.yaml"))]
    if reading.LOCAL_FILE.exists():
        layers.append(reading.read(reading.LOCAL_FILE))
    if not workflow.modifier.is_main_snakefile():  # used as a module
        return reading.parse([*layers, config])
    layers += map(reading.read, workflow.overwrite_configfiles)
    return reading.parse([*layers, dict(workflow.config_settings.config)])


try:
    CONFIG = read_config()
except KamcoreError as error:
    sys.exit(f"Error in the config:\n{error}")

SHIPPED = reading.parse([reading.read(workflow.source_path("../../config/config.yaml"))]).experiments
SWEEPS = {name: each for name, each in CONFIG.experiments.items() if each.sweep}
EXPERIMENTS = {name: each for name, each in CONFIG.experiments.items() if not each.sweep}
SETTINGS = {
    layout.key(section): section
    for each in EXPERIMENTS.values()
    for section in (each.system, each.check, each.proof)
    if section
}
ALL_CORES = workflow.global_resources.get("_cores").value or 1
GIVEN_MB = workflow.global_resources.get("mem_mb").value
MEMORY = CONFIG.memory or (GIVEN_MB and GIVEN_MB * 10**6)  # in bytes; None leaves it to the machine

SYSTEM = f"{layout.STAGES}/{{system}}"
LEVEL = layout.level_folder("{system}", ["{levels}"])
CHECK = f"{LEVEL}/check_{{check}}"
PROOF = f"{LEVEL}/proof_{{proof}}"

RECORDS = "|".join(
    sorted({Path(file).stem for each in EXPERIMENTS.values() for file in layout.stage_files(each)})
)

# What every job is told (scripts/job.py).
config = config | {"job": {"memory": MEMORY and int(MEMORY), "users": layout.users(EXPERIMENTS)}}

if workflow.is_main_process:
    RUN_LOCK = jobs.join_runs(Path(".snakemake"))


wildcard_constraints:
    name="|".join(map(re.escape, EXPERIMENTS)) or "(?!)",
    sweep="|".join(map(re.escape, SWEEPS)) or "(?!)",
    system="|".join(SETTINGS),
    check="|".join(SETTINGS),
    proof="|".join(SETTINGS),
    levels="[-0-9e._]+",


def experiment(wildcards):
    return EXPERIMENTS[wildcards.name]


def settings(wildcard):
    """The section of the config whose hash is this wildcard."""
    return lambda wildcards: SETTINGS[wildcards[wildcard]].model_dump(
        mode="json", exclude_unset=True
    )


def user_files(wildcards):
    """The files that a system reads, but for those that are missing, which its reader will name,
    and those whose braces Snakemake would take for wildcards."""
    files = SETTINGS[wildcards.system].input_files()
    return [file for file in files if os.path.isfile(file) and not {"{", "}"} & set(file)]


def checksums(wildcards):
    """As a param, they rerun a rule even when a file is replaced by an older one."""
    return [jobs.checksum(Path(file)) for file in SETTINGS[wildcards.system].input_files()]


def previous_level(wildcards):
    *before, _ = wildcards.levels.split("_")
    if not before:
        return {"torus": f"{layout.STAGES}/{wildcards.system}/first.zarr"}
    folder = layout.level_folder(wildcards.system, before)
    return {"torus": f"{folder}/torus.zarr", "history": f"{folder}/refinement.json"}


def target(wildcards):
    return float(wildcards.levels.split("_")[-1])


def declared_mb(estimate):
    """A job's `mem_mb`, from its input torus. Snakemake asks again when the job is ready."""

    def resource(wildcards, input):
        if workflow.scheduler is None or not os.path.exists(f"{input.torus}/zarr.json"):
            return jobs.BASE_MB
        return jobs.declared_mb(input.torus, lambda torus: estimate(torus, wildcards), MEMORY)

    return resource


def refinement_bytes(torus, wildcards):
    from kamcore.solver.refinement import memory_needed

    return memory_needed(torus, target(wildcards))


def proof_bytes(torus, wildcards):
    from kamcore.proof.search import memory_needed

    return memory_needed(torus)


def stage_file(wildcards):
    """The shared file that results/NAME/ gets a copy of."""
    file = f"{wildcards.record}.json" if wildcards.get("record") else "torus.zarr"
    files = layout.stage_files(experiment(wildcards))
    if file not in files:
        sys.exit(f"Error: {wildcards.name} has no {file}. (A certificate needs `proof: true`.)")
    return files[file]


def records(wildcards):
    """The files of results/NAME/ that its summary is made from."""
    files = [*layout.stage_files(experiment(wildcards)), "costs.json"]
    return {Path(file).stem: f"results/{wildcards.name}/{file}" for file in files}


def members(wildcards):
    """The value and the shared files of each member of a sweep."""
    values = reading.member_values(wildcards.sweep, SWEEPS[wildcards.sweep])
    return {
        name: {"value": value, "files": sweep.files(EXPERIMENTS[name])}
        for name, value in values.items()
    }


def refuse_unknown(wildcards):
    try:
        reading.require(wildcards.unknown, CONFIG.experiments)
    except KamcoreError as error:
        sys.exit(f"Error: {error}")


def member_files(wildcards):
    return [file for member in members(wildcards).values() for file in member["files"].values()]


def planned_jobs():
    dag = workflow.dag
    return [job for job in dag.jobs if dag.needrun(job) or dag.finished(job)]


def remove_outdated_results():
    """Should this run fail, no result of earlier settings is left to look like its own."""
    if workflow.touch:
        return
    wanted = {file for job in workflow.dag.jobs for file in job.output}
    for job in planned_jobs():
        files = {*job.output, *job.log}
        if job.rule.name == "publish_torus":  # and what was said of the torus that it replaces
            said = ("certificate.json", "summary.json", "report.html", "figures")
            files |= {f"results/{job.wildcards.name}/{name}" for name in said} - wanted
        for file in files:
            jobs.remove(Path(file))


def tidy_up():
    for job in planned_jobs():
        if job.output:
            jobs.tidy([Path(file) for file in job.output], Path(job.log[0]))


def show_results():
    from kamcore.reports.terminal import closing_lines

    for job in planned_jobs():
        for file in map(Path, job.output):
            if file.name == "summary.json":
                print(f"\n{closing_lines(file.parent, sys.argv[1:])}\n", file=sys.stderr)


def show_errors():
    logs = [Path(log) for job in planned_jobs() for log in job.log]
    for message in dict.fromkeys(filter(None, map(jobs.error_in, logs))):
        print(f"\n{message}\n", file=sys.stderr)
