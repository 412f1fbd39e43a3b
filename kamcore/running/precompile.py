"""Compile the kernels of a first run beside its early stages, which leave a core idle.

Each stage would otherwise stop to compile its own. Nothing depends on this, since a stage still
compiles whatever is not ready.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Collection

from kamcore.config.loading import read_experiment
from kamcore.memory import memory_limit
from kamcore.pipeline.runner import Runner
from kamcore.pipeline.stages import CERTIFICATE, STABILITY, STAGES, TORUS
from kamcore.pipeline.steps import last_writers, plan_steps

TINY_SYSTEM = {
    "source": "hamiltonian",
    "function": "kamcore.models.rotors:hamiltonian",
    "parameters": {"epsilon": "0.001"},
    "omega": ["1", "sqrt(2)"],
}


def start(rules: Collection[str]) -> None:
    """Start compiling for a run with jobs of these rules, in a process that ends with the run."""
    if "continue_mu" not in rules:  # then the kernels are needed at once
        return
    certificates = {CERTIFICATE, STABILITY}
    proving = [rule for rule in STAGES if rule in rules and certificates & {*STAGES[rule].outputs}]
    command, silent = [sys.executable, "-P", "-m", __name__, *proving], subprocess.DEVNULL
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    process = subprocess.Popen(command, env=environment, stdin=silent, stdout=silent, stderr=silent)
    atexit.register(process.wait)
    atexit.register(process.kill)


def compile_kernels(with_proof: bool) -> bool:
    """Take a tiny torus through the stages, and return True, unless their kernels are on disk."""
    from kamcore.arithmetic.compiling import is_on_disk
    from kamcore.tapes import in_affine, in_limbs

    if is_on_disk((in_affine if with_proof else in_limbs)._interpret):
        return False
    experiment = read_experiment({"system": TINY_SYSTEM, "tolerance": 1e-20, "proof": with_proof})
    last = last_writers(plan_steps(experiment, {}))[CERTIFICATE if with_proof else TORUS]
    Runner(memory_limit()).run_all(last.lineage)
    return True


if __name__ == "__main__":
    compile_kernels(with_proof=len(sys.argv) > 1)
