# What people read: the summary, the figures and the page.


report: "../report/workflow.rst"


rule repeat_paper:
    """The counterterm at the paper's own values of Ghat_0, to compare with those it prints."""
    input:
        parameters=f"{SYSTEM}/parameters.json",
    output:
        paper=f"{SYSTEM}/paper.json",
    resources:
        mem_mb=2000,
        runtime=20,
    log:
        f"{SYSTEM}/logs/repeat_paper.log",
    benchmark:
        f"{SYSTEM}/logs/repeat_paper.tsv"
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/repeat_paper.py"


rule summarize:
    """The summary, the figures and the page of an experiment."""
    input:
        unpack(records),
    output:
        summary="results/{name}/summary.json",
        page=report("results/{name}/report.html", caption="../report/page.rst", category="{name}"),
        figures=report(
            directory("results/{name}/figures"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="{name}",
        ),
    params:
        to_prove=lambda wildcards: proof_run(wildcards.name, CONFIG.experiments, SHIPPED),
    resources:
        mem_mb=4000,
        runtime=20,
    log:
        "results/{name}/logs/summarize.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/summarize.py"


rule summarize_sweep:
    """The summary, the plot and the page of a sweep."""
    input:
        sweep="results/{sweep}/sweep.json",
    output:
        summary="results/{sweep}/summary.json",
        page=report("results/{sweep}/report.html", caption="../report/page.rst", category="{sweep}"),
        figures=report(
            directory("results/{sweep}/figures"),
            patterns=["{figure}.png"],
            caption="../report/figure.rst",
            category="{sweep}",
        ),
    localrule: True
    log:
        "results/{sweep}/logs/summarize_sweep.log",
    conda:
        "../envs/kamcore.yaml"
    script:
        "../scripts/summarize_sweep.py"
