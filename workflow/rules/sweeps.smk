# Many systems at once. kamcore/running/sweep_members.py explains how they are divided among jobs.


rule compute_members:
    """Every stage for some members of a sweep, in one process. It keeps their rows, not their tori."""
    output:
        temp(paths.BATCH_DONE),
    wildcard_constraints:
        part="[0-9]+",
        parts="[0-9]+",
    params:
        tasks=batch_tasks,
    threads: lambda wildcards: max(1, RUN.cores // int(wildcards.parts))
    resources:
        mem_mb=allowed_mb(8000),
        runtime=360,
    log:
        f"{paths.BATCH_FOLDER}/logs/compute_members.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/compute_members.py"


rule tabulate_sweep:
    """One row for each member of a sweep: its torus, or why it has none."""
    input:
        waiting_batches,
    output:
        record="results/{sweep}/sweep.json",
        table="results/{sweep}/sweep.csv",
    params:
        sweep=lambda wildcards: PLAN.sweeps[wildcards.sweep].sweep.model_dump(mode="json"),
        members=lambda wildcards: PLAN.result(wildcards.sweep).rows,
        requested=lambda wildcards: PLAN.result(wildcards.sweep).requested,
        provenance=lambda wildcards: PLAN.result(wildcards.sweep).provenance,
    localrule: True
    log:
        "results/{sweep}/logs/tabulate_sweep.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/tabulate_sweep.py"
