from job import run

from kamcore.stages.refining import refine

run(snakemake, refine)
