"""Every `python` block of the docs is run, and every `yaml` block is read as a config.

- To leave out a block that is only a fragment, put the line `<!-- fragment -->` before it.
- A page's Python blocks run in order and share their names. Their folder starts with the tori
  results/quick/torus.zarr, in float64, and results/rotors/torus.zarr. A block whose first line is
  `# NAME.py` is also saved there as that file.
- A YAML block is a whole config, one experiment or one `system`. It may extend an experiment that
  is shipped, or that an earlier block of its page defines.
"""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import rebound

import kamcore
from kamcore.config import loading
from kamcore.config.schema import Config

ROOT = Path(__file__).parents[1]
PAGES = [
    *(ROOT / folder / "README.md" for folder in (".", "config", "results")),
    *sorted(ROOT.glob("docs/*.md")),
]
BLOCK = re.compile(r"(<!-- fragment -->\s*)?^( *)```(\w*)\n(.*?)^\2```", re.M | re.S)


def examples(page, *languages):
    return [
        re.sub(f"(?m)^{indent}", "", text)
        for fragment, indent, language, text in BLOCK.findall(page.read_text("utf-8"))
        if language in languages and not fragment and "\nuse rule " not in text  # a Snakefile
    ]


def pages_with(*languages):
    pages = [page for page in PAGES if examples(page, *languages) or not languages]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


@pytest.fixture(scope="module")
def remembering():
    """The costly calls, which remember their answers, since the pages share their systems."""
    found = {}

    def once(function):
        def call(system, *arguments, **options):
            state = system
            if isinstance(system, rebound.Simulation):
                state = system.G, system.t, [(p.m, p.xyz, p.vxyz) for p in system.particles]
            key = repr((function, state, arguments, options))
            if key not in found:
                found[key] = function(system, *arguments, **options)
            return found[key]

        return call

    return {name: once(getattr(kamcore, name)) for name in ("find_torus", "prove_stability")}


@pytest.fixture
def run_page(paper_solution, rotors_torus, remembering, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name, function in remembering.items():
        monkeypatch.setattr(kamcore, name, function)
    plt.switch_backend("agg")
    paper_solution[0].save("results/quick/torus.zarr")
    rotors_torus.save("results/rotors/torus.zarr")

    def run(page):
        names = {"__name__": "__main__"}
        for text in examples(page, "python", "py"):
            if file := re.match(r"# (\w+\.py)\b", text):
                Path(file[1]).write_text(text, "utf-8")
            exec(compile(text, f"an example of {page.name}", "exec"), names)
        return names

    yield run
    plt.close("all")


def check_the_store(names):
    torus = kamcore.load("results/quick/torus.zarr")
    np.testing.assert_allclose(names["p"], torus.at(names["theta"])[3:], atol=1e-13)


def check_the_how_to(names):
    assert names["gap"] < 1e-6 and names["proof"].holds
    jupiter, saturn = names["distance"].T
    assert 4.8 < jupiter.min() < 5 < 5.4 < jupiter.max() < 5.6 < 8.5 < saturn.min()


def check_the_stability(names):
    proof = names["proof"]
    assert proof.holds and proof.bounds.separation[0] > 1.93
    assert np.all(proof.bounds.e[:, 1] < [0.064, 0.042])  # as in the sentence for a paper


CHECKS = {"store": check_the_store, "python": check_the_how_to, "stability": check_the_stability}


@pages_with("python", "py")
def test_the_python_examples_run(page, run_page):
    names = run_page(page)
    if check := CHECKS.get(page.stem):
        check(names)


@pages_with("yaml", "yml")
def test_the_config_examples_are_valid(page, tmp_path):
    defaults, earlier = loading.read(ROOT / "config" / "config.yaml"), {}
    for text in examples(page, "yaml", "yml"):
        (tmp_path / "example.yaml").write_text(text, "utf-8")
        tree = loading.read(tmp_path / "example.yaml")
        if "source" in tree:
            tree = {"system": tree}
        if not tree.keys() & Config.model_fields.keys():
            tree = {"experiments": {"example": tree}}
        earlier |= tree.get("experiments", {})
        config = loading.parse([defaults, tree | {"experiments": earlier}])
        assert earlier.keys() <= config.experiments.keys()


@pages_with()
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)[)#]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_site_builds_with_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_reference_names_the_whole_api():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [
        name for name in kamcore.__all__ if not re.search(rf"`(kamcore\.)?{name}\b", text)
    ] == []
