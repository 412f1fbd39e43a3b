"""The paper's own continuations, repeated so that their counterterms can be compared."""

from dataclasses import replace
from typing import Any

import numpy as np

from kamcore.solver.convergence import Iterate, Newton
from kamcore.solver.restart import Folder
from kamcore.stages import published
from kamcore.stages.first_torus import translated_torus


def repeat_paper(parameters: dict[str, Any], restart: Folder = None) -> dict[str, Any]:
    """The counterterm lambda at the paper's first and fourth values of Ghat_0."""
    first, path = translated_torus(parameters, np.array([float(published.FIRST_MEAN)]), restart)
    moved = replace(first.translation, means=np.array([float(published.FOURTH_MEAN)]))
    fourth = Newton(1e-11).converge(Iterate(first.torus, moved))
    return {"path": path, "fourth_lambda": float(fourth.translation.multiples[0])}
