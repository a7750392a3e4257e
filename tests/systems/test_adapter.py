import gsd.hoomd
import hoomd
import numpy as np
import pytest
import toys

import distopt
from distopt import InputError, Segment
from distopt.systems.base import Stream
from distopt.systems.jobs import Job, run_job


class Dimer(distopt.HoomdSystem):
    """Two particles on a spring, in a plane."""

    parameters = ("kT",)

    def start(self, rng):
        frame = gsd.hoomd.Frame()
        frame.configuration.box = [20, 20, 0, 0, 0, 0]
        frame.particles.N, frame.particles.types = 2, ["A"]
        frame.particles.position = [[0, 0, 0], [0.1, 0, 0]]
        frame.bonds.N, frame.bonds.types, frame.bonds.group = 1, ["spring"], [[0, 1]]
        return frame

    def build(self, simulation):
        spring = hoomd.md.bond.Harmonic()
        spring.params["spring"] = {"k": 4, "r0": 0}
        self.bath = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1)
        simulation.state.thermalize_particle_momenta(hoomd.filter.All(), kT=1)
        simulation.operations.integrator = hoomd.md.Integrator(
            0.05, forces=[spring], methods=[self.bath]
        )

    def apply(self, simulation, values):
        self.bath.kT = values["kT"]

    def state(self, frame):
        return frame.bonds.N


def test_the_schedule_sets_the_temperature():
    system, schedule = Dimer(), np.repeat([[0.5], [2.0]], 300, axis=0)
    stretch = run_job(system, Job(4, None, Segment(schedule, 2.0, Stream(0, "t")), record=4))
    frames = [[system.frame(row).particles for row in replica] for replica in stretch.movie]
    gaps = np.array([[p.position[1] - p.position[0] for p in replica] for replica in frames])
    energies = 2 * (((gaps + 10) % 20 - 10) ** 2).sum(axis=2)
    # Two degrees of freedom hold kT. The tolerance is four standard errors.
    assert [energies[:, 10:300].mean(), energies[:, 310:].mean()] == pytest.approx(
        [0.5, 2], rel=0.13
    )
    assert abs(np.corrcoef(energies[:, 10:300])[np.triu_indices(4, 1)]).max() < 0.25
    assert stretch.trajectories.states == ((1,),)


def test_replicas_share_nothing_and_follow_a_new_time_step():
    shared = {}

    class Global(Dimer):
        def build(self, simulation):
            super().build(simulation)
            shared.update(bath=self.bath, first=simulation.timestep, simulation=simulation)

        def apply(self, simulation, values):
            shared["bath"].kT = values["kT"]
            simulation.operations.integrator.dt = 0.05 / values["kT"]

    segment = Segment(np.array([[1.0], [5.0]]), 1.0, Stream(0, "t"))
    together = run_job(Global(), Job(3, None, segment)).final
    assert shared["simulation"].timestep - shared["first"] == 20 + 100
    assert (together[0] == run_job(Global(), Job(1, None, segment)).final[0]).all()


def test_a_restart_keeps_every_digit_whatever_build_does():
    system, segment = Dimer(), Segment(np.ones((1, 1)), 1.0, Stream(0, "t"))
    (row,) = run_job(system, Job(1, None, segment)).final
    simulation = system._restore(row, segment, 0)[1]
    assert (system._layout.pack(simulation.state.get_snapshot()) == row).all()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda simulation: simulation.run(1), "Equilibrate in start"),
        (lambda simulation: setattr(simulation, "seed", 1), "Leave that to distopt"),
        (lambda simulation: setattr(simulation.operations, "integrator", None), "must set"),
    ],
)
def test_build_may_not_take_over(mistake, message):
    class Wrong(Dimer):
        def build(self, simulation):
            super().build(simulation)
            mistake(simulation)

    with pytest.raises(InputError, match=message):
        Wrong().check(np.zeros(1), np.ones(1))


def test_a_cluster_on_the_boundary_keeps_its_label():
    system = toys.discs()
    (row,) = run_job(
        system, Job(1, None, Segment(np.full((20, 1), 0.05), 2.0, Stream(0, "t")))
    ).final
    frame = system.frame(row)
    label = system.state(frame)
    frame.particles.position[:, :2] -= frame.particles.position[0, :2]
    frame.particles.position[:, :2] = frame.particles.position[:, :2] % 7 - 3.5
    assert system.state(frame) == label and sum(label) > 3
