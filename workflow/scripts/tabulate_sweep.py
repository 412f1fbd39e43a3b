from job import running

from kamcore.running.sweep import tabulate_sweep

with running(snakemake) as job:
    job.write(job.call(tabulate_sweep))
