"""A user's HOOMD script gives the same physics in segments as in one run, or is refused."""

import gsd.hoomd
import hoomd
import numpy as np
import pytest

import distopt
from distopt import InputError, Segment
from distopt.systems import tuning
from distopt.systems.base import Stream
from distopt.systems.cones.system import Cones
from distopt.systems.hoomd import new_simulation
from distopt.systems.jobs import Job, run_job

SEGMENT = Segment(np.ones((3, 1)), 0.1, Stream(0, "t"))


class Linking(hoomd.custom.Action):
    """Adds a bond, up to `most`, and then breaks them all."""

    most = 5

    def act(self, timestep):
        snapshot = self._state.get_snapshot()
        snapshot.bonds.N = count = (snapshot.bonds.N + 1) % (self.most + 1)
        snapshot.bonds.group[:] = np.arange(count)[:, None] + [0, 1]
        self._state.set_snapshot(snapshot)


class Beads(distopt.HoomdSystem):
    """Ten steps make a frame, whose label is its number of bonds. `extra` adds to `build`."""

    parameters = ("kT",)

    def __init__(self, extra=lambda simulation: None):
        self.extra = extra

    def start(self, rng):
        frame = gsd.hoomd.Frame()
        frame.configuration.box, frame.bonds.types = [20, 20, 20, 0, 0, 0], ["link"]
        frame.particles.N, frame.particles.types = 6, ["A"]
        frame.particles.position = [x for n in range(6) for x in (0.4 * n, 0, 0)]  # a flat list
        return frame

    def build(self, simulation):
        self.bath = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1)
        simulation.operations.integrator = hoomd.md.Integrator(0.01, methods=[self.bath])
        self.extra(simulation)

    def apply(self, simulation, values):
        pass

    def state(self, frame):
        assert frame.bonds.group.tolist() == [[n, n + 1] for n in range(frame.bonds.N)]
        return frame.bonds.N


def linking(trigger):
    def add(simulation):
        simulation.operations.updaters.append(hoomd.update.CustomUpdater(trigger(), Linking()))

    return add


class Squares(hoomd.trigger.Trigger):
    def compute(self, timestep):
        return timestep in (9, 36, 81)


@pytest.mark.parametrize(
    "trigger",
    [
        lambda: hoomd.trigger.Periodic(70),
        lambda: hoomd.trigger.Periodic(13, phase=5),
        lambda: hoomd.trigger.Or([hoomd.trigger.Periodic(50), hoomd.trigger.Periodic(45, 20)]),
        Squares,
    ],
)
def test_triggers_keep_their_rhythm_and_bonds_carry_over(trigger):
    system, replicas, labels = Beads(linking(trigger)), None, []
    for number in range(5):
        segment = Segment(SEGMENT.schedule, 0.1, SEGMENT.stream + number)
        done = run_job(system, Job(2, replicas, segment, snapshots=4, record=1))
        replicas = done.final
        labels += [done.trajectories.states[code][0] for code in done.trajectories.frames[1, 1:]]
        assert [system.state(system.frame(row)) for row in done.saved] == [
            label[0] for label in done.saved_labels
        ]
    plain = system.frame(system.initial(1, np.random.default_rng(0))[0])
    simulation = hoomd.Simulation(hoomd.device.CPU(), seed=1)
    # HOOMD's periodic triggers misfire before their phase, so this begins whole periods later.
    simulation.timestep = 0 if trigger is Squares else 70 * 13 * 45 * 50
    simulation.create_state_from_snapshot(plain)
    system.build(simulation)
    assert labels == [simulation.run(10) or simulation.state.N_bonds for _ in labels]
    assert len(set(labels)) > 2


def test_a_campaign_restarts_from_snapshots_with_any_number_of_bonds(tmp_path):
    class Random(Linking):
        def act(self, timestep):
            if self._state.get_snapshot().particles.velocity[0, 0] > 0:
                super().act(timestep)

    def add(simulation):
        simulation.operations.updaters.append(hoomd.update.CustomUpdater(50, Random()))

    config = {"system": Beads(add), "parameters": {"kT": {"bounds": [0.5, 1]}}, "report": False}
    config |= {"goal": {"target": "2", "duration": 3}, "model": {"lag": 0.5, "resamples": 4}}
    config |= {"sampling": {"frame_time": 0.5, "trajectories": 4, "along": "nodes", "gsd": 1}}
    config |= {"budget": {"rounds": 2, "time": 90}, "resources": {"ray": False}}
    result = distopt.run(config, tmp_path, overrides={"verification.replicas": 4})
    assert result.rounds == 2 and not result.lost
    with gsd.hoomd.open(tmp_path / "trajectories/node-0-0.gsd") as movie:
        assert len({frame.bonds.N for frame in movie}) > 1


def cooling(simulation):
    simulation.operations.integrator.methods[0].kT = hoomd.variant.Ramp(2, 1, 0, 1000)


def compressing(simulation):
    ramp = hoomd.variant.Ramp(0, 1, simulation.timestep, 1000)
    box = hoomd.variant.box.Interpolate(simulation.state.box, [9, 9, 9], ramp)
    simulation.operations.updaters.append(hoomd.update.BoxResize(10, box))


