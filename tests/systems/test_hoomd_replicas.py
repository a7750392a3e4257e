"""Replicas of a user's HOOMD model are independent, keep their filters, and blow up alone."""

from unittest import mock

import gsd.hoomd
import hoomd
import numpy as np
import pytest

import distopt
from distopt import InputError
from distopt.markov.labels import BLOWN_UP
from distopt.systems.base import Segment, Stream
from distopt.systems.hoomd import new_frame, require_gpu
from distopt.systems.jobs import Job, attempt, run_job


def segment(frames, frame_time=1.0, number=0):
    return Segment(np.ones((frames, 1)), frame_time, Stream(0, "test", number))


class Gas(distopt.HoomdSystem):
    """Four free discs under Nosé–Hoover, whose velocities `build` draws or the start has."""

    parameters = ("kT",)

    def __init__(self, draws=True):
        self.draws = draws

    def start(self, rng):
        places = [[0, 0, 0], [2, 0, 0], [0, 2, 0], [-2, -2, 0]]
        speeds = [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]
        return new_frame([60, 60, 0], ["A"], position=places, velocity=speeds, mass=[1, 1, 3, 3])

    def build(self, simulation):
        if self.draws:
            simulation.state.thermalize_particle_momenta(hoomd.filter.All(), 1)
        bath = hoomd.md.methods.thermostats.MTTK(kT=1, tau=1)
        method = hoomd.md.methods.ConstantVolume(hoomd.filter.All(), bath)
        simulation.operations.integrator = hoomd.md.Integrator(0.01, methods=[method])

    def apply(self, simulation, values):
        pass

    def state(self, frame):
        return "left" if frame.particles.position[0, 0] < 0 else "right"


@pytest.fixture
def file(tmp_path):
    with gsd.hoomd.open(tmp_path / "gas.gsd", "w") as trajectory:
        trajectory.append(Gas().start(None))
    return str(tmp_path / "gas.gsd")


@pytest.mark.parametrize("draws", [True, False])
def test_replicas_from_one_file_go_their_own_ways(draws, file):
    config = {
        "system": Gas(draws),
        "parameters": {"kT": {"bounds": [0.5, 2]}},
        "goal": {"target": "left", "duration": 1, "start": file},
        "model": {"lag": 1},
        "resources": {"ray": False},
    }
    found = distopt.verify(config, distopt.Protocol(("kT",), 1, [[1]]), replicas=300)
    assert found.value == pytest.approx(0.5, abs=0.09)  # by symmetry, within three errors


def test_a_restart_without_noise_keeps_its_places_and_its_kinetic_energy():
    system = Gas(draws=False)
    restarts = system.refresh(system.initial(5, np.random.default_rng(0)), segment(1))
    particles = [system.frame(row).particles for row in restarts]
    assert len({each.velocity.tobytes() for each in particles}) == 5
    for each in particles:
        assert np.array_equal(each.position, system.start(None).particles.position)
        assert each.mass @ (each.velocity**2).sum(axis=1) == pytest.approx(8)
        assert each.mass @ each.velocity == pytest.approx(0) and not each.velocity[:, 2].any()


def test_with_noise_a_file_gets_what_build_draws_and_a_snapshot_stays_as_it_is(file):
    class Damped(Gas):
        def build(self, simulation):
            super().build(simulation)
            bath = hoomd.md.methods.Langevin(hoomd.filter.All(), 1)
            simulation.operations.integrator.methods = [bath]

    system = Damped()
    started = system.refresh(system.load(file).repeat(3, axis=0), segment(1))
    assert len(np.unique(started, axis=0)) == 3
    assert np.array_equal(system.refresh(started, segment(1)), started)


class Above(hoomd.filter.CustomFilter):
    def __hash__(self):
        return 1

    def __eq__(self, other):
        return isinstance(other, Above)

    def __call__(self, state):
        return np.flatnonzero(state.get_snapshot().particles.position[:, 2] > -2)


@pytest.mark.parametrize("by_tags", [False, True])
def test_a_filter_keeps_what_it_selected_at_the_start(by_tags):
    class Substrate(Gas):
        def start(self, rng):
            frame = new_frame([6, 6, 6], ["A"], position=rng.uniform(-3, 3, (60, 3)))
            frame.bonds.N, frame.bonds.types = 1, ["link"]
            frame.bonds.group = [rng.choice(60, 2, replace=False)]
            return frame

        def build(self, simulation):
            above = hoomd.filter.Tags(Above()(simulation.state).tolist()) if by_tags else Above()
            bath = hoomd.md.methods.Brownian(above, kT=1)
            simulation.operations.integrator = hoomd.md.Integrator(0.01, methods=[bath])

    system = Substrate()
    rows = [system.initial(1, np.random.default_rng(1))]
    for number in range(6):
        rows += system.advance(rows[-1], segment(2, number=number))
    first, before, last = (system.frame(rows[n][0]) for n in (0, -2, -1))
    moving = (before.particles.position != last.particles.position).any(axis=1)
    assert np.array_equal(moving, first.particles.position[:, 2] > -2)
    assert np.array_equal(first.bonds.group, last.bonds.group)


