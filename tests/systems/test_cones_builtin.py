"""The built-in engine has the physics of HOOMD's. test_cones.py has the reference energies."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import distopt
from distopt import InputError, Segment, SimulationError
from distopt.lanes.memory import ROW
from distopt.lanes.values import WIDTH
from distopt.systems.base import Stream
from distopt.systems.cones import hoomd_engine
from distopt.systems.cones.bead_forces import BeadForces
from distopt.systems.cones.bodies import POSITION, VELOCITY
from distopt.systems.cones.builtin.box import Box
from distopt.systems.cones.pairs import CUTOFF_SQUARED, NANOPARTICLE, bead_offsets, pair_table
from distopt.systems.cones.physics import INERTIA
from distopt.systems.cones.system import Cones

DEPTHS = np.array([1.7, 1.4])
SYSTEMS = {
    "the paper's": (Cones(), "t4"),
    "one of each": (Cones(1, 1, 56), "empty"),
    "crowded, in counts that fill no block": (Cones(37, 61, 60), "t4"),
    "another geometry": (Cones(13, 43, 75, 5, 15, 4.2, 0.9, 9.5), "empty"),
    "more pentamers, and larger": (Cones(70, 9, 66, pentamer_ratio=1.1), "empty"),
}


def started(system, start, held=False, seed=0):
    bodies = system.bodies(system.load(start)[0])
    fixed = bodies.attached(system.geometry) if held else None
    return Box(bodies, system.geometry, 0.02, np.random.default_rng(seed), fixed), fixed


def loads_from_hoomd(system, rows, held):
    """The Morse and the repulsive energy, and each body's force and torque, from its beads."""
    bodies, segment = system.bodies(rows), Segment(None, 0, Stream(0, "test"))
    box = hoomd_engine.Box(bodies, system.geometry, BeadForces, 0.4, 0.02, segment, 1, held=held)
    box.run(DEPTHS, 0)
    forces = sum(force.forces for force in box.forces.forces)
    snapshot = box.simulation.state.get_snapshot().particles
    owners = np.where(snapshot.body < 0, np.arange(snapshot.N), snapshot.body)
    arms = bodies.wrap(snapshot.position - snapshot.position[owners])
    loads = np.zeros((2, len(rows), 3))
    np.add.at(loads[0], owners, forces)
    np.add.at(loads[1], owners, np.cross(arms, forces))
    return box.forces.energies(), loads


@pytest.mark.parametrize(
    ("name", "held"), [*((name, False) for name in SYSTEMS), ("the paper's", True)]
)
def test_energies_forces_and_torques_are_those_of_hoomds_beads(name, held):
    system, start = SYSTEMS[name]
    box, fixed = started(system, start, held)
    for _ in range(50):  # until there is something to compare
        rows = box.run(DEPTHS, 20_000)
        energies, loads = box.measure()
        if energies[0] < -1:
            break
    expected_energies, expected = loads_from_hoomd(system, rows, fixed)
    assert energies == pytest.approx(expected_energies, rel=1e-5, abs=1e-3)
    assert abs(expected).max(axis=(1, 2)).min() > 0.1
    assert abs(loads - expected).max() < 1e-3


def touching_pairs(system, rows):
    """By brute force, all pairs of rows that have two beads within their cutoff."""
    geometry, bodies = system.geometry, system.bodies(rows)
    kinds = np.append(NANOPARTICLE, system.kinds)
    table = pair_table(geometry.repulsions(), geometry.attractions(*DEPTHS))[..., CUTOFF_SQUARED]
    arms = bead_offsets(geometry)[kinds][:, :, None] * bodies.axes()[:, None]
    a, b = np.triu_indices(len(rows), 1)
    apart = bodies.wrap(rows[b, POSITION] - rows[a, POSITION])
    a, b, apart = (each[np.linalg.norm(apart, axis=1) < 25] for each in (a, b, apart))
    squares = ((apart[:, None, None] + arms[b][:, None] - arms[a][:, :, None]) ** 2).sum(axis=3)
    near = (squares < table[kinds[a], kinds[b]]).any(axis=(1, 2))
    return set(zip(a[near].tolist(), b[near].tolist(), strict=True))


