import csv
import re

from hypothesis import given
from hypothesis import strategies as st

from kamcore.errors import NoTorus
from kamcore.running import jobs
from kamcore.running.sweep import tabulate_sweep


@given(st.text("=+-@,;\"'\t\r\n aé1", max_size=12))
def test_no_text_becomes_a_formula(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("sweep")
    jobs.write_failure(NoTorus(text, "resonance"), folder / "refinement.json")
    member = {"value": "-1.5e-3", "files": {"refinement": folder / "refinement.json"}}
    record = tabulate_sweep("system.mu", {"scan@1": member}, {"table": folder / "sweep.csv"})
    assert record["rows"][0]["reason"] == text
    for delimiter in ",;":
        with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
            _, row = csv.reader(file, delimiter=delimiter)
        assert not [cell for cell in row if re.match(r"\s*[-=+@].*[^-\d.e]", cell)]
        assert delimiter == ";" or row[:3] == ["scan@1", "-1.5e-3", "resonance"]