class Dimer(Gas):
    """A FENE bond, which half of the starts throw apart."""

    def start(self, rng):
        speeds = np.outer([-1, 1], [rng.choice([0, 200]), 0, 0])
        frame = new_frame([20, 20, 20], ["A"], position=[[0, 0, 0], [0.97, 0, 0]], velocity=speeds)
        frame.bonds.N, frame.bonds.types, frame.bonds.group = 1, ["b"], [[0, 1]]
        return frame

    def build(self, simulation):
        bond = hoomd.md.bond.FENEWCA()
        bond.params["b"] = {"k": 30, "r0": 1.5, "epsilon": 1, "sigma": 1, "delta": 0}
        bath = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1)
        simulation.operations.integrator = hoomd.md.Integrator(0.005, methods=[bath], forces=[bond])


def test_a_bond_that_tears_is_a_blow_up_of_its_replica_alone():
    starts = Dimer().initial(10, np.random.default_rng(0))
    thrown = np.flatnonzero([Dimer().frame(row).particles.velocity.any() for row in starts])
    done = run_job(Dimer(), Job(10, starts, segment(3), blown_up=()))
    assert 0 < len(thrown) < 10 and done.blown_up == tuple(thrown)
    assert done.trajectories.where(BLOWN_UP.__eq__)[thrown, 1:].all()
    failure = attempt(Dimer(), Job(1, starts[thrown[:1]], segment(3)))
    assert not failure.retry and "It blew up (Error in bond calculation)" in failure.cause


@pytest.mark.parametrize(("side", "is_blow_up"), [(8, True), (4, False)])
def test_a_box_that_collapses_blows_up_but_one_that_begins_too_small_is_a_mistake(side, is_blow_up):
    class Squeezed(Gas):
        def start(self, rng):
            return new_frame([side] * 3, ["A"], position=[[0, 0, 0], [1.5, 1, 0]])

        def build(self, simulation):
            pair = hoomd.md.pair.Gaussian(hoomd.md.nlist.Cell(0.4), default_r_cut=2.5)
            pair.params["A", "A"] = {"epsilon": 1, "sigma": 1}
            piston = hoomd.md.methods.ConstantPressure(hoomd.filter.All(), 5, 1, "xyz")
            simulation.operations.integrator = hoomd.md.Integrator(
                0.005, methods=[piston], forces=[pair]
            )

    failure = attempt(Squeezed(), Job(1, None, segment(20)))
    assert "too small" in failure.cause and ("blew up" in failure.cause) == is_blow_up


def test_the_tuner_of_event_chains_is_refused():
    class Chains(Gas):
        def build(self, simulation):
            simulation.operations.integrator = hoomd.hpmc.nec.integrate.Sphere()
            tuner = hoomd.hpmc.nec.tune.ChainTime.scale_solver(10, target=20)
            simulation.operations.tuners.append(tuner)

    with pytest.raises(InputError, match="ChainTime changes the chain time"):
        Chains().check(np.zeros(1), np.ones(1))


def test_a_response_is_followed_in_whole_time_steps():
    config = {
        "system": Gas(),
        "parameters": {"kT": {"bounds": [0.5, 2], "response_time": 0.1}},
        "goal": {"target": ["left", "right"], "duration": 0.42},
        "model": {"lag": 0.21},
        "resources": {"ray": False},
    }
    jump = distopt.Protocol(("kT",), 0.21, [[2], [1]])
    with mock.patch.object(Gas, "apply", autospec=True) as apply:
        distopt.verify(config, jump, replicas=1, target="*")
    seen = [call.args[2]["kT"] for call in apply.call_args_list]
    assert seen == pytest.approx([2, *1 + np.exp(-(np.arange(21) + 0.5) / 10)], abs=1e-3)


@pytest.mark.skipif(bool(hoomd.device.GPU.get_available_devices()), reason="needs no GPU")
def test_a_build_for_gpus_is_not_taken_for_a_gpu():
    with mock.patch("hoomd.version.gpu_enabled", True), pytest.raises(InputError, match="finds no"):
        require_gpu()
