import numpy as np
import pytest
import rebound
from hypothesis import given, settings
from hypothesis import strategies as st

from kamcore.errors import InputError

UNITS = {None: (1, 1), ("au", "yr", "msun"): (1, 1), ("km", "s", "kg"): (1.495978707e8, 1.98841e30)}


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """The bytes of three snapshots of a star, a test particle and two planets, outer first."""
    path = tmp_path_factory.mktemp("rebound") / "archive.bin"

    def run(units=None, integrator="whfast", phase=1.0):
        simulation, (au, sun) = rebound.Simulation(), UNITS[units]
        if units:
            simulation.units = units
        simulation.add(m=0.8 * sun)
        simulation.add(m=2e-4 * sun, a=7 * au, e=0.1, inc=0.2, f=phase)
        simulation.add(a=20 * au)
        simulation.add(m=1e-3 * sun, a=2 * au, e=0.2, primary=simulation.particles[0])
        simulation.integrator, simulation.dt = integrator, simulation.particles[1].P / 300
        states = []
        for index in range(3):
            simulation.steps(50)
            simulation.save_to_file(str(path), delete_file=not index)
            states.append(simulation.copy())
        return path.read_bytes(), states

    return run


@settings(max_examples=20)
@given(
    st.sampled_from(list(UNITS)),
    st.sampled_from(["whfast", "ias15"]),
    st.floats(0, 6),
    st.integers(-3, 2),
)
def test_a_snapshot_is_the_simulation_in_its_own_units(
    read_table, archive, units, integrator, phase, snapshot
):
    data, states = archive(units, integrator, phase)
    system, simulation = read_table(data, snapshot=snapshot), states[snapshot]
    bodies = [simulation.particles[i] - simulation.particles[0] for i in (3, 1)]
    own = system.units
    assert system.names == ("planet 3", "planet 1") and own.order == (1, 0)
    assert system.masses == pytest.approx([1e-3 / 0.8, 2e-4 / 0.8])
    assert (system.star_mass, own.length) == pytest.approx((0.8, UNITS[units][0]), rel=1e-3)
    assert np.allclose(
        system.positions, np.array([b.xyz for b in bodies]) / own.length, rtol=0, atol=1e-12
    )
    velocities = np.array([body.vxyz for body in bodies]) * own.time / own.length
    assert np.allclose(system.velocities, velocities, rtol=0, atol=1e-12)
    assert own.epoch == simulation.t and "test particles, 1 in all" in str(system.assumptions)


def test_the_last_snapshot_is_the_default_and_takes_overrides(read_table, archive):
    data, states = archive()
    system = read_table(data, bodies=[1, 3], planets={"3": {"mass_factor": 2}})
    assert system.units.epoch == states[-1].t and system.masses[0] == pytest.approx(2e-3 / 0.8)


def test_refusals_name_their_cause(read_table, archive):
    data, _ = archive()
    with pytest.raises(InputError, match="no snapshot 3: they run from 0 to 2"):
        read_table(data, snapshot=3)
    with pytest.raises(InputError, match="Use `snapshot`"):
        read_table(data, epoch="J2000")
    for size in (30, 100, 1000):
        with pytest.raises(InputError, match="cannot read it"):
            read_table(data[:size])
    assert "REBOUND says" in str(read_table(data[:-100]).warnings)  # as when a run is killed
