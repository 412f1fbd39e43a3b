import pytest

from kamcore.checks.check_settings import CheckSettings
from kamcore.checks.cross_check import cross_check
from kamcore.checks.decay import fit_decay
from kamcore.checks.norms import measure_norms
from kamcore.checks.verdicts import check_constants
from kamcore.proof.diophantine import certify_frequency
from kamcore.solver.refinement import refine
from kamcore.sources.system_settings import ExplicitSettings, HamiltonianSettings
from kamcore.stages import first_torus
from kamcore.stages.parameters import extract_parameters
from kamcore.stages.repeat import repeat_paper

COSTS = [{"rule": "refine", "detail": "1e-24", "seconds": 2.5, "peak_bytes": 3e8, "threads": 2}]


def finish(parameters, torus, g0, continuation, tolerance):
    """The final torus and the records that the workflow's later stages make of it."""
    omega, frequency = certify_frequency(torus.frequency)
    torus, level = refine(torus, omega, tolerance)
    norms = measure_norms(torus)
    return torus, {
        "parameters": parameters,
        "g0": g0,
        "continuation": continuation,
        "frequency": frequency,
        "refinement": {"levels": [level]},
        "decay": fit_decay(torus),
        "norms": norms,
        "verdicts": check_constants(norms, CheckSettings(rho=0.04)),
        "cross_check": cross_check(torus, parameters),
        "costs": {"jobs": COSTS},
    }


@pytest.fixture(scope="session")
def paper_run(paper_parameters, paper_solution):
    typed = {key: value for key, value in paper_parameters.items() if key != "model"}
    settings = ExplicitSettings(source="explicit", names=["Jupiter", "Saturn"], **typed)
    parameters = extract_parameters(settings)
    torus, records = finish(parameters, *paper_solution, 1e-22)
    return torus, records | {"paper": repeat_paper(parameters)}


@pytest.fixture(scope="session")
def rotors_run():
    settings = HamiltonianSettings(
        source="hamiltonian",
        function="kamcore.models.rotors:hamiltonian",
        parameters={"epsilon": "0.01"},
        omega=["1", "(1 + sqrt(5)) / 2"],
    )
    parameters = extract_parameters(settings)
    g0 = first_torus.estimate_g0(parameters)
    torus, continuation = first_torus.continue_mu(parameters, g0)
    return finish(parameters, torus, g0, continuation, 1e-22)
