# From the shared steps to the folder of each experiment. The first four rules serve a target that
# is a single file: in a whole run, `summarize` makes the copies.


rule publish:
    """Copy a stage's record."""
    input:
        lambda wildcards: published(wildcards.name, f"{wildcards.record}.json"),
    output:
        file="results/{name}/{record}.json",
    wildcard_constraints:
        record="|".join(sorted({Path(name).stem for name in results.COPIES} - {"torus", "stability"})),
    localrule: True
    log:
        "results/{name}/logs/publish_{record}.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/publish.py"


rule publish_torus:
    """Copy the torus of the last level."""
    input:
        lambda wildcards: published(wildcards.name, "torus.zarr"),
    output:
        file=directory("results/{name}/torus.zarr"),
    localrule: True
    log:
        "results/{name}/logs/publish_torus.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/publish.py"


rule publish_stability:
    """Copy the certificate of stability together with its torus, which `kamcore verify` needs."""
    input:
        lambda wildcards: published(wildcards.name, "stability.json"),
        lambda wildcards: published(wildcards.name, "stability.zarr"),
    output:
        "results/{name}/stability.json",
        directory("results/{name}/stability.zarr"),
    localrule: True
    log:
        "results/{name}/logs/publish_stability.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/publish.py"


rule tally_costs:
    """The time and the peak memory of each stage."""
    input:
        lambda wildcards: checked_result(wildcards.name).sources.values(),
    output:
        "results/{name}/costs.json",
    params:
        steps=lambda wildcards: PLAN.result(wildcards.name).provenance["steps"],
    localrule: True
    log:
        "results/{name}/logs/tally_costs.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/tally_costs.py"


if not RUN.is_module:

    rule unknown_experiment:
        """Answer a misspelt name with the names that there are."""
        input:
            refuse_unknown,
        output:
            "results/{unknown}/summary.json",
        wildcard_constraints:
            unknown=f"(?!(?:{EXPERIMENTS}|{SWEEPS})/)[^/]+",
