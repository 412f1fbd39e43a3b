from job import run

from kamcore.stages.repeat import repeat_paper

run(snakemake, repeat_paper)
