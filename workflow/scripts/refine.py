from job import run

from kamcore.solver.refinement import refine
from kamcore.torus.frequency import Frequency


def refine_level(torus, frequency, target, memory, restart, history=None):
    omega = Frequency.from_json(frequency["frequency"])
    torus, record = refine(torus, omega, target, memory, restart)
    return torus, {"levels": [*(history["levels"] if history else []), record]}


run(snakemake, refine_level)
