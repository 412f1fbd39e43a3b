from job import run

from kamcore.stages.checking import cross_check

run(snakemake, cross_check)
