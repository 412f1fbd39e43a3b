import pytest

from kamcore.solver.decisions import Progress, Step


@pytest.mark.parametrize(
    ("first", "error", "diverged"), [(1e-5, 1e-2, False), (1e-2, 0.4, True), (0.5, 0.4, False)]
)
def test_a_first_step_may_lose_unless_its_error_grows_to_the_size_of_the_field(
    first, error, diverged
):
    history = (Step(error=first, grid=(8, 8), action="correct"),)
    assert Progress(error, history, 1e-11, 1, rough=True, refining=False).has_diverged == diverged
