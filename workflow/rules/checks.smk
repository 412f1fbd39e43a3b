# The evidence for the torus: its analyticity, the KAM theorem, the proofs and an N-body check.


rule certify_frequency:
    """Proven Diophantine constants gamma and tau for the torus's exact frequency."""
    input:
        first=earlier("first.zarr"),
        torus=earlier("torus.zarr"),
    output:
        frequency=file_of("certify_frequency", "frequency.json"),
    params:
        step=job_params,
    resources:
        mem_mb=mb_for_copies(2000, 6),
        runtime=10,
    log:
        log_of("certify_frequency"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule fit_decay:
    """The exponential decay of the Fourier coefficients."""
    input:
        torus=earlier("torus.zarr"),
    output:
        decay=file_of("fit_decay", "decay.json"),
    params:
        step=job_params,
    threads: RUN.cores
    resources:
        mem_mb=mb_for_copies(4000, 10),
        runtime=30,
    log:
        log_of("fit_decay"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule measure_norms:
    """The norms that the theorem takes, in floating point, on the real torus and on strips."""
    input:
        requested_slabs,
        torus=earlier("torus.zarr"),
    output:
        norms=file_of("measure_norms", "norms.json"),
    params:
        step=job_params,
    threads: RUN.cores
    resources:
        mem_mb=mb_for_copies(6000, 16),
        runtime=60,
    log:
        log_of("measure_norms"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule check_constants:
    """The Iterative Lemma and the theorem, in interval arithmetic, from those norms."""
    input:
        norms=earlier("norms.json"),
    output:
        verdicts=file_of("check_constants", "verdicts.json"),
    params:
        step=job_params,
        settings=setting("settings"),
    resources:
        mem_mb=BASE_MB,
        runtime=10,
    log:
        log_of("check_constants"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule prove:
    """The theorem with every input enclosed: a certificate that `kamcore verify` checks again."""
    input:
        requested_slabs,
        torus=earlier("torus.zarr"),
    output:
        certificate=file_of("prove", "certificate.json"),
    params:
        step=job_params,
        proof=setting("proof"),
    threads: RUN.cores
    resources:
        mem_mb=estimated_mb(proof_bytes),
        runtime=240,
    log:
        log_of("prove"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule refine_and_prove:
    """With no tolerance given: refinement as far as the proof needs, and the certificate."""
    input:
        requested_slabs,
        unpack(step_inputs),
    output:
        torus=directory(file_of("refine_and_prove", "torus.zarr")),
        refinement=file_of("refine_and_prove", "refinement.json"),
        certificate=file_of("refine_and_prove", "certificate.json"),
    params:
        step=job_params,
        proof=setting("proof"),
    threads: RUN.cores
    resources:
        mem_mb=allowed_mb(20000),  # the digits are not known beforehand
        runtime=360,
    log:
        log_of("refine_and_prove"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule prove_stability:
    """Refinement through the exact state as far as the time needs, and the bounds for that time."""
    input:
        requested_slabs,
        torus=earlier("first.zarr"),
        parameters=earlier("parameters.json"),
    output:
        torus=directory(file_of("prove_stability", "stability.zarr")),
        certificate=file_of("prove_stability", "stability.json"),
    params:
        step=job_params,
        stability=setting("stability"),
    threads: RUN.cores
    resources:
        mem_mb=allowed_mb(20000),  # the digits are not known beforehand
        runtime=360,
    log:
        log_of("prove_stability"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"


rule cross_check:
    """The point of the torus nearest to the system's state, followed by an N-body integrator."""
    input:
        torus=earlier("torus.zarr"),
        parameters=earlier("parameters.json"),
    output:
        cross_check=file_of("cross_check", "cross_check.json"),
    params:
        step=job_params,
    resources:
        mem_mb=mb_for_copies(2000, 6),
        runtime=30,
    log:
        log_of("cross_check"),
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/run_step.py"
