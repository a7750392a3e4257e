import os
from pathlib import Path

import gsd.hoomd
import numpy as np
import pytest

import distopt
from distopt import InputError, Segment
from distopt.study.lattice import Lattice, listed_nodes
from distopt.systems.base import Stream
from distopt.systems.cones.bead_forces import BeadForces
from distopt.systems.cones.body_forces import BodyForces
from distopt.systems.cones.builtin import box as builtin_engine
from distopt.systems.cones.frames import bodies_in
from distopt.systems.cones.hoomd_engine import Box
from distopt.systems.cones.physics import TYPES
from distopt.systems.cones.system import Cones
from distopt.systems.hoomd import gsd_frames

SMALL = Cones(24, 56, 62, equilibration=5)
T4 = (12, 30, 30, 60, 60)
# From the authors' code: the Morse energy at two pairs of depths, and the repulsion.
REFERENCE = {
    (12, 30, 30, 60, 60): (-959.781, -966.051, 88.594),
    (12, 30, 26, 60, 60): (-981.590, -985.648, 86.041),
    (12, 29, 27, 57, 60): (-952.304, -960.089, 94.532),
    (12, 31, 27, 63, 60): (-1017.324, -1022.357, 79.105),
    (12, 31, 29, 63, 60): (-1024.473, -1028.896, 77.527),
}


def box(bodies, forces=BodyForces):
    return Box(
        bodies, SMALL.geometry, forces, 4.0, 0.02, Segment(None, 0, Stream(0, "test")), 10**6
    )


def energies(bodies, forces, depths):
    if forces == "builtin":
        simulation = builtin_engine.Box(bodies, SMALL.geometry, 0.02, np.random.default_rng(0))
        simulation.run(depths, 0)
        return simulation.measure()[0]
    simulation = box(bodies, forces)
    simulation.run(depths, 0)
    return simulation.forces.energies()


def segment(depths, frames, frame_time):
    return Segment(np.tile(depths, (frames, 1)), frame_time, Stream(0, "test"))


def write_gsd(path, *replicas):
    with gsd.hoomd.open(path, "w") as file:
        for rows in replicas:
            frame = gsd.hoomd.Frame()
            frame.configuration.box = [62, 62, 62, 0, 0, 0]
            frame.particles.N, frame.particles.types = len(rows), TYPES
            frame.particles.typeid = [TYPES.index("S"), *SMALL.kinds]
            frame.particles.position = SMALL.bodies(rows).wrap(rows[:, :3])
            frame.particles.orientation = rows[:, 3:7]
            file.append(frame)
    return path


@pytest.mark.skipif("DISTOPT_CAPSIDS" not in os.environ, reason="DISTOPT_CAPSIDS is not set")
@pytest.mark.parametrize("forces", [BodyForces, BeadForces, "builtin"])
@pytest.mark.parametrize("label", REFERENCE)
def test_the_authors_capsids_have_their_labels_and_energies(label, forces):
    path = Path(os.environ["DISTOPT_CAPSIDS"], "capsid_{}_{}_{}.gsd".format(*label))
    assert distopt.states("cones", path, fine=True) == [label]
    assert distopt.states("cones", path) == [label[:3]]
    assert SMALL.label(SMALL.load(str(path))) == [label]
    (frame,) = gsd_frames(path)
    for depths, morse in zip([(1.35, 1.475), (1.5, 1.3)], REFERENCE[label], strict=False):
        found = energies(bodies_in(frame, SMALL.geometry, path), forces, np.array(depths))
        assert found == pytest.approx((morse, REFERENCE[label][2]), abs=1e-3)


def test_both_ways_to_compute_forces_give_one_trajectory():
    bodies = SMALL.bodies(SMALL.load("t4")[0])
    ends = []
    for forces in (BodyForces, BeadForces):
        simulation = box(bodies, forces)
        simulation.run(np.array([1.3, 1.5]), 100)
        ends.append(simulation.run(np.array([1.7, 1.2]), 100))
    assert abs(ends[0] - bodies.rows)[:, :3].max() > 4  # far enough to list the neighbours again
    assert np.allclose(*ends, atol=1e-6)


