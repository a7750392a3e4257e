"""Discs in a plane, each with a sticky tip on a stalk. Tips clump, so the discs close into rings.

There are two kinds. Unlike tips stick about half as well, which is enough to make mixed rings.
"""

import gsd.hoomd
import hoomd
import numpy as np

import distopt


class Rings(distopt.HoomdSystem):
    parameters = ("attraction",)

    def __init__(self, discs: int = 160, box: float = 40.0, stalk: float = 1.35):
        self.discs, self.box, self.stalk = discs, box, stalk

    def start(self, rng):
        """A gas on random sites of a square grid. `build` adds the tips."""
        side = int(self.box / 2)
        sites = np.array(np.divmod(rng.choice(side**2, self.discs, replace=False), side)).T
        turns = rng.uniform(0, np.pi, self.discs)
        frame = gsd.hoomd.Frame()
        frame.configuration.box = [self.box, self.box, 0, 0, 0, 0]
        frame.particles.N, frame.particles.types = self.discs, ["A", "B", "a", "b"]
        frame.particles.typeid = np.arange(self.discs) % 2
        frame.particles.position = np.pad(((sites + 0.5) / side - 0.5) * self.box, [(0, 0), (0, 1)])
        frame.particles.orientation = np.c_[np.cos(turns), 0 * turns, 0 * turns, np.sin(turns)]
        frame.particles.moment_inertia = np.tile([0, 0, 1.5], (self.discs, 1))
        return frame

    def build(self, simulation):
        rigid = hoomd.md.constrain.Rigid()
        for disc, tip in ("Aa", "Bb"):
            place = {"positions": [(self.stalk, 0, 0)], "orientations": [(1, 0, 0, 0)]}
            rigid.body[disc] = {"constituent_types": [tip], **place}
        if simulation.state.N_particles == self.discs:
            rigid.create_bodies(simulation.state)
        self.pair = hoomd.md.pair.Gaussian(hoomd.md.nlist.Cell(buffer=1.5), 0, mode="shift")
        self.pair.params.default = {"epsilon": 100, "sigma": 0.28}
        self.pair.r_cut[[("A", "A"), ("A", "B"), ("B", "B")]] = 1.1
        self.pair.r_cut[[("a", "a"), ("a", "b"), ("b", "b")]] = 0.7
        bath = hoomd.md.methods.Langevin(
            hoomd.filter.Rigid(), kT=1, default_gamma=0.1, default_gamma_r=(0.15, 0.15, 0.15)
        )
        simulation.operations.integrator = hoomd.md.Integrator(
            dt=0.03, methods=[bath], forces=[self.pair], rigid=rigid, integrate_rotational_dof=True
        )

    def apply(self, simulation, values):
        for tips, share in {("a", "a"): 1, ("b", "b"): 1, ("a", "b"): 0.55}.items():
            self.pair.params[tips] = {"epsilon": -share * values["attraction"], "sigma": 0.22}

    def picture(self, replica):
        """For the report, which would otherwise draw the tips as large as the discs."""
        frame = self.frame(replica)
        frame.particles.diameter = np.where(frame.particles.typeid < 2, 1, 0.3)
        return frame
