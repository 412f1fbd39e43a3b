from job import run

from kamcore.stages.first_torus import continue_mu

run(snakemake, continue_mu)