def test_a_random_start_is_empty_thermal_and_without_overlaps():
    (rows,) = Cones().initial(1, np.random.default_rng(0))
    bodies = Cones().bodies(rows)
    assert bodies.label(SMALL.geometry) == (0, 0, 0, 0, 0)
    beads, radii = (
        bodies.beads(SMALL.geometry).reshape(-1, 3),
        SMALL.geometry.radii[bodies.kinds].ravel(),
    )
    gaps = np.linalg.norm(bodies.wrap(beads[:, None] - beads), axis=2) - radii[:, None] - radii
    owner = np.arange(len(beads)) // 6
    assert gaps[owner[:, None] != owner].min() >= 0
    simulation = box(bodies)
    assert (rows[:, 7:10] ** 2).mean() == pytest.approx(1, abs=0.15)
    later = simulation.run(np.array([1.5, 1.5]), 500)
    assert (rows[:, 10:] ** 2).mean() == pytest.approx((later[:, 10:] ** 2).mean(), rel=0.2)


def test_a_capsid_holds_together():
    frames = list(SMALL.advance(SMALL.load("t4"), segment([1.35, 1.475], 10, 25)))
    labels = [SMALL.label(frame)[0] for frame in frames]
    assert all(label[0] + label[1] >= 41 for label in labels) and T4 in labels[5:]


def test_a_shell_grows_on_an_empty_nanoparticle():
    start = SMALL.initial(1, np.random.default_rng(0))
    frames = SMALL.advance(start, segment([1.8, 1.5], 60, 100))
    assert any(SMALL.targets["shell"](SMALL.label(frame)[0]) for frame in frames)


@pytest.mark.parametrize("engine", ["builtin", "hoomd"])
def test_a_new_bath_settles_around_a_held_capsid(engine):
    system = Cones(24, 56, 62, equilibration=5, engine=engine)
    saved = SMALL.load("t4")
    saved[0, [1, 30, 31], :3] *= 2.5  # opens a hole that free subunits could fill
    (before,) = SMALL.label(saved)
    fresh = system.refresh(np.repeat(saved, 2, axis=0), segment([1.8, 1.5], 1, 1))
    assert before[0] + before[1] == 39 and SMALL.label(fresh) == [before, before]
    capsids = [SMALL.bodies(rows).capsid(SMALL.geometry).rows[:, :7] for rows in (saved[0], *fresh)]
    assert np.allclose(capsids[0], capsids[1]) and np.allclose(capsids[0], capsids[2])
    assert abs(fresh[0] - fresh[1])[:, :3].max() > 10


def test_frames_are_labelled_across_the_boundary_and_can_be_started_from(tmp_path, command):
    shifted = SMALL.load("t4")[0]
    shifted[:, :3] += [30, -27, 31]
    path = write_gsd(tmp_path / "run.gsd", SMALL.load("empty")[0], shifted)
    assert command("states", "cones", path) == (0, "0,0,0\n12,30,30\n", "")
    assert Cones().label(Cones().load(str(path))) == [T4]
    assert SMALL.label(SMALL.load(f"{path}:0")) == [(0, 0, 0, 0, 0)]
    with pytest.raises(InputError, match="no frame 2"):
        SMALL.load(f"{path}:2")
    with pytest.raises(InputError, match=r"Raise system\.pentamers"):
        Cones(5, 56, 62).load(str(path))


@pytest.mark.parametrize("share", [0, 0.02, 0.9])
def test_a_damaged_gsd_file_is_named(tmp_path, command, share):
    path = write_gsd(tmp_path / "cut.gsd", *SMALL.initial(3, np.random.default_rng(0)))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    status, output, error = command("states", "cones", path)
    assert (status, output) == (2, "") and str(path) in error


def test_geometry_is_a_setting():
    larger = Cones(24, 56, 70, nanoparticle_radius=8.6)
    assert larger.label(larger.load("t4")) == [T4]
    assert np.linalg.norm(larger.load("t4")[0, 1, :3]) == pytest.approx(10.551, abs=1e-3)
    with pytest.raises(InputError, match="do not fit"):
        Cones(box=56).initial(1, np.random.default_rng(0))


def test_the_shipped_campaign_has_the_papers_nodes():
    config = distopt.load_config("cones")
    lattice, listed = Lattice.of(config), listed_nodes(config)
    nodes = np.array([[*point.values()] for point, _ in listed])
    rounds = [group.round for _, group in listed]
    assert len(np.unique(nodes, axis=0)) == 28 and (rounds.count(0), rounds.count(1)) == (19, 9)
    points = np.array([[1.35, 1.475], [1.2, 1.4], [1.5, 1.5], [1.4, 1.31]])
    assert lattice.cover(nodes).contains(points).tolist() == [True, True, True, False]
