from job import run

from kamcore.stages.proving import refine_and_prove

run(snakemake, refine_and_prove)
