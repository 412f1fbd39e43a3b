from job import run

from kamcore.stages.parameters import extract_parameters

run(snakemake, extract_parameters)
