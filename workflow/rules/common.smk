# The config, the functions that the rules call, and what happens before and after a run.

import os
import re
import sys
from functools import cache
from pathlib import Path

from kamcore import files
from kamcore.config import loading
from kamcore.errors import InputError, KamcoreError
from kamcore.job_requests import RANGE_FILE, JobRequest
from kamcore.running import messages, ownership, paths, precompile, results
from kamcore.running.job import clean_up_after
from kamcore.running.planning import Plan
from kamcore.running.progress import hide_tracebacks
from kamcore.running.snakemake_internals import RunState

RUN = RunState(workflow)
if not RUN.is_module:
    hide_tracebacks()
DEFAULTS = workflow.source_path("../../config/config.yaml")


def read_config():
    """Snakemake has rounded the numbers in its `config`, so read its files again as text."""
    if RUN.is_module:
        return loading.load(DEFAULTS, [], config)
    return loading.load(DEFAULTS, RUN.config_files, RUN.config_options)


try:
    CONFIG = read_config()
except KamcoreError as error:
    sys.exit(f"Error in the config:\n{error}")

PLAN = Plan(CONFIG, loading.parse([loading.read(DEFAULTS)]), RUN.is_forced)
MEMORY = CONFIG.memory or (RUN.mem_mb and RUN.mem_mb * 10**6)  # None: the machine's

# What every job is told (kamcore/running/job.py).
config = config | {
    "job": {
        "memory": MEMORY and int(MEMORY),
        "seconds": 60 * CONFIG.job_minutes,
        "config_folders": [str(file.resolve().parent) for file in RUN.config_files],
    }
}

SWEEPS = "|".join(map(re.escape, PLAN.sweeps)) or "(?!)"
EXPERIMENTS = "|".join([*map(re.escape, PLAN.non_sweeps), f"(?:{SWEEPS})@[0-9]+"])


wildcard_constraints:
    name=EXPERIMENTS,
    sweep=SWEEPS,
    system="[0-9a-f]{12}",
    key="([-0-9e.]+_)?[0-9a-f]{12}",


def file_of(rule, name):
    return f"{paths.rule_folder(rule)}/{name}"


def log_of(rule):
    return file_of(rule, f"logs/{rule}.log")


def or_exit(function, *arguments):
    """Call a function, and exit with its error. Snakemake would wrap that in a traceback."""
    try:
        return function(*arguments)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        sys.exit(f"{messages.ERROR}{messages.explanation(error)}")


def step(wildcards):
    return or_exit(PLAN.step, wildcards.system, wildcards.key)


def job_params(wildcards, output):
    """Snakemake reruns nothing for a change in a param whose function takes `output`. This one
    changes when another experiment comes to share the step."""
    return PLAN.job_params(step(wildcards))


def setting(name):
    return lambda wildcards: step(wildcards).settings[name]


def step_inputs(wildcards):
    """Return all the inputs of a step, by name."""
    this = step(wildcards)
    if this.stage.includes and PLAN.is_stage_forced(this.stage):
        RUN.force(paths.step_file(this, file) for file in this.stage.outputs)
    return {name: paths.step_file(*source) for name, source in this.inputs.items()}


def earlier(name):
    """Return the input function for the file of this name, which an earlier step has written."""

    def path(wildcards):
        (found,) = (file for file in step_inputs(wildcards).values() if Path(file).name == name)
        return found

    return path


def requested_slabs(wildcards):
    """Return the files that this job has requested from `compute_slabs`, if it has run before."""
    folder = paths.restart_folder(Path(log_of(step(wildcards).stage.name).format(**wildcards)))
    request = JobRequest.found_in(folder)
    return list(map(str, request.files(folder))) if request else []


def checked_result(name):
    """Return the result of an experiment or a sweep, and force its files that are out of date."""
    result = or_exit(PLAN.result, name)
    outdated = or_exit(results.outdated, result)
    RUN.force(str(path) for path in outdated if os.path.exists(path))
    if RUN.is_dry_run:
        or_exit(warn_of_users_files, tuple(outdated))
    return result


@cache
def warn_of_users_files(outdated):
    try:
        files.refuse(ownership.foreign(outdated))
    except InputError as error:
        logger.warning(f"A run would stop: {error}")


def published(name, file):
    """Return the step's file of which results/NAME/ gets a copy."""
    sources = checked_result(name).sources
    if file not in sources:
        sys.exit(f"Error: {name} has no {file}. (See its keys `proof`, `stability` and `check`.)")
    return sources[file]


def summary_inputs(wildcards):
    """Return the steps' files that a summary reads. Forcing a rule that copies one forces it too."""
    result = checked_result(wildcards.name)
    if any(RUN.is_forced(f"{result.folder}/{file}") for file in [*result.sources, "costs.json"]):
        RUN.force([f"{result.folder}/summary.json"])
    names = {"stability.zarr": "stability_torus"}  # Its certificate has the same stem.
    return {names.get(file, Path(file).stem): path for file, path in result.sources.items()}


def waiting_batches(wildcards):
    """Return the outputs of the jobs with members to compute, also if a killed run left them."""
    checked_result(wildcards.sweep)
    marks = PLAN.waiting_batches(wildcards.sweep, RUN.slots)
    RUN.force(filter(os.path.exists, marks))
    return marks


def batch_tasks(wildcards):
    members = or_exit(PLAN.batch, wildcards.sweep, int(wildcards.part), int(wildcards.parts))
    return [member.to_task() for member in members]


def refuse_unknown(wildcards):
    or_exit(loading.require, wildcards.unknown, CONFIG.experiments)


def remove_outdated_results():
    """Leave no result of earlier settings, which would look like this run's if it failed.

    If a file of the user's is in the way, the run ends here, and nothing is removed.
    """
    if not RUN.is_touching:
        outputs = [Path(file) for job in RUN.jobs() for file in [*job.output, *job.log]]
        outdated = [path for result in PLAN.results.values() for path in results.outdated(result)]
        ownership.remove(outputs + outdated)


def start_compiling():
    if RUN.cores > 1 and not RUN.is_on_cluster and not RUN.is_touching:
        precompile.start({job.rule.name for job in RUN.jobs()})


def clean_up():
    for job in RUN.jobs():
        if job.output:
            clean_up_after([Path(file) for file in job.output], Path(job.log[0]))


def show_results():
    from kamcore.reports.terminal import closing_lines

    for file in (Path(file) for job in RUN.jobs() for file in job.output):
        if file.name == "summary.json" and not os.getenv(messages.DISPLAY):
            print(f"\n{or_exit(closing_lines, file.parent, sys.argv[1:])}\n", file=sys.stderr)


def show_errors():
    logs = [Path(log) for job in RUN.jobs() for log in job.log]
    for message in dict.fromkeys(filter(None, map(messages.job_error, logs))):
        if os.getenv(messages.DISPLAY) != "brief":
            print(f"\n{message}\n", file=sys.stderr)
