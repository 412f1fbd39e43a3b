"""A proof with the term of relativity is about that model, and about no other."""

from dataclasses import replace
from fractions import Fraction

import pytest
import rebound

import kamcore
from kamcore.proof.certificate import make_certificate, verify
from kamcore.proof.parameters import ProofParameters
from kamcore.solver.continuation import converge
from kamcore.solver.iteration import Iterate
from kamcore.torus.store import fingerprint

LIGHT_SPEED = Fraction("100000.1")


@pytest.fixture(scope="module")
def proof():
    simulation = rebound.Simulation()
    simulation.add(m=1)
    simulation.add(m=5e-4, a=1, e=0.02, pomega=1)
    simulation.add(m=5e-4, a=6.18, e=0.02, l=2)
    torus = kamcore.find_torus(simulation)
    model = replace(torus.model, light_speed=LIGHT_SPEED)
    return kamcore.prove(converge(Iterate(replace(torus, model=model, place=None)), 1e-9).torus)


def test_the_certificate_and_the_statement_give_the_speed_of_light(proof):
    assert proof.holds and proof["format_version"] == 3
    assert proof["model"]["light_speed"] == "100000.1"
    assert "Relativity is in the model" in proof.statement and "c = 100000.1 " in proof.statement


@pytest.mark.parametrize(
    "change", [{"light_speed": None}, {"light_speed": LIGHT_SPEED + 1}, {"reference": 0}]
)
def test_it_does_not_carry_over_to_another_speed_of_light_or_chart(proof, change):
    claim, model = proof.certificate.to_json(), replace(proof.torus.model, **change)
    other = replace(proof.torus, model=model)
    edited = claim | {"model": model.to_json()}
    assert "'model'" in verify(edited, proof.torus)["reason"]
    assert "another torus" in verify(edited, other)["reason"]
    assert not verify(edited | {"torus": fingerprint(other)}, other)["holds"]


def test_the_enclosures_see_the_term(proof):
    newtonian = replace(proof.torus, model=replace(proof.torus.model, light_speed=None))
    record = make_certificate(newtonian, ProofParameters(**proof["recipe"] | {"shape_strips": ()}))
    assert not record["holds"] and record["bounds"]["error_residual"][1] > 1e-11


@pytest.mark.parametrize("version", [1, 2])
def test_no_earlier_format_is_about_relativity(proof, version):
    claim = proof.certificate.to_json() | {"format_version": version}
    assert "relativistic" in verify(claim, proof.torus)["reason"]
