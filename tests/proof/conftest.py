from dataclasses import replace
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest

from kamcore.proof.candidate import Candidate
from kamcore.proof.proof_settings import ProofSettings
from kamcore.proof.search import prove
from kamcore.solver.refinement import refine
from kamcore.stages import first_torus
from kamcore.tapes.tape import Op


@pytest.fixture(scope="session")
def refined_rotors(rotors_parameters):
    def torus(epsilon, tolerance):
        first = first_torus.continue_mu(rotors_parameters(epsilon), {"means": []})[0]
        return refine(first, first.frequency, tolerance)[0]

    return torus


@pytest.fixture(scope="session")
def rotors(refined_rotors):
    return refined_rotors("0.01", 1e-24)


@pytest.fixture(scope="session")
def certificate(rotors):
    return prove(rotors, ProofSettings())


@pytest.fixture(scope="session")
def planets(paper_solution):
    """A few hundred modes of the paper's torus: any polynomial can be enclosed."""
    return paper_solution[0].truncated(1e-5)


@pytest.fixture
def flat(rotors):
    """q = theta and p = (1, 1)."""
    modes, coefficients = np.zeros((1, 2), int), np.ones((1, 2, 1))
    return Candidate(
        replace(rotors, frame=np.eye(2, dtype=int), modes=modes, coefficients=coefficients)
    )


class Oracle:
    """Tapes and tori in mpmath, term by term."""

    @staticmethod
    def run(tape, inputs):
        operations = {
            Op.ADD: lambda a, b: a + b,
            Op.SUB: lambda a, b: a - b,
            Op.MUL: lambda a, b: a * b,
            Op.NEG: lambda a, _: -a,
            Op.INV: lambda a, _: 1 / a,
            Op.RSQRT: lambda a, _: 1 / mp.sqrt(a),
            Op.SIN: lambda a, _: mp.sin(a),
            Op.COS: lambda a, _: mp.cos(a),
            Op.KEPLER: lambda a, b: mp.findroot(lambda x: x - a * mp.sin(x) - b * mp.cos(x), b),
        }
        values = []
        for op, a, b in tape.nodes:
            if op in operations:
                values.append(operations[op](values[a], values[b]))
            else:
                values.append(mp.mpmathify(inputs[a] if op == Op.INPUT else tape.constants[a]))
        return np.array([values[i] for i in tape.outputs])

    @staticmethod
    def jet(torus, theta):
        """K and DK at one complex point."""
        exact = np.vectorize(Fraction, otypes=[object])(torus.coefficients).sum(axis=0)
        c = np.vectorize(mp.mpmathify, otypes=[object])(exact)
        theta = np.array([mp.mpmathify(angle) for angle in theta])
        modes, winding = torus.modes.astype(object), torus.winding.astype(object)
        cos, sin = np.array([mp.cos_sin(phase) for phase in modes @ theta]).T
        state = np.concatenate([winding @ theta + c @ sin, c @ cos])
        return state, np.vstack([winding + (c * cos) @ modes, -(c * sin) @ modes])

    @staticmethod
    def frame(tangent):
        """B and N."""
        inverse = np.array((mp.matrix((tangent.T @ tangent).tolist()) ** -1).tolist())
        q, p = np.split(tangent @ inverse, 2)
        return inverse, np.vstack([-p, q])

    @staticmethod
    def edge(strip, count):
        """Random points where a holomorphic function is largest."""
        random, shape = np.random.default_rng(1), (count, len(strip))
        return random.uniform(-7, 7, shape) + 1j * random.choice([-1, 1], shape) * strip


@pytest.fixture
def oracle():
    with mp.workdps(50):
        yield Oracle
