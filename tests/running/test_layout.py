from pathlib import Path

from kamcore.running import layout, reading

DEFAULTS = reading.read(Path(__file__).parents[2] / "config" / "config.yaml")


def changed(**settings):
    """The files that an heir of `paper` does not share with it."""
    mine = {"experiments": {"mine": {"extends": "paper", **settings}}}
    experiments = reading.parse([DEFAULTS, mine]).experiments
    paper, heir = (layout.stage_files(experiments[name]) for name in ("paper", "mine"))
    return {name for name, path in heir.items() if path != paper.get(name)}


def test_a_setting_moves_only_the_files_that_depend_on_it():
    assert changed(check={"rho": "auto"}) == set()
    assert changed(check={"rho": "0.02"}) == {"verdicts.json"}
    assert changed(proof="true") == {"certificate.json"}
    assert "torus.zarr" in changed(tolerance="1e-50")
    assert "continuation.json" not in changed(tolerance="1e-50")
    assert {"parameters.json", "torus.zarr"} < changed(system={"mu": "1.00000000000000000001e-3"})


def test_quick_is_the_first_level_of_paper():
    experiments = reading.parse([DEFAULTS]).experiments
    folder = layout.stage_files(experiments["quick"])["torus.zarr"].rpartition("/")[0]
    assert layout.users(experiments)[folder] == ["paper", "quick", "paper-proof"]
