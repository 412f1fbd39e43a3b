from job import run

from kamcore.stages.refining import certify_frequency

run(snakemake, certify_frequency)
