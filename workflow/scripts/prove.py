from job import run

from kamcore.proof.proof_settings import ProofSettings
from kamcore.proof.search import prove

run(
    snakemake,
    lambda torus, norms, proof, memory: prove(torus, ProofSettings(**proof), memory, norms),
)
