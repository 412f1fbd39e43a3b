from job import run

from kamcore.checks.check_settings import CheckSettings
from kamcore.checks.norms import MeasuredNorms
from kamcore.checks.verdicts import check_constants


def judge(norms: MeasuredNorms, check):
    return check_constants(norms, CheckSettings(**check))


run(snakemake, judge)
