# From the parameters to the torus. kamcore/running/layout.py explains the folders.


rule extract_parameters:
    """The masses, frequencies and angular momentum: as typed, or measured on an orbit."""
    input:
        user_files,
    output:
        parameters=f"{SYSTEM}/parameters.json",
    params:
        system=settings("system"),
        checksums=checksums,
    resources:
        mem_mb=jobs.BASE_MB,
        runtime=30,
    log:
        f"{SYSTEM}/logs/extract_parameters.log",
    benchmark:
        f"{SYSTEM}/logs/extract_parameters.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/extract_parameters.py"


rule estimate_g0:
    """The secant method for the mean angular momentum at which the counterterm vanishes."""
    input:
        parameters=f"{SYSTEM}/parameters.json",
    output:
        g0=f"{SYSTEM}/g0.json",
    resources:
        mem_mb=2000,
        runtime=60,
    log:
        f"{SYSTEM}/logs/estimate_g0.log",
    benchmark:
        f"{SYSTEM}/logs/estimate_g0.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/estimate_g0.py"


rule continue_mu:
    """Translated tori from mu = 0 to the real masses, or else a fit to the orbit; in float64."""
    input:
        parameters=f"{SYSTEM}/parameters.json",
        g0=f"{SYSTEM}/g0.json",
    output:
        torus=directory(f"{SYSTEM}/first.zarr"),
        continuation=f"{SYSTEM}/continuation.json",
    resources:
        mem_mb=4000,
        runtime=120,
    log:
        f"{SYSTEM}/logs/continue_mu.log",
    benchmark:
        f"{SYSTEM}/logs/continue_mu.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/continue_mu.py"


rule certify_frequency:
    """An exact Diophantine vector next to the frequency, with proven gamma and tau."""
    input:
        torus=f"{SYSTEM}/first.zarr",
    output:
        frequency=f"{SYSTEM}/frequency.json",
    resources:
        mem_mb=jobs.BASE_MB,
        runtime=10,
    log:
        f"{SYSTEM}/logs/certify_frequency.log",
    benchmark:
        f"{SYSTEM}/logs/certify_frequency.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/certify_frequency.py"


rule refine:
    """Newton's method for the invariant torus, from one level of precision to the next."""
    input:
        unpack(previous_level),
        frequency=f"{SYSTEM}/frequency.json",
    output:
        torus=directory(f"{LEVEL}/torus.zarr"),
        refinement=f"{LEVEL}/refinement.json",
    params:
        target=target,
    threads: ALL_CORES
    resources:
        mem_mb=declared_mb(refinement_bytes),
        runtime=120,
    log:
        f"{LEVEL}/logs/refine.log",
    benchmark:
        f"{LEVEL}/logs/refine.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/refine.py"
