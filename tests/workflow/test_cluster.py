"""The Slurm profile and its real plugin, with commands that stand in for the cluster."""


def test_a_job_on_a_node_finds_its_step_or_its_members(finished, first_run, on_slurm):
    (finished.path / "slurm").mkdir()  # not the profile
    finished.edit("kamcore.yaml", "tolerance: 1e-30", "tolerance: 1e-30\n    check: {rho: 0.0625}")
    sweep = "{extends: small, sweep: {parameter: tolerance, values: [1e-8, 1e-30]}}"
    finished.edit("kamcore.yaml", "  unused:", f"  scan: {sweep}\n  unused:")
    on_slurm(finished, "results/small/verdicts.json", "results/scan/sweep.json")
    assert finished.read("small/verdicts.json")["strip"]["rho"] == 0.0625
    coarse, fine = finished.read("scan/sweep.json")["rows"]
    alone = first_run[0].read("small/summary.json")  # the same stages, each in a job of its own
    assert (fine["error"], fine["strip_width"]) == (alone["error"], alone["strip_width"])
    assert coarse["outcome"] == "torus" and fine["strip"]
    assert "--mem 1000" in (finished.path / "submitted").read_text()
