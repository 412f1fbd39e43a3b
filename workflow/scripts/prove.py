from job import run

from kamcore.proof.proof_settings import ProofSettings
from kamcore.stages.proving import prove_as_given

run(
    snakemake,
    lambda torus, norms, proof, memory: prove_as_given(torus, ProofSettings(**proof), memory),
)
