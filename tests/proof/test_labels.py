from dataclasses import replace

import numpy as np
import pytest

from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.labels import turning_anomalies
from kamcore.proof.statement import in_words


def test_the_papers_frequencies_are_those_of_its_anomalies(paper_solution):
    candidate = Candidate(paper_solution[0])
    assert turning_anomalies(candidate, 1e-9) == [True, True]
    assert turning_anomalies(candidate, 0.01) == [True, False]


@pytest.mark.parametrize(
    "change", [[[2, -1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 1], [0, 1, 1], [0, 0, 1]]]
)
def test_relabelled_frequencies_are_refused(planets, change):
    change = np.array(change)
    forged = replace(
        planets, frequency=planets.frequency.transformed(change), frame=planets.frame @ change.T
    )
    assert forged.omega == planets.omega  # so the theorem cannot tell them apart
    with pytest.raises(Unproved, match="mislabelled"):
        turning_anomalies(Candidate(forged), 1e-9)


def test_librating_apsides_are_not_refused_and_not_misnamed(planets):
    locked = planets.coefficients.copy()
    locked[:, 2] = locked[:, 1]
    torus = replace(planets, coefficients=locked)
    anomalies = turning_anomalies(Candidate(torus), 1e-9)
    assert anomalies == [True, False]
    words = in_words(torus, 1e-9, anomalies, None)
    assert "Frequency 1 is" in words and "Frequency 2 is" not in words
    assert "Not proved: that the other frequencies" in words
