from benchmarks import steps
from kamcore import parallel


def test_the_timed_step_is_a_correction_on_the_given_grid(paper_solution, monkeypatch):
    monkeypatch.setattr(steps, "REPEATS", 1)
    with parallel.threads():
        (row,) = steps._steps(steps._filled(paper_solution[0], (24, 32, 40)), (1,))
    assert (row["grid"], row["threads"]) == ((24, 32, 40), 1)
