from job import running

from kamcore.running.tabulating import tabulate_sweep

with running(snakemake) as job:
    job.write(job.call(tabulate_sweep))
