"""No result outlives its inputs, and none is thrown away for nothing."""

import hashlib
import json
import os
import re
import shutil
import sys
import time

from kamcore.pipeline import steps

CHECKS = {"certify_frequency", "fit_decay", "measure_norms", "check_constants", "cross_check"}
SOLVER = {"extract_parameters", "estimate_g0", "continue_mu", "refine"}
EVERYTHING = {*SOLVER, *CHECKS, "summarize"}


def left(folder, name="small"):
    return {path.name for path in (folder.path / "results" / name).iterdir()} - {"logs"}


def test_the_result_records_its_settings_and_the_checksum_of_its_input(first_run):
    folder, _ = first_run
    (model,) = folder.path.glob("*.py")
    first, *later = folder.read("small/summary.json")["provenance"]["steps"]
    tape = json.dumps(folder.read("small/parameters.json")["tape"]).encode()
    assert first["sha256"] == {f"{model.name}:hamiltonian": hashlib.sha256(tape).hexdigest()}
    assert first["settings"]["system"]["parameters"] == {"epsilon": "0.0100000000000000000000001"}
    assert 1e-30 in [step["settings"].get("target") for step in later]
    assert (
        folder.read("small/torus.zarr/zarr.json")["attributes"]["provenance"]["steps"][0] == first
    )


def test_nothing_runs_after_a_copy_a_touch_and_a_reinstall(finished, installed):
    files = [*finished.path.glob("*.py"), *finished.path.glob("results/**/*")]
    for age, path in enumerate(reversed(files)):  # the input is the newest, the outputs are old
        os.utime(path, (1e9 + age, 1e9 + age))
    os.utime(files[0], (time.time() + 3600,) * 2)
    dates = {path: path.stat().st_mtime_ns for path in files}
    command = [sys.executable, "-m", "kamcore", "run"]
    output = finished.call(command, env=os.environ | {"PYTHONPATH": str(installed)})
    assert output.startswith("\nsmall: ") and output.endswith("results/small/report.html\n")
    shutil.rmtree(finished.path / ".snakemake")
    assert "Nothing to be done" in finished.run("results/small/torus.zarr", "all")
    assert dates == {path: path.stat().st_mtime_ns for path in files}


def test_touch_leaves_the_results(finished):
    finished.run("--touch", "--forceall")
    assert finished.read("small/summary.json")["error"] <= 1e-30


def test_a_changed_setting_is_seen_without_snakemakes_records(finished):
    shutil.rmtree(finished.path / ".snakemake")
    finished.edit("kamcore.yaml", "0.0100000000000000000000001", "0.02")
    assert set(finished.plan()) == EVERYTHING
    finished.run("results/small/parameters.json")
    assert finished.read("small/parameters.json")["mu"] == "0.02"
    assert left(finished) == {"parameters.json"}


def test_an_edited_model_reruns_one_experiment_after_another_has_failed_on_it(finished):
    other = "  other: {extends: small, system: {perturbation: absent}}\n  unused:"
    finished.edit("kamcore.yaml", "  unused:", other)
    finished.edit("*.py", "cos(q[0]) +", "2 * cos(q[0]) +")
    finished.run("results/other/summary.json", fails=True)
    assert set(finished.plan()) == EVERYTHING


def test_a_helper_module_counts_only_by_what_it_does_to_the_hamiltonian(finished):
    finished.edit("*.py", "from numpy", "from helper import K\nfrom numpy")
    finished.edit("*.py", "cos(q[0]) +", "K * cos(q[0]) +")
    (finished.path / "helper.py").write_text("K = 1")
    assert not SOLVER & set(finished.plan())
    (finished.path / "helper.py").write_text("K = 2")
    assert set(finished.plan()) == EVERYTHING


def test_a_broken_model_leaves_no_result_and_putting_it_back_costs_only_the_report(finished):
    finished.edit("*.py", "cos(q[0]) +", "q[0] +")
    assert re.search("\nError: .*(even|periodic|reversible)", finished.run(fails=True))
    assert not left(finished)
    finished.edit("*.py", "(q[0] +", "(cos(q[0]) +")
    assert finished.plan() == {"summarize": 1}


def test_a_model_that_changes_while_it_is_read_gives_no_result(empty):
    empty.edit("*.py", "from numpy", "import time\nfrom numpy")
    empty.edit("*.py", "cos(q[0]) +", "time.time_ns() * cos(q[0]) +")
    assert "changed during the run" in empty.run(fails=True)
    assert not list(empty.path.glob("results/**/parameters.json"))


def test_a_changed_check_reruns_only_the_check_and_the_report(finished):
    change = "--config", "experiments={small: {check: {rho: 0.0625}}}"
    assert finished.plan(*change) == {"check_constants": 1, "summarize": 1}
    finished.run("results/small/verdicts.json", "results/small/costs.json", *change)
    assert finished.read("small/verdicts.json")["strip"]["rho"] == 0.0625
    assert finished.read("small/costs.json")["jobs"]
    assert finished.plan() == {"summarize": 1}


def test_a_release_reruns_the_stage_whose_revision_it_raises(finished, monkeypatch):
    raised = {"revision": steps.revision("measure_norms") + 1}
    monkeypatch.setitem(steps.REVISIONS, "measure_norms", raised)
    plan = finished.plan()
    assert set(plan) == {"measure_norms", "check_constants", "summarize"}


def test_forcerun_reaches_what_follows_and_the_copying_rules_keep_their_names(finished):
    assert set(finished.plan("--forcerun", "refine")) == {"refine", *CHECKS, "summarize"}
    assert finished.plan("--forcerun", "publish") == {"summarize": 1}
    files = [f"results/small/{name}" for name in ("g0.json", "torus.zarr", "costs.json")]
    rules = ["publish", "publish_torus", "tally_costs"]
    assert set(finished.plan(*files, "--forcerun", *rules)) == set(rules)


def test_a_later_experiment_that_shares_the_steps_reruns_none(finished):
    finished.edit("kamcore.yaml", "  unused:", "  twin: {extends: small}\n  unused:")
    assert finished.plan("results/twin/summary.json", "all") == {"summarize": 1}


def test_either_half_of_the_results_is_enough(finished):
    stages, aside = finished.path / "results/_stages", finished.path / "aside"
    stages.rename(aside)
    assert finished.plan() == {}
    aside.rename(stages)
    shutil.rmtree(finished.path / "results/small/torus.zarr")
    assert finished.plan() == {"summarize": 1}


def test_results_of_version_0_1_say_nothing_of_their_inputs_and_are_made_again(finished):
    summary = finished.read("small/summary.json")
    del summary["provenance"]
    (finished.path / "results/small/summary.json").write_text(json.dumps(summary))
    (system,) = finished.path.glob("results/_stages/*")
    for step in list(system.iterdir()):  # it kept the first stages' files in the system's folder
        shutil.copytree(step, system, dirs_exist_ok=True)
        shutil.rmtree(step)
    assert set(finished.plan()) == EVERYTHING
    assert "results/small/report.html" in finished.kamcore("show", "results/small")
