"""Where the stages of an experiment keep their files.

A folder under results/_stages is named after the settings that its files depend on, so experiments
that agree on those settings ask for the same files, and the work is done once:

    SYSTEM/                               the parameters, the first torus, the frequency
    SYSTEM/refine_LEVELS/                 the torus after those levels, and what is measured on it
    SYSTEM/refine_LEVELS/check_KEY/       the verdicts
    SYSTEM/refine_LEVELS/proof_KEY/       the certificate
"""

import hashlib
import json
from collections.abc import Sequence

from pydantic import BaseModel

from kamcore.running.schema import Experiment
from kamcore.solver.levels import levels
from kamcore.stages.published import is_paper

STAGES = "results/_stages"


def key(settings: BaseModel) -> str:
    """A short hash of the settings, defaults included."""
    text = json.dumps(settings.model_dump(mode="json"), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def level_folder(system: str, targets: Sequence[float | str]) -> str:
    """The folder of the torus that is refined to each of `targets` in turn."""
    return f"{STAGES}/{system}/refine_{'_'.join(map(str, targets))}"


def stage_files(experiment: Experiment) -> dict[str, str]:
    """The path of each file that results/NAME/ gets a copy of."""
    system = f"{STAGES}/{key(experiment.system)}"
    torus = level_folder(key(experiment.system), levels(experiment.tolerance))
    folders = {
        "parameters.json": system,
        "g0.json": system,
        "continuation.json": system,
        "frequency.json": system,
        "torus.zarr": torus,
        "refinement.json": torus,
        "decay.json": torus,
        "norms.json": torus,
        "verdicts.json": f"{torus}/check_{key(experiment.check)}",
        "cross_check.json": torus,
    }
    if is_paper(experiment.system.model_dump()):
        folders["paper.json"] = system
    if isinstance(experiment.proof, BaseModel):
        folders["certificate.json"] = f"{torus}/proof_{key(experiment.proof)}"
    return {name: f"{folder}/{name}" for name, folder in folders.items()}


def folders(experiment: Experiment) -> list[str]:
    """Every folder that the stages write to, from the first stage to the last."""
    targets = levels(experiment.tolerance)
    passed = [level_folder(key(experiment.system), targets[:n]) for n in range(1, len(targets))]
    system, *later = (path.rpartition("/")[0] for path in stage_files(experiment).values())
    return list(dict.fromkeys([system, *passed, *later]))


def users(experiments: dict[str, Experiment]) -> dict[str, list[str]]:
    """The names of the experiments that use each folder."""
    names: dict[str, list[str]] = {}
    for name, experiment in experiments.items():
        for folder in folders(experiment):
            names.setdefault(folder, []).append(name)
    return names
