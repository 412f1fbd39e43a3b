from job import run
from pydantic import TypeAdapter

from kamcore.sources.system_settings import SystemSettings
from kamcore.stages.parameters import extract_parameters


def extract(system, checksums):
    return extract_parameters(TypeAdapter(SystemSettings).validate_python(system))


run(snakemake, extract)
