from job import run_share

from kamcore.stages.shares import compute_slabs

run_share(snakemake, compute_slabs)
