from functools import partial

from job import run

from kamcore.reports.sweep_report import report_sweep

run(snakemake, partial(report_sweep, snakemake.wildcards.sweep))
