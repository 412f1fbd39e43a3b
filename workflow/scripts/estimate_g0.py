from job import run

from kamcore.stages.first_torus import estimate_g0

run(snakemake, estimate_g0)
