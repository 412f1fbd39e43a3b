import pytest

from kamcore.config import loading
from kamcore.errors import NoTorus
from kamcore.pipeline.runner import Runner
from kamcore.pipeline.stages import STAGES
from kamcore.running.sweep_job import compute_member


def compute(runner, folder, **settings):
    member = loading.read_experiment({"check": {"verdicts": []}} | settings)
    return compute_member(member, {}, runner, folder)


def replace_stage(monkeypatch, name, function):
    monkeypatch.setattr(STAGES[name].function.replace(":", "."), function)


@pytest.fixture
def solved(paper_parameters, paper_solution, monkeypatch):
    """The paper's system, whose first stages are taken from the fixtures. They can run once."""
    torus, g0, route = paper_solution
    first = [(torus, route.model_copy(update={"steered": False}))]
    replace_stage(monkeypatch, "estimate_g0", lambda parameters: g0)
    replace_stage(monkeypatch, "continue_mu", lambda parameters: first.pop())
    keys = "source", "names", "mu", "masses", "omega", "total_angular_momentum"
    return {key: getattr(paper_parameters, key) for key in keys}


def test_a_torus_near_the_state_is_an_outcome_and_outlives_a_failed_check(
    solved, tmp_path, monkeypatch
):
    runner = Runner(memory=4 * 10**9)

    def refuse(torus):
        raise NoTorus("It does not fit.", "memory")

    replace_stage(monkeypatch, "fit_decay", refuse)
    for tolerance in 1e-8, 1e-9:  # which share their first torus
        result = compute(runner, tmp_path, system=solved, tolerance=tolerance)
        assert result.outcome == "nearby" and result.error <= tolerance
    assert result.strip_width is None and result.reason.endswith("It does not fit.")
    least, greatest = result.bounds["a_au.Saturn"]
    assert 9.5 < least < 9.565 < greatest < 9.65  # Kepler's third law gives the middle one


def test_a_system_with_no_torus_keeps_its_warnings(tmp_path, monkeypatch):
    def refuse(system: dict):
        raise NoTorus("The orbits cross.", "crossing")

    replace_stage(monkeypatch, "extract_parameters", refuse)
    b = {"mass": "1 Mjup", "period": "100 d", "eccentricity": "0.1"}
    planets = {"b": b, "c": b | {"period": "130 d", "eccentricity": "0.6"}}
    result = compute(
        Runner(10**9),
        tmp_path,
        system={"source": "elements", "planets": planets, "missing": "zero"},
    )
    assert result.outcome == "crossing" and "0 stands for" in " ".join(result.warnings)


def test_a_member_whose_stability_cannot_be_proved_has_no_time_and_a_reason(tmp_path, monkeypatch):
    def refuse(system: dict):
        raise NoTorus("The orbits cross.", "crossing")

    replace_stage(monkeypatch, "extract_parameters", refuse)
    two, three = (
        compute(Runner(10**9), tmp_path, system={"source": "spk", "bodies": bodies}, stability=True)
        for bodies in (["Jupiter", "Saturn"], ["Jupiter", "Saturn", "Uranus"])
    )
    assert (two.stability, two.proved_orbits, two.reason) == (False, 0, "The orbits cross.")
    assert three.outcome == "input" and "this system has 3" in three.reason
