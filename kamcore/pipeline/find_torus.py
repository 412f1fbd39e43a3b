"""`kamcore.find_torus`: the stages of the workflow, in one process and with no files."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import inf
from numbers import Real
from typing import Any, TypeAlias

import rebound

from kamcore import deadline, parallel
from kamcore.config.loading import read_experiment
from kamcore.config.schema import Config, validate
from kamcore.dynamics.integrations import observing
from kamcore.dynamics.nbody import Orbit
from kamcore.dynamics.system import System
from kamcore.errors import InputError, NoTorus
from kamcore.memory import memory_limit
from kamcore.pipeline.parameters import Parameters, extract_parameters, measure_parameters
from kamcore.pipeline.runner import Outputs, Runner
from kamcore.pipeline.stage_files import StageFile
from kamcore.pipeline.stages import PARAMETERS, TORUS
from kamcore.pipeline.steps import last_writers, plan_steps
from kamcore.sources.assembly import read_system
from kamcore.sources.simulation import read_simulation
from kamcore.sources.system_settings import MeasuredSettings
from kamcore.torus.torus import Torus

TOLERANCE = 1e-10

SystemInput: TypeAlias = rebound.Simulation | Mapping[str, Any]


def find_torus(
    system: SystemInput,
    tolerance: float | None = None,
    *,
    relativity: bool | None = None,
    nearest: bool = False,
    timeout: float | None = None,
    memory: str | int | None = None,
    progress: bool | None = None,
) -> Torus:
    """Return the invariant torus on which a system moves, or raise NoTorus with the reason.

    `system` is a Simulation of a star and its planets, which is left unchanged, or a dict like
    the config's `system`. `tolerance` is the largest invariance error to accept. With none it is
    1e-10, and more than two planets get what is cheap (see `Torus.agreement`). `relativity`,
    `nearest` and `memory` are as in the config, and `timeout` is in seconds. `progress` prints each
    stage; by default it does so in a terminal or a notebook.
    """
    call = Call(timeout, memory, progress, relativity=relativity, nearest=nearest)
    with call.running():
        torus = call.run(system, TORUS, tolerance)[TORUS]
    call.emit(torus.warnings, depth=2)
    return torus


class Call:
    """One call of the library: its limits, its lines of progress and the warnings that it emits."""

    def __init__(
        self,
        timeout: float | None,
        memory: str | int | None,
        progress: bool | None,
        relativity: bool | None,
        nearest: bool = False,
    ) -> None:
        self.memory = memory_limit(validate(Config, {"memory": memory}).memory)
        _check_options(timeout, relativity=relativity, nearest=nearest, progress=progress)
        self._timeout, self._choices = timeout, (relativity, nearest)
        self._is_shown = _is_interactive() if progress is None else progress
        self._stage, self._start, self._emitted = "", time.monotonic(), set[str]()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Run a block on all threads, and raise NoTorus if its time runs out."""
        with observing(), parallel.threads():
            try:
                with deadline.within(self._timeout or inf):
                    yield
            except deadline.OutOfTime:
                raise NoTorus(
                    f"The time limit of {self._timeout:g} s ran out at the stage “{self._stage}”. "
                    "That says nothing about the system: a longer `timeout` may give a result.",
                    "timeout",
                ) from None

    def run(
        self,
        system: SystemInput,
        wanted: StageFile,
        tolerance: float | None = None,
        check: Callable[[System | None], None] = lambda system: None,
    ) -> Outputs:
        """Return the parameters and the wanted output. `check` may refuse the system once read."""
        experiment = read_experiment({"tolerance": TOLERANCE if tolerance is None else tolerance})
        if tolerance is None:
            experiment.model_fields_set.remove("tolerance")
        runner = Runner(self.memory)
        steps = last_writers(plan_steps(experiment, {}))[wanted].lineage
        # The first stage is taken here, because a Simulation is not a setting, and because the
        # source's warnings must come before any failure that they may explain.
        self.announce(steps[0].title)
        read, extract = _read(system, *self._choices)
        check(read)
        self.emit(read.warnings if read else (), depth=3)
        runner.provide(steps[0], extract())
        parameters = runner.outputs(steps[:1])[PARAMETERS]
        return {PARAMETERS: parameters} | runner.run_all(steps, lambda s: self.announce(s.title))

    def announce(self, stage: str) -> None:
        """Remember the present stage, and print its title as `kamcore run` does."""
        self._stage = stage
        if self._is_shown:
            minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
            print(f"{minutes:3}:{seconds:02}  {stage}", file=sys.stderr, flush=True)

    def emit(self, messages: Iterable[str], depth: int) -> None:
        """Warn of each message once, at the user's line, which is `depth` calls above."""
        for message in messages:
            if message not in self._emitted:
                self._emitted.add(message)
                warnings.warn(message, stacklevel=depth + 1)


def _read(
    system: SystemInput, relativity: bool | None, nearest: bool
) -> tuple[System | None, Callable[[], tuple[Parameters, Orbit | None]]]:
    """Return the system if the source has a state, and the call that gives its parameters."""
    if isinstance(system, rebound.Simulation):
        read = read_simulation(system, relativity)
        return read, partial(measure_parameters, read, "simulation", "keep", nearest)
    if not isinstance(system, Mapping):
        raise InputError(f"Give a rebound.Simulation or a dict, not a {type(system).__name__}.")
    settings = read_experiment({"system": dict(system)}).system
    if not isinstance(settings, MeasuredSettings):
        if relativity or nearest:
            raise InputError(
                f"`relativity` and `nearest` need a state. The source {settings.source} has none."
            )
        return None, partial(extract_parameters, settings)
    if relativity is not None:
        if settings.relativity not in (None, relativity):
            raise InputError("The dict and the argument differ on `relativity`. Give it once.")
        settings = settings.model_copy(update={"relativity": relativity})
    read, choices = read_system(settings), (settings.plane, nearest or settings.nearest)
    return read, partial(measure_parameters, read, settings.source, *choices)


def _check_options(timeout: float | None, **switches: bool | None) -> None:
    if timeout is not None and not (isinstance(timeout, Real) and timeout > 0):
        raise InputError(f"`timeout` must be a positive number of seconds, not {timeout!r}.")
    for name, value in switches.items():
        if value not in (None, False, True):
            raise InputError(f"`{name}` must be True or False, not {value!r}.")


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
