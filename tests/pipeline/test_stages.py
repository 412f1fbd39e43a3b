"""The table of stages, the steps that follow from it, and their runner."""

import weakref
from inspect import Parameter, signature
from pathlib import Path

import pytest

from kamcore.config import loading
from kamcore.pipeline import steps
from kamcore.pipeline.runner import Runner
from kamcore.pipeline.stage_files import StageFile
from kamcore.pipeline.stages import FIRST_TORUS, NORMS, PARAMETERS, STAGES, TORUS, Stage

DEFAULTS = loading.read(Path(__file__).parents[2] / "config" / "config.yaml")
CHECKS = {"certify_frequency", "fit_decay", "measure_norms", "check_constants", "cross_check"}


def plan(in_sweep=False, **settings):
    experiments = loading.parse([DEFAULTS, {"experiments": {"mine": settings}}]).experiments
    return steps.plan_steps(experiments["mine"], {}, in_sweep)


def keys(**settings):
    return {step.key: step.stage.name for step in plan(**settings)}


def new_rules(before, after):
    return {rule for key, rule in after.items() if key not in before}


def test_each_function_takes_what_the_table_gives_it():
    planned = [
        *plan(extends="paper-proof"),
        *plan(proof="true"),
        *plan(extends="spatial-stability"),
    ]
    assert {step.stage.name for step in planned} == set(STAGES)
    for step in planned:
        parameters = signature(step.stage.load()).parameters
        required = {name for name, each in parameters.items() if each.default is Parameter.empty}
        assert required <= {*step.inputs, *step.settings} <= set(parameters)
        offered = {*step.stage.inputs, *step.settings, "memory", "restart", "sharing"}
        options = {name for name, each in parameters.items() if each.kind is Parameter.KEYWORD_ONLY}
        assert set(parameters) - options <= offered


def test_stability_adds_one_step_and_has_the_kam_check_only_on_request():
    plain, stable = keys(extends="ephemeris"), keys(extends="ephemeris", stability="true")
    assert new_rules(plain, stable) == {"prove_stability"}
    assert new_rules(stable, plain) == {"measure_norms", "check_constants"}
    assert not new_rules(keys(extends="ephemeris", stability="true", check={"rho": "auto"}), plain)


def test_a_setting_moves_only_the_steps_that_depend_on_it():
    def changed(**settings):
        return new_rules(keys(extends="paper"), keys(extends="paper", **settings))

    assert changed(check={"rho": "auto"}) == set()
    assert changed(check={"rho": "0.02"}) == {"check_constants"}
    assert changed(proof="true") == {"prove"}
    assert changed(tolerance="1e-50") == {"refine", *CHECKS}
    assert {"extract_parameters", "refine"} < changed(system={"mu": "1.00000000000000000001e-3"})


@pytest.mark.parametrize(
    ("rule", "following"),
    [
        ("continue_mu", {"refine", "prove", *CHECKS}),
        ("measure_norms", {"check_constants"}),
        ("fit_decay", set()),
        ("summarize", None),
    ],
)
def test_a_revision_moves_its_stage_and_what_follows(monkeypatch, rule, following):
    before = keys(extends="paper-proof")
    monkeypatch.setitem(steps.REVISIONS, rule, {"revision": steps.revision(rule) + 1})
    expected = set() if following is None else {rule, *following}
    assert new_rules(before, keys(extends="paper-proof")) == expected


def test_the_proof_decides_the_tolerance_only_where_none_is_given():
    assert "refine_and_prove" not in keys(extends="quick", proof="true").values()
    assert "refine_and_prove" not in keys(tolerance="1e-12", proof="true").values()
    by_rule = {step.stage.name: step for step in plan(proof="true")}
    final = by_rule["refine_and_prove"]
    assert "prove" not in by_rule and [step.settings for step in final.sources] == [
        {"target": 1e-12, "is_default": True}
    ]
    assert all(final in by_rule[check].lineage for check in CHECKS)


def test_a_new_stage_needs_only_its_entry(monkeypatch):
    inputs = {"norms": NORMS, "parameters": PARAMETERS}
    new = Stage("new", "Something new", "mine:new", [StageFile("new.json")], inputs)
    before = keys(extends="paper")
    monkeypatch.setitem(STAGES, "new", new)
    assert new_rules(before, keys(extends="paper")) == {"new"}
    last = plan(in_sweep=True, extends="paper")[-1]
    assert [step.stage.name for step in last.sources] == ["measure_norms", "extract_parameters"]
    assert last.lineage[0].stage.name == "extract_parameters" and last.lineage[-1] is last


def test_the_runner_frees_a_torus_that_no_later_step_reads():
    lineage = steps.last_writers(plan(extends="rotors", tolerance="1e-30"))[TORUS].lineage
    runner, first, is_alive = Runner(10**9), [], []

    def watch(step):
        if step.stage.name == "refine":
            first[:] = first or [weakref.ref(runner.outputs(lineage)[FIRST_TORUS])]
            is_alive.append(first[0]() is not None)

    assert runner.run_all(lineage, watch)[TORUS].error <= 1e-30
    assert is_alive == [True, False]
