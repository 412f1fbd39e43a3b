from job import run

from kamcore.running.jobs import costs

run(snakemake, lambda folders: {"jobs": costs(folders)})
