from pathlib import Path

from job import run

from kamcore.running.jobs import publish

run(snakemake, lambda output: publish(Path(snakemake.input[0]), output["file"]))
