import json
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_change_deep_in_a_stage_is_refused_until_its_effect_is_declared(tmp_path):
    for folder in (".ci", "kamcore", "workflow/scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pyc*"))

    def revisions(*options):
        command = [sys.executable, tmp_path / ".ci/revisions.py", *options]
        complaint = subprocess.run(command, capture_output=True, text=True).stderr
        record = json.loads((tmp_path / "kamcore/running/revisions.json").read_text())
        return complaint.partition("\n")[0], {rule: record[rule]["revision"] for rule in record}

    _, before = revisions("--same")
    with (tmp_path / "kamcore/solver/newton.py").open("a") as file:
        file.write("DAMPING = 0.5\n")
    complaint, _ = revisions()
    assert " refine " in complaint and "tabulate_sweep" not in complaint
    assert revisions("--raise", "refine") == ("", before | {"refine": before["refine"] + 1})
    assert revisions()[0] == ""
