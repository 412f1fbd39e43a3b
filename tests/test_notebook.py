import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "examples" / "two_planets.ipynb"
CHECKS = """
assert np.ptp(from_rebound, axis=0).min() > 0.02
assert abs(from_torus - from_rebound).max() < 5e-4
np.testing.assert_allclose(bounds.e.T, [from_rebound.min(0), from_rebound.max(0)], atol=2e-3)
"""


def test_the_notebook_runs_and_agrees_with_rebound(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    lines = "".join(out.text for out in outputs if out.get("name") == "stderr").splitlines()
    assert lines and all(re.match(r" *\d+:\d\d  ", line) for line in lines)  # progress, no warning


@pytest.mark.slow
def test_the_notebook_of_kepler_16_gives_a_published_transit(tmp_path, monkeypatch):
    """The proof's cell is left out. Doyle predicted the transit of 28 June 2012 for this day."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(NOTEBOOK.with_name("kepler_16.ipynb"), as_version=4)
    check = "assert abs(times - 2456107.2336).min() < 0.02"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, skip_cells_with_tag="slow", resources=resources).execute()
