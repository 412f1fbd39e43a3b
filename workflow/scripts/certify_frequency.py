from job import run

from kamcore.proof.diophantine import certify_frequency


def certify(torus):
    frequency, certificate = certify_frequency(torus.frequency)
    return {"frequency": frequency.to_json(), **certificate}


run(snakemake, certify)
