import pytest

from kamcore.checks.check_settings import CheckSettings
from kamcore.checks.decay import fit_decay
from kamcore.checks.norms import measure_norms
from kamcore.checks.verdicts import check_constants
from kamcore.stages import first_torus
from kamcore.stages.checking import cross_check
from kamcore.stages.refining import certify_frequency, refine
from kamcore.stages.repeat import repeat_paper

COSTS = [{"rule": "refine", "detail": "1e-24", "seconds": 2.5, "peak_bytes": 3e8, "threads": 2}]


def finish(parameters, torus, g0, continuation, tolerance):
    """The final torus and the records that the workflow's later stages make of it."""
    frequency = certify_frequency(torus)
    torus, refinement = refine(torus, frequency, tolerance)
    norms = measure_norms(torus)
    records = {
        "parameters": parameters,
        "g0": g0,
        "continuation": continuation,
        "frequency": frequency,
        "refinement": refinement,
        "decay": fit_decay(torus),
        "cross_check": cross_check(torus, parameters),
    }
    return torus, {name: record.to_json() for name, record in records.items()} | {
        "norms": norms.to_json(),
        "verdicts": check_constants(norms, CheckSettings(rho=0.04)).to_json(),
        "costs": {"jobs": COSTS},
    }


@pytest.fixture(scope="session")
def paper_run(paper_parameters, paper_solution):
    torus, records = finish(paper_parameters, *paper_solution, 1e-22)
    return torus, records | {"paper": repeat_paper(paper_parameters).to_json()}


@pytest.fixture(scope="session")
def rotors_run(solve_rotors):
    parameters, torus, route = solve_rotors("0.01")
    return finish(parameters, torus, first_torus.estimate_g0(parameters), route, 1e-22)
