# From the parameters to the torus. Each stage's rule follows its entry in
# kamcore/pipeline/stages.py, and kamcore/running/paths.py explains the folders.


rule extract_parameters:
    """The masses, frequencies and angular momentum: as typed, or measured on an orbit."""
    output:
        parameters=file_of("extract_parameters", "parameters.json"),
        orbit=directory(file_of("extract_parameters", "orbit.zarr")),
    params:
        step=job_params,
        system=setting("system"),
    resources:
        mem_mb=2000,
        runtime=30,
    log:
        log_of("extract_parameters"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule estimate_g0:
    """The secant method for the mean angular momentum at which the counterterm vanishes."""
    input:
        parameters=earlier("parameters.json"),
    output:
        g0=file_of("estimate_g0", "g0.json"),
    params:
        step=job_params,
    resources:
        mem_mb=2000,
        runtime=60,
    log:
        log_of("estimate_g0"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule continue_mu:
    """Translated tori from mu = 0 to the real masses, or else a fit to the orbit; in float64."""
    input:
        parameters=earlier("parameters.json"),
        g0=earlier("g0.json"),
        orbit=earlier("orbit.zarr"),
    output:
        torus=directory(file_of("continue_mu", "first.zarr")),
        continuation=file_of("continue_mu", "continuation.json"),
    params:
        step=job_params,
    threads: RUN.cores
    resources:
        mem_mb=allowed_mb(8000),  # its grid is not known beforehand
        runtime=120,
    log:
        log_of("continue_mu"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule refine:
    """Newton's method for the invariant torus, from one level of precision to the next."""
    input:
        requested_slabs,
        unpack(step_inputs),
    output:
        torus=directory(file_of("refine", "torus.zarr")),
        refinement=file_of("refine", "refinement.json"),
    params:
        step=job_params,
        target=setting("target"),
        is_default=setting("is_default"),
    threads: RUN.cores
    resources:
        mem_mb=estimated_mb(refinement_bytes),
        runtime=120,
    log:
        log_of("refine"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule compute_slabs:
    """The invariance error on part of a large grid, which `refine` or a proof waits for."""
    output:
        f"{{restart}}/{RANGE_FILE}",
    wildcard_constraints:
        restart=f"{paths.STAGES_FOLDER}/[^/]+/[^/]+/restart/[^/]+",
    threads: RUN.cores
    resources:
        mem_mb=slabs_mb,
        runtime=slabs_minutes,
    log:
        f"{{restart}}/{Path(RANGE_FILE).parent}/logs/compute_slabs.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/compute_slabs.py"
