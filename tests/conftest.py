from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside reference files, which the project does not carry."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside reference data are absent")
    return folder


@pytest.fixture(scope="session")
def paper_parameters():
    """The inputs of Figueras and Haro 2025, section 4."""
    return {
        "model": "planets",
        "mu": "1e-3",
        "masses": ["0.9546", "0.2856"],
        "total_angular_momentum": "3.05839852910896096675",
        "omega": ["8.39549288702546301204e-2", "3.38240117059304358259e-2", "-1.85007988077595e-5"],
    }


@pytest.fixture(scope="session")
def paper_solution(paper_parameters):
    """The paper's torus in float64, with the records of `estimate_g0` and `continue_mu`."""
    from kamcore.stages import first_torus

    g0 = first_torus.estimate_g0(paper_parameters)
    torus, record = first_torus.continue_mu(paper_parameters, g0)
    return torus, g0, record


@pytest.fixture(scope="session")
def rotors_parameters():
    """The parameters of the coupled rotors, as a function of epsilon."""
    from kamcore.models import Custom

    def parameters(epsilon, omega=("1", "(1+sqrt(5))/2")):
        model = Custom.from_function(
            "kamcore.models.rotors:hamiltonian", 2, {"epsilon": Fraction(epsilon)}, "epsilon"
        )
        return {**model.to_json(), "omega": list(omega)}

    return parameters


@pytest.fixture(scope="session")
def rotors_torus(rotors_parameters):
    """The rotors' torus at epsilon = 0.01, in float64."""
    from kamcore.stages import first_torus

    return first_torus.continue_mu(rotors_parameters("0.01"), {"means": []})[0]
