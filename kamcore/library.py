"""`kamcore.find_torus`: the stages of the workflow, in one process and with no files."""

import warnings
from collections.abc import Mapping
from typing import Any

import rebound

from kamcore import parallel
from kamcore.errors import InputError
from kamcore.memory import memory_limit
from kamcore.running.reading import read_experiment
from kamcore.solver.levels import levels
from kamcore.sources.simulation import read_simulation
from kamcore.sources.system_settings import MeasuredSettings
from kamcore.stages.first_torus import continue_mu, estimate_g0
from kamcore.stages.parameters import Parameters, extract_parameters, measure_parameters
from kamcore.stages.refining import certify_frequency, refine
from kamcore.torus.torus import Torus


@parallel.threads()
def find_torus(system: rebound.Simulation | Mapping[str, Any], tolerance: float = 1e-10) -> Torus:
    """The invariant torus on which a system moves. Raises NoTorus with the reason if none is found.

    `system` is a Simulation of a star and its planets, which is left unchanged, or a dict like
    the config's `system`. `tolerance` is the largest invariance error to accept.
    """
    parameters: Parameters
    if isinstance(system, rebound.Simulation):
        experiment = read_experiment({"tolerance": tolerance})
        parameters = measure_parameters(read_simulation(system), "simulation", "keep")
    elif isinstance(system, Mapping):
        experiment = read_experiment({"system": dict(system), "tolerance": tolerance})
        settings = experiment.system
        if isinstance(settings, MeasuredSettings) and "plane" not in settings.model_fields_set:
            settings = settings.model_copy(update={"plane": "keep"})
        parameters = extract_parameters(settings)
    else:
        raise InputError(f"Give a rebound.Simulation or a dict, not a {type(system).__name__}.")
    torus, route = continue_mu(parameters, estimate_g0(parameters))
    frequency = certify_frequency(torus)
    for target in levels(experiment.tolerance):
        torus, _ = refine(torus, frequency, target, memory=memory_limit())
    if route.steered is False and torus.place:
        warnings.warn(
            "No smooth torus was found through the state. This is the nearest one that was: it "
            f"passes {torus.place.distance:.0e} away.",
            stacklevel=3,
        )
    return torus