def listed_pairs(box):
    inner, row_of = (
        box._lists.inner,
        np.append(np.argsort(box._slots), np.full(WIDTH + 2, -1)),
    )
    ends = [row_of[side[: inner.starts[-1]] // ROW] for side in (inner.first, inner.second)]
    return [(a, b) for a, b in np.sort(ends, axis=0).T.tolist() if a >= 0]


@pytest.mark.parametrize("name", list(SYSTEMS)[2:4])
@pytest.mark.parametrize("speed", [1, 8])
def test_the_lists_hold_every_touching_pair_once_at_every_step(name, speed):
    system, start = SYSTEMS[name]
    rows, seen = started(system, start)[0].run(DEPTHS, 20_000), set()
    rows[:, VELOCITY] *= speed  # the lists must hold for fast bodies too, and not only on average
    box = Box(system.bodies(rows), system.geometry, 0.02, np.random.default_rng(1))
    first_places = box._lists.outer_places
    for step in range(250):
        touching, listed = touching_pairs(system, box.run(DEPTHS, 1)), listed_pairs(box)
        assert touching <= set(listed) and len(set(listed)) == len(listed)
        seen |= touching
        first_places = first_places if step else box._lists.outer_places.copy()
    assert len(seen) > len(touching)  # pairs came and went
    assert not np.array_equal(first_places, box._lists.outer_places)  # so did the outer list


def test_lists_that_run_out_of_room_grow_and_change_nothing():
    system, start = SYSTEMS["the paper's"]
    roomy, cramped = (started(system, start)[0] for _ in range(2))
    cramped._lists = cramped._new_lists(128)
    assert np.array_equal(roomy.run(DEPTHS, 500), cramped.run(DEPTHS, 500))
    assert len(cramped._lists.outer.first) > 128


@pytest.fixture(scope="module")
def free_flight():
    """400 frames, 1 apart, of cones that never meet."""
    system = Cones(200, 200, 20_000)
    box, _ = started(system, "empty")
    box.run(DEPTHS, 2000)
    return [system.bodies(box.run(DEPTHS, 50)) for _ in range(400)]


def test_translation_and_rotation_are_at_the_temperature(free_flight):
    """Velocities are those between two steps, whose variance is 1 / (1 − dt/2m) of kT/m."""
    moments = INERTIA[free_flight[0].kinds]
    speeds = np.array([frame.rows[1:, VELOCITY] for frame in free_flight])
    momenta = np.array([frame.angular_momenta()[1:] for frame in free_flight])
    along = (momenta * [frame.axes()[1:] for frame in free_flight]).sum(axis=2) ** 2
    across = ((momenta**2).sum(axis=2) - along) / 2
    assert (speeds**2).mean() == pytest.approx(1 / 0.99, abs=0.01)
    assert stats.kurtosis(speeds.ravel()) == pytest.approx(0, abs=0.05)
    for kind in (0, 1):
        own = free_flight[0].kinds == kind
        assert (along / moments[:, 2])[:, own].mean() == pytest.approx(1, abs=0.04)
        assert (across / moments[:, 0])[:, own].mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("lag", [1, 10])
def test_free_cones_diffuse_as_the_langevin_equation_says(free_flight, lag):
    places = np.array([frame.rows[1:, POSITION] for frame in free_flight])
    squares = free_flight[0].wrap(places[lag:] - places[:-lag]) ** 2
    assert squares.mean() == pytest.approx(2 * (lag - 1 + np.exp(-lag)), rel=0.025)


def test_free_cones_turn_as_hoomds_do(free_flight):
    """A symmetric top with inertia has no closed form, so HOOMD's integrator is the reference."""
    system = Cones(200, 200, 20_000, forces="bodies")
    segment = Segment(np.tile(DEPTHS, (150, 1)), 1.0, Stream(0, "test"))
    frames = system.advance(free_flight[0].rows[None], segment)
    reference = [system.bodies(replicas[0]) for replicas in frames]
    for kind in (0, 1):
        ours, theirs = (
            np.array([frame.axes()[1:][frame.kinds == kind] for frame in flight])
            for flight in (free_flight, reference)
        )
        for lag in (1, 3, 6):
            own, other = ((u[lag:] * u[:-lag]).sum(axis=2).mean(axis=0) for u in (ours, theirs))
            error = np.hypot(stats.sem(own), stats.sem(other))
            assert abs(own.mean() - other.mean()) < 4 * error < 0.05


def test_a_capsid_has_the_same_mean_energy_as_on_hoomd():
    """Its 215 degrees of freedom hold about 107 kT, so this sees a few per cent of temperature."""
    means, errors = [], []
    for engine in ("builtin", "hoomd"):
        system = Cones(12, 30, 62, engine=engine)
        segment = Segment(np.tile([1.8, 1.8], (500, 1)), 1.0, Stream(0, "test"))
        energies = []
        for (rows,) in system.advance(system.load("t4"), segment):
            box = Box(system.bodies(rows), system.geometry, 0.02, np.random.default_rng(0))
            box.run(segment.schedule[0], 0)
            energies.append(box.measure()[0].sum())
        blocks = np.reshape(energies[100:], (20, -1)).mean(axis=1)
        means.append(blocks.mean())
        errors.append(stats.sem(blocks))
    assert abs(means[0] - means[1]) < 3 * np.hypot(*errors) < 6


@pytest.mark.slow
def test_a_shell_grows_as_fast_as_on_hoomd():
    """benchmarks/cones_growth.py makes this comparison with more replicas, and for longer."""
    attached = {}
    for engine, count in (("builtin", 200), ("hoomd", 8)):
        system = Cones(24, 56, 62, engine=engine)
        start = np.tile(system.initial(8, np.random.default_rng(0)), (count // 8, 1, 1))
        (end,) = system.advance(start, Segment(np.array([[1.8, 1.5]]), 200, Stream(0, "test")))
        attached[engine] = np.array([label[0] + label[1] for label in system.label(end)])
    ours, theirs = attached["builtin"], attached["hoomd"]
    error = ours.std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    assert abs(ours.mean() - theirs.mean()) < 3 * error < ours.mean()


@pytest.mark.slow
def test_processors_without_wide_registers_give_the_same_forces():
    """Compiled for no processor in particular, the engine has 8 lanes, whatever this one has."""
    test = f"{__file__}::{test_energies_forces_and_torques_are_those_of_hoomds_beads.__name__}"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-m", "pytest", test, "-k", "crowded"]
    assert subprocess.run(command, env=environment, capture_output=True).returncode == 0


def test_overlapping_cones_are_reported_as_a_blow_up():
    system = Cones(2, 2, 60)
    rows = system.initial(1, np.random.default_rng(0))
    rows[0, 2, POSITION] = rows[0, 1, POSITION] + 0.5
    with pytest.raises(SimulationError, match="blew up"):
        list(system.advance(rows, Segment(np.array([DEPTHS]), 10, Stream(0, "test"))))


@pytest.mark.parametrize(
    ("settings", "device", "begun_with", "engine"),
    [
        ({}, "cpu", "", "the built-in engine"),
        ({}, "gpu", "", "HOOMD-blue"),
        ({}, "cpu", "300 cones on HOOMD-blue", "HOOMD-blue"),
        ({}, "gpu", "300 cones on the built-in engine", "the built-in engine"),
        ({"forces": "beads"}, "cpu", "", "HOOMD-blue"),
        ({"engine": "builtin"}, "cpu", "300 cones on HOOMD-blue", "the built-in engine"),
    ],
)
def test_auto_follows_the_run_and_then_the_device(settings, device, begun_with, engine):
    chosen = Cones(**settings).choose_engine(device, begun_with)
    assert chosen.describe() == f"300 cones on {engine}"


def test_hoomds_settings_are_refused_on_the_built_in_engine():
    with pytest.raises(InputError, match="Remove one of the two keys"):
        distopt.states(
            "cones", "", overrides={"system.engine": "builtin", "system.forces": "beads"}
        )


def test_a_run_that_began_on_hoomd_goes_on_there(tmp_path, monkeypatch):
    small = {"system.pentamers": 2, "system.hexamers": 2, "system.equilibration": 1}
    small |= {"resources.ray": False, "sampling.trajectories": 1, "goal.duration": 2}
    small |= {"model.lag": 1, "sampling.frame_time": 1, "sampling.segment": 1}

    def stop(stage, done, total):
        if done:
            raise KeyboardInterrupt

    # At first, `auto` means HOOMD, as it does on a GPU.
    monkeypatch.setattr(Cones, "_engine_on", lambda *_: "hoomd")
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            distopt.run("cones-small", tmp_path, overrides=small, progress=stop)
        monkeypatch.undo()
    assert f"Resuming {tmp_path}: 4 cones on HOOMD-blue." in (tmp_path / "run.log").read_text()
