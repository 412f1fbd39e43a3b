from job import run

from kamcore.checks.check_settings import CheckSettings
from kamcore.checks.verdicts import check_constants

run(snakemake, lambda norms, check: check_constants(norms, CheckSettings(**check)))
