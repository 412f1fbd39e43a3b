from math import prod

import numpy as np
import pytest

from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.invariance import vector_field
from kamcore.proof.tuning.cost_estimate import WidthSearch


def test_a_width_whose_cover_fails_gives_way_to_a_narrower_one_and_a_finer_grid(rotors):
    candidate = Candidate(rotors)
    search = WidthSearch(
        lambda strip: vector_field(candidate, strip, 0.01),
        30,
        (0.1, 0.1),
        (0.12, 0.12),
        lambda *_: 10,
        np.ones(2),
        lambda n: prod(n) * 200,
    )
    search.optimize(1e-20)
    limit, before = search.widths[0] / 2, search.grid(1e-20)

    def perform(strip, _):
        if strip[0] > limit:
            raise Unproved
        return np.full(4, np.inf)

    search.confirm(1e-20, perform)
    assert limit / 2 < search.widths[0] <= limit and search.grid(1e-20)[0] > before[0]
    estimated = search.grid(1e-20)
    search.confirm(1e-20, lambda *_: np.full(4, 1e-3))  # The covers beat their estimates.
    assert prod(search.grid(1e-20)) < prod(estimated)
    limit = 0
    with pytest.raises(Unproved, match="singularity"):
        search.confirm(1e-20, perform)
