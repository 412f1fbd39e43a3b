"""From the first torus to the tolerance, one level of precision at a time."""

from math import inf

from kamcore.models import Custom
from kamcore.proof import diophantine
from kamcore.proof.diophantine import CertifiedFrequency
from kamcore.records import Record
from kamcore.solver import refinement
from kamcore.solver.refinement import Level
from kamcore.solver.restart import Folder
from kamcore.solver.sharing import ALONE, Sharing
from kamcore.torus.torus import Torus


class Refinement(Record):
    """refinement.json."""

    levels: list[Level]


def certify_frequency(torus: Torus) -> CertifiedFrequency:
    """The rate of a forced Hamiltonian's time stays as it is, or the torus would be another's."""
    clock = torus.model.clock if isinstance(torus.model, Custom) else None
    return diophantine.certify_frequency(torus.frequency, clock.angle if clock else None)


def refine(
    torus: Torus,
    frequency: CertifiedFrequency,
    target: float,
    history: Refinement | None = None,
    memory: float = inf,
    restart: Folder = None,
    sharing: Sharing = ALONE,
) -> tuple[Torus, Refinement]:
    """One more level, after those of `history`."""
    torus, level = refinement.refine(torus, frequency.exact, target, memory, restart, sharing)
    return torus, Refinement(levels=[*(history.levels if history else []), level])
