"""The table of stages. The Snakemake rules, `find_torus` and sweeps all follow it.

To add a stage, add an entry to `STAGES` and a rule of the same name to workflow/rules/.
The table names its functions without importing them, so that planning a run needs no numba.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import Any

from kamcore.checks.published import is_paper
from kamcore.config.schema import Experiment
from kamcore.pipeline.stage_files import OrbitFile, StageFile, TorusFile
from kamcore.solver.levels import levels

PARAMETERS = StageFile("parameters.json")
ORBIT = OrbitFile("orbit.zarr", is_published=False)
G0 = StageFile("g0.json")
FIRST_TORUS = TorusFile("first.zarr", is_published=False)
CONTINUATION = StageFile("continuation.json")
TORUS = TorusFile("torus.zarr")
REFINEMENT = StageFile("refinement.json")
FREQUENCY = StageFile("frequency.json")
DECAY = StageFile("decay.json")
NORMS = StageFile("norms.json")
VERDICTS = StageFile("verdicts.json")
CROSS_CHECK = StageFile("cross_check.json")
PAPER = StageFile("paper.json")
CERTIFICATE = StageFile("certificate.json")
STABILITY_TORUS = TorusFile("stability.zarr")
STABILITY = StageFile("stability.json")


@dataclass(frozen=True)
class Stage:
    """One kind of computation, with its inputs, its outputs and the settings that it depends on.

    The function takes the inputs and the settings by name, and returns the outputs in order. It
    may also have any of three parameters that must not change its results: `memory` (its limit in
    bytes), `restart` (a folder that outlives a killed job), and `sharing` (which leaves the slabs
    of a long residual to other jobs).
    """

    name: str  # also the name of its rule
    title: str  # what a run prints when the stage starts; {} stands for the target error
    function: str  # as "module:name"
    outputs: list[StageFile]
    # Each input comes from the last earlier step that wrote that file. A tuple lists alternatives,
    # in order of preference. If no step wrote any of them, the parameter keeps its default.
    inputs: dict[str, StageFile | tuple[StageFile, ...]] = field(default_factory=dict)
    # The settings of each step of this stage. An experiment may have no such step, or several.
    settings: Callable[[Experiment], list[dict[str, Any]]] = lambda experiment: [{}]
    # Whether a member of a sweep takes this stage, because its row in the table needs the result.
    in_sweeps: Callable[[Experiment], bool] = lambda member: True
    # Another stage whose work this one includes, so that --forcerun of that one reaches it too.
    includes: str | None = None

    def load(self) -> Callable[..., Any]:
        return resolve_name(self.function)


def _proof_sets_tolerance(experiment: Experiment) -> bool:
    return bool(experiment.proof) and "tolerance" not in experiment.model_fields_set


def _proof_at_tolerance(experiment: Experiment) -> bool:
    return bool(experiment.proof) and "tolerance" in experiment.model_fields_set


def _levels(experiment: Experiment) -> list[dict[str, Any]]:
    """More than two planets are not held to the default tolerance, but to one that is given."""
    is_default = "tolerance" not in experiment.model_fields_set
    return [{"target": level, "is_default": is_default} for level in levels(experiment.tolerance)]


def _has_norms(experiment: Experiment) -> bool:
    """A proof makes no use of the sampled norms, so it has them only for the sake of a verdict.

    A proof of stability needs no KAM theorem, so the verdicts are then given only on request.
    """
    if experiment.proof and not experiment.check.verdicts:
        return False
    is_requested = "check" in experiment.model_fields_set and bool(experiment.check.verdicts)
    return is_requested or not experiment.stability


def _is_the_papers_system(experiment: Experiment) -> bool:
    return experiment.system is not None and is_paper(experiment.system.model_dump())


_TABLE = [
    Stage(
        "extract_parameters",
        "Reading the system and finding its frequencies",
        "kamcore.pipeline.parameters:extract_parameters",
        outputs=[PARAMETERS, ORBIT],
        settings=lambda experiment: [{"system": experiment.system}],
    ),
    Stage(
        "estimate_g0",
        "Estimating the mean angular momenta",
        "kamcore.pipeline.first_torus:estimate_g0",
        inputs={"parameters": PARAMETERS},
        outputs=[G0],
    ),
    Stage(
        "continue_mu",
        "Finding a first torus",
        "kamcore.pipeline.first_torus:continue_mu",
        inputs={"parameters": PARAMETERS, "g0": G0, "orbit": ORBIT},
        outputs=[FIRST_TORUS, CONTINUATION],
    ),
    Stage(
        "refine",
        "Refining the torus to {}",
        "kamcore.pipeline.refining:refine",
        inputs={"torus": (TORUS, FIRST_TORUS), "history": REFINEMENT},
        outputs=[TORUS, REFINEMENT],
        settings=_levels,
    ),
    Stage(
        "refine_and_prove",
        "Refining as far as the proof needs, and trying it",
        "kamcore.pipeline.proving:refine_and_prove",
        inputs={"torus": TORUS, "history": REFINEMENT},
        outputs=[TORUS, REFINEMENT, CERTIFICATE],
        settings=lambda each: [{"proof": each.proof}] if _proof_sets_tolerance(each) else [],
        includes="prove",
    ),
    Stage(
        "certify_frequency",
        "Certifying the frequencies",
        "kamcore.pipeline.refining:certify_frequency",
        inputs={"first": FIRST_TORUS, "torus": TORUS},
        outputs=[FREQUENCY],
        in_sweeps=lambda member: False,
    ),
    Stage(
        "fit_decay",
        "Fitting the decay of the spectrum",
        "kamcore.checks.decay:fit_decay",
        inputs={"torus": TORUS},
        outputs=[DECAY],
    ),
    Stage(
        "measure_norms",
        "Measuring the norms",
        "kamcore.checks.norms:measure_norms",
        inputs={"torus": TORUS},
        outputs=[NORMS],
        settings=lambda experiment: [{}] if _has_norms(experiment) else [],
        in_sweeps=lambda member: bool(member.check.verdicts),
    ),
    Stage(
        "check_constants",
        "Checking the KAM theorem in floating point",
        "kamcore.checks.verdicts:check_constants",
        inputs={"norms": NORMS},
        outputs=[VERDICTS],
        settings=lambda each: [{"settings": each.check}] if _has_norms(each) else [],
        in_sweeps=lambda member: bool(member.check.verdicts),
    ),
    Stage(
        "cross_check",
        "Comparing with an integration",
        "kamcore.pipeline.refining:cross_check",
        inputs={"torus": TORUS, "parameters": PARAMETERS},
        outputs=[CROSS_CHECK],
        in_sweeps=lambda member: False,
    ),
    Stage(
        "repeat_paper",
        "Repeating the paper's continuations",
        "kamcore.pipeline.repeat_paper:repeat_paper",
        inputs={"parameters": PARAMETERS},
        outputs=[PAPER],
        settings=lambda experiment: [{}] if _is_the_papers_system(experiment) else [],
        in_sweeps=lambda member: False,
    ),
    Stage(
        "prove",
        "Trying the proof",
        "kamcore.pipeline.proving:prove_as_given",
        inputs={"torus": TORUS},
        outputs=[CERTIFICATE],
        settings=lambda each: [{"proof": each.proof}] if _proof_at_tolerance(each) else [],
    ),
    Stage(
        "prove_stability",
        "Proving that the state is stable",
        "kamcore.pipeline.stability:refine_and_prove_stability",
        inputs={"torus": FIRST_TORUS, "parameters": PARAMETERS},
        outputs=[STABILITY_TORUS, STABILITY],
        settings=lambda each: [{"stability": each.stability}] if each.stability else [],
    ),
]
STAGES = {stage.name: stage for stage in _TABLE}
FILES = {file.name: file for stage in _TABLE for file in stage.outputs}
