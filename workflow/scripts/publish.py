from pathlib import Path

from startup import running

from kamcore.running.results import publish

with running(snakemake) as job:
    for source, copy in zip(snakemake.input, job.outputs, strict=True):
        publish(Path(source), copy)
