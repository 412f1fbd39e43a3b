from job import running

from kamcore.running.working import compute_members

with running(snakemake) as job:
    job.call(compute_members, threads=snakemake.threads)
    job.outputs[0].touch()
