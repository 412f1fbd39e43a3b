from job import run

from kamcore.checks.cross_check import cross_check

run(snakemake, cross_check)
