from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from kamcore.models import InclinedPair, Libration
from kamcore.proof import certificate as certifying
from kamcore.proof import ranges, theorem
from kamcore.proof.candidate import Candidate, Unproved
from kamcore.proof.parameters import ProofParameters
from kamcore.proof.statement import (
    check_inclination,
    format_2_statement,
    identify_anomalies,
    statement_text,
)
from kamcore.torus.frequency import Frequency
from kamcore.torus.reference_frame import ReferenceFrame, Units
from kamcore.torus.torus import Torus


def in_space(Z, total="2.5"):
    """Two fixed ellipses with G_1 = 1 and G_1 + G_2 = total + 2 Z."""
    model = InclinedPair(Fraction(1, 1000), (Fraction(1), Fraction(1)), Fraction(total))
    modes = np.vstack([np.zeros(4, int), model.phi_winding])
    c = np.array([[[1.005, 0, 0], [0, 0.1, 0], [0, 0, 0.1], [Z, 0, 0]]])
    frequency = Frequency.from_floats([1, 0.3, 1e-3, 3e-3])
    return Torus(model, frequency, np.eye(4, dtype=int), modes, c, (4, 4, 4, 4))


def test_the_papers_frequencies_are_those_of_its_anomalies(paper_solution):
    candidate = Candidate(paper_solution[0])
    assert identify_anomalies(candidate, 1e-9) == [True, True]
    assert identify_anomalies(candidate, 0.01) == [True, False]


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
        identify_anomalies(Candidate(forged), 1e-9)


def test_librating_apsides_are_not_refused_and_not_misnamed(planets):
    locked = planets.coefficients.copy()
    locked[:, 2] = locked[:, 1]
    torus = replace(planets, coefficients=locked)
    anomalies = identify_anomalies(Candidate(torus), 1e-9)
    assert anomalies == [True, False]
    words = statement_text(torus, 1e-9, anomalies, None)
    assert "Frequency 1 is" in words and "Frequency 2 is" not in words
    assert "Not proved: that the other frequencies" in words


def test_only_a_real_inclination_is_accepted():
    check_inclination(Candidate(in_space(1e-8)), 1e-12)
    check_inclination(Candidate(in_space(0.9, "0.5")), 1e-12)  # cos I = -0.94
    for torus in (in_space(-1e-8), in_space(0), in_space(1e-13), in_space(1.1, "0.5")):
        with pytest.raises(Unproved, match="planets in space"):
            check_inclination(Candidate(torus), 1e-12)


def test_an_orbit_that_goes_against_its_model_is_refused():
    torus = in_space(1e-4)
    torus.coefficients[0, 1, 1] = 1.95  # This gives G_1 = -0.9, and an eccentricity of only 0.44.
    with pytest.raises(Unproved, match="go the way"):
        check_inclination(Candidate(torus), 1e-12)


def test_a_torus_of_imaginary_inclination_is_not_proved_though_the_theorem_holds(
    certificate, monkeypatch
):
    run = theorem.TheoremRun({}, 1, np.full(8, theorem.Arb(1e-12)))
    monkeypatch.setattr(theorem, "check", lambda *_: theorem.Verdict(run, 1.0, "phase"))
    unread = ProofParameters(**certificate["recipe"]), certificate["bounds"], None
    assert certifying._conclusion(Candidate(in_space(1e-4)), *unread)["holds"]
    with pytest.raises(Unproved, match="planets in space"):
        certifying._conclusion(Candidate(in_space(-1e-4)), *unread)


def test_relabelled_frequencies_are_refused_in_space_too():
    torus = in_space(1e-4)
    assert identify_anomalies(Candidate(torus), 1e-9) == [True, True]
    assert "line of nodes" in statement_text(torus, 1e-9, [True, True], None)
    change = np.array([[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, -2, 1]])
    forged = replace(torus, frequency=torus.frequency.transformed(change), frame=change.T)
    assert forged.omega == torus.omega and (forged.winding == torus.winding).all()
    with pytest.raises(Unproved, match="mislabelled"):
        identify_anomalies(Candidate(forged), 1e-9)


def test_a_resonant_torus_has_no_names_and_a_winding_of_bounded_size(planets):
    def wound(turns):
        libration = Libration(((turns, 0, 0), (0, 0, 0), (0, 0, 0)), (False,) * 3)
        return replace(planets, model=replace(planets.model, libration=libration))

    assert identify_anomalies(Candidate(wound(1)), 1e-9) is None
    with pytest.raises(Unproved, match="out of range"):
        Candidate(wound(1 << 60))  # its products with a frame and a basis would overflow


def test_the_statement_says_when_the_state_was_made_coplanar(planets):
    flat, tilted = (
        statement_text(replace(torus, place=ReferenceFrame(distance=1e-12)), 1e-9, None, None)
        for torus in (planets, in_space(1e-4))
    )
    assert "in one plane" in flat and "its copy in the plane is off this torus by 1.0e-12" in flat
    assert "in space" in tilted and "it is off this torus by 1.0e-12" in tilted
    assert "reflection" in tilted and "reflection" not in flat
    assert "relativity is not in the model" in flat


def test_the_words_of_format_2_are_those_that_its_certificates_hold():
    torus = replace(in_space(1e-4), place=ReferenceFrame(distance=1e-12))
    assert format_2_statement(torus, statement_text(torus, 1e-9, None, None)).splitlines()[-3:] == [
        "Not proved: any bounds on the orbits' elements, which were not enclosed.",
        "The model is a star and 2 planets, as point masses in space, with the certificate's "
        "masses and angular momentum. Rotations of the whole system are factored out.",
        "Not proved: that the measured state is on this torus. In floating point it is 1.0e-12 "
        "away, in the model's variables.",
    ]


def test_the_statement_is_in_the_users_units_and_rounds_outwards(planets):
    units = Units(length=10, names=("km", "s", "kg"))
    place = ReferenceFrame(
        units=units, planets=("b", "c"), angles=(0, 0, 0), hidden=(0,), distance=3e-9
    )
    a, e = [(1.000009, 1.100001), (2, 3)], [(0, 0.5), (0.25, 0.5)]
    bounds = ranges.Ranges(a=a, e=e, mutual_inclination=None, separation=(0.5, 4))
    words = statement_text(replace(planets, place=place), 1.01e-12, [True, True], bounds)
    assert "in km:" in words and "b: 10.000 <= a <= 11.001, 0 <= e <= 0.5" in words
    assert "within 1.1e-12" in words
    assert "Not proved: anything about the measured state" in words and "3.0e-09" in words
