"""Save the last steps of an iteration, so that an interrupted run can go on from them."""

import logging
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kamcore import files
from kamcore.errors import InputError
from kamcore.solver.iteration import Iterate
from kamcore.solver.step_control import NewtonStep
from kamcore.torus import store
from kamcore.torus.torus import Torus, load_with_provenance

log = logging.getLogger(__name__)

Folder = str | os.PathLike[str] | None


class Restart:
    """The restart points of one iteration. With no folder, nothing is saved.

    They are kept under a hash of the `inputs`, so a run with other inputs never sees them.
    """

    def __init__(self, folder: Folder, *inputs: Any) -> None:
        key = files.digest(version("kamcore"), *inputs)
        self.folder = None if folder is None else Path(folder) / key[:16]

    def load(self) -> list[tuple[Torus, dict[str, Any]]]:
        """Return the saved steps, oldest first, each with the state that was saved with it."""
        try:
            steps = [load_with_provenance(path) for path in self._paths()]
        except InputError as error:
            log.warning("Starting over, as a restart point is damaged: %s", error.__cause__)
            self.clear()
            return []
        if steps:
            log.info("Going on from the restart point %s", self._paths()[-1])
        return [(torus, provenance["state"]) for torus, provenance in steps]

    def save(self, torus: Torus, state: dict[str, Any], keep: int = 1) -> None:
        """Save a step with a state of JSON values, and delete all but the last `keep` steps."""
        if self.folder is None:
            return
        paths = self._paths()
        number = int(paths[-1].stem) + 1 if paths else 0
        store.save(torus, self.folder / f"{number:05}.zarr", {"state": state})
        files.remove(*self._paths()[:-keep])

    def load_iterate(self) -> Iterate | None:
        if not (steps := self.load()):
            return None
        torus, state = steps[-1]
        return Iterate(torus, history=tuple(map(NewtonStep.from_json, state["history"])))

    def save_iterate(self, iterate: Iterate) -> None:
        self.save(iterate.torus, {"history": [step.to_json() for step in iterate.history]})

    def clear(self) -> None:
        if self.folder is not None:
            files.remove(self.folder)

    def _paths(self) -> list[Path]:
        return [] if self.folder is None else sorted(self.folder.glob("[0-9]*.zarr"))
