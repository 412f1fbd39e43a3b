"""Newton steps that are looked up if a killed run has already taken them."""

from dataclasses import dataclass

import numpy as np

from kamcore.solver.convergence import Iterate, Newton
from kamcore.solver.restart import Folder, Restart
from kamcore.torus import store


@dataclass
class JournalledNewton(Newton):
    """For small invariant tori. Every step is kept, so the loops around it need no state."""

    folder: Folder = None

    def step(self, iterate: Iterate, shift: np.ndarray | None = None) -> Iterate:
        start = store.fingerprint(iterate.torus), iterate.torus.grid, repr(iterate.history)
        settings = self.target, self.limbs, self.free_frequency, self.least_divisor
        entry = Restart(self.folder, start, settings, None if shift is None else shift.tolist())
        if not (result := entry.load_iterate()):
            entry.save_iterate(result := super().step(iterate, shift))
        return result
