from job import run

from kamcore.running.sweep import tabulate_sweep

run(snakemake, tabulate_sweep)
