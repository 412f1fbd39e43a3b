"""The rules are written out, and must say what the table of stages says."""

from inspect import signature
from pathlib import Path

import pytest
from snakemake.api import SnakemakeApi
from snakemake.settings.types import OutputSettings, ResourceSettings

from kamcore.pipeline.stages import STAGES
from kamcore.running import paths
from kamcore.running.progress import TITLES

EXPERIMENTS = "paper-proof", "proved", "stable"  # between them, they have a step of every stage
CONFIG = """
experiments:
  proved: {extends: rotors, tolerance: auto, proof: true}
  stable: {extends: ephemeris, stability: true}
"""


@pytest.fixture(scope="module")
def workflow(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    (folder / "kamcore.yaml").write_text(CONFIG)
    with pytest.MonkeyPatch.context() as patch, SnakemakeApi(OutputSettings()) as api:
        patch.chdir(folder)
        patch.setattr("sys.excepthook", None)
        patch.setattr("logging.raiseExceptions", True)
        patch.setattr("kamcore.running.snakemake_internals.RunState.is_forced", lambda *_: False)
        snakefile = paths.ROOT / "workflow/Snakefile"
        yield api.workflow(ResourceSettings(cores=1), snakefile=snakefile)._workflow


def test_the_rules_that_run_a_step_are_the_stages_and_each_rule_has_a_title(workflow):
    scripts = {rule.name: Path(rule.script).name for rule in workflow.rules if rule.script}
    assert {name for name, script in scripts.items() if script == "run_step.py"} == set(STAGES)
    assert set(scripts) == set(TITLES)


@pytest.mark.parametrize("name", STAGES)
def test_a_rule_has_the_inputs_outputs_and_settings_of_its_stage(workflow, name):
    stage, rule, plan = STAGES[name], workflow.get_rule(name), workflow.globals["PLAN"]
    assert [file.is_directory for file in rule.output] == [
        file.name.endswith(".zarr") for file in stage.outputs
    ]
    takes_slabs = workflow.globals["requested_slabs"] in rule.input
    assert takes_slabs == ("sharing" in signature(stage.load()).parameters)

    steps = [
        step for each in EXPERIMENTS for step in plan.result(each).steps if step.stage is stage
    ]
    assert steps, "add an experiment with this stage to CONFIG"
    for step in steps:
        wildcards = {"system": step.system, "key": step.key}
        (inputs, *_), (outputs, _) = rule.expand_input(wildcards), rule.expand_output(wildcards)
        assert list(outputs) == [paths.step_file(step, file) for file in stage.outputs]
        assert list(rule.expand_log(wildcards)) == [f"{paths.step_folder(step)}/logs/{name}.log"]
        assert dict(inputs.items()) == {k: paths.step_file(*v) for k, v in step.inputs.items()}
        assert set(rule.params.keys()) == {"step", *step.settings}
