import re
from pathlib import Path

import numpy as np
import pytest

from kamcore.torus import store

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def run_example(paper_solution, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store.save(paper_solution[0], "results/quick/torus.zarr")

    def run(page):
        names = {}
        exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[1], names)
        return names

    return run


def test_the_example_of_the_api(run_example):
    names = run_example("docs/api.md")
    jupiter, saturn = names["distance"].T
    assert 4.8 < jupiter.min() < 5 < 5.4 < jupiter.max() < 5.6 < 8.5 < saturn.min()
    assert np.ptp(names["momentum"]) < 1e-13


def test_the_example_of_the_store(run_example, paper_solution):
    names = run_example("docs/store.md")
    np.testing.assert_allclose(names["p"], paper_solution[0].at(names["theta"])[3:], atol=1e-13)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.(?:md|png|svg|py|cff))", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