def shrinking(simulation):
    class Shrinking(hoomd.variant.box.BoxVariant):
        def __call__(self, timestep):
            return [max(20 - timestep / 100, 10)] * 3 + [0, 0, 0]

    simulation.operations.updaters.append(hoomd.update.BoxResize(10, Shrinking()))


def releasing(simulation):
    hard(simulation)
    spring, turns = hoomd.variant.Ramp(9, 0, 0, 1000), [[1, 0, 0, 0]] * 6
    tether = hoomd.hpmc.external.Harmonic(np.zeros((6, 3)), turns, spring, 0, turns[:1])
    simulation.operations.integrator.external_potentials = [tether]


def hard(simulation):
    simulation.operations.integrator = hoomd.hpmc.integrate.Sphere()
    simulation.operations.integrator.shape["A"] = {"diameter": 0.5}


def tuned(simulation):
    hard(simulation)
    simulation.operations.tuners.append(hoomd.hpmc.tune.MoveSize.scale_solver(9, ["d"], 0.2))


def shaping(simulation):
    hard(simulation)
    simulation.operations.updaters.append(
        hoomd.hpmc.update.Shape(9, hoomd.hpmc.shape_move.Vertex())
    )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (cooling, "variant Ramp"),
        (compressing, "variant Ramp"),
        (shrinking, "variant Shrinking"),
        (releasing, "variant Ramp"),
        (linking(lambda: hoomd.trigger.And([hoomd.trigger.After(9), Squares()])), "trigger After"),
        (tuned, "MoveSize changes the move sizes"),
        (shaping, "Shape changes the shapes"),
    ],
)
def test_what_cannot_work_in_segments_is_refused_by_name(extra, message):
    with pytest.raises(InputError, match=message):
        Beads(extra).check(np.zeros(1), np.ones(1))


def test_apply_may_begin_a_ramp_but_not_count_from_step_zero():
    class Ramping(Beads):
        def apply(self, simulation, values):
            self.bath.kT = hoomd.variant.Ramp(2, 1, int(values["kT"]) * simulation.timestep, 5)

    assert run_job(Ramping(), Job(1, None, SEGMENT)).trajectories.frames.size == 4
    with pytest.raises(InputError, match="variant Ramp"):
        run_job(Ramping(), Job(1, None, Segment(np.zeros((1, 1)), 0.1, SEGMENT.stream)))


def test_apply_may_resize_the_box_once():
    class Resizing(Beads):
        def apply(self, simulation, values):
            box = hoomd.variant.box.Constant(hoomd.Box.cube(10 * values["kT"]))
            once = hoomd.update.BoxResize(hoomd.trigger.On(simulation.timestep), box)
            simulation.operations.updaters.clear()
            simulation.operations.updaters.append(once)

    segment = Segment(np.array([[1.0], [3.0]]), 0.1, SEGMENT.stream)
    assert run_job(Resizing(), Job(1, None, segment, record=1)).movie[0, :, 0].tolist() == [
        20,
        10,
        30,
    ]


def test_a_solvent_is_refused_and_overlaps_are_reported():
    class Wet(Beads):
        def start(self, rng):
            snapshot = hoomd.Snapshot()
            snapshot.mpcd.N = 5
            return snapshot

    with pytest.raises(InputError, match="MPCD"):
        Wet().check(np.zeros(1), np.ones(1))
    (replica,) = Beads(hard).initial(1, np.random.default_rng(0))
    assert "overlap (5 pairs)" in Beads(hard).diagnose(replica, SEGMENT)


@pytest.mark.parametrize(
    ("count", "name", "message"),
    [(0, "A", "without particles"), (7, "A", "7 A, but Beads has 6 A"), (6, "B", "6 B, but")],
)
def test_a_file_of_another_system_is_refused(tmp_path, count, name, message):
    frame = gsd.hoomd.Frame()
    frame.particles.N, frame.particles.types = count, [name]
    frame.configuration.step = 7
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        file.append(frame)
    with pytest.raises(InputError, match=message):
        list(Beads().read(tmp_path / "a.gsd"))


def test_tuned_kernel_parameters_go_to_the_next_simulation():
    class Tuned(hoomd.md.force.Custom):
        """HOOMD's own operations have no kernels to tune on a CPU."""

        kernel_parameters, is_tuning_complete = None, True

        def set_forces(self, timestep):
            pass

    def simulation_with(parameters):
        simulation, force = new_simulation(Beads().frame(row), SEGMENT, 0), Tuned()
        force.kernel_parameters = parameters
        simulation.operations.integrator = hoomd.md.Integrator(0.01, forces=[force])
        tuning.resume(simulation)
        tuning.remember(simulation)
        return force.kernel_parameters

    (row,) = Beads().initial(1, np.random.default_rng(0))
    assert simulation_with({"pair": (128,)}) == simulation_with({"pair": (32,)}) == {"pair": (128,)}


def test_rigid_bodies_are_among_what_keeps_its_tuning():
    system = Cones(2, 2, 60, forces="beads")
    (rows,) = system.initial(1, np.random.default_rng(0))
    box = system._box(rows, 0.02, SEGMENT, 1, 0)
    assert box.forces.rigid in tuning._operations(box.simulation).values()
