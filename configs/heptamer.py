"""Lennard-Jones discs in a plane. Four A should form a diamond, with three B in its notches."""

import gsd.hoomd
import hoomd
import numpy as np

import distopt


class Heptamer(distopt.HoomdSystem):
    parameters = ("kT",)
    batch_size = 8  # so small a simulation is not worth a sampler's call of its own

    def __init__(self, box: float = 7.0):
        self.box = box

    def start(self, rng):
        """A gas: seven random sites of a square grid."""
        sites = np.array(np.divmod(rng.choice(16, 7, replace=False), 4)).T
        frame = gsd.hoomd.Frame()
        frame.configuration.box = [self.box, self.box, 0, 0, 0, 0]
        frame.particles.N, frame.particles.types = 7, ["A", "B"]
        frame.particles.typeid = [0, 0, 0, 0, 1, 1, 1]
        frame.particles.position = np.pad((sites - 1.5) * self.box / 4, [(0, 0), (0, 1)])
        return frame

    def build(self, simulation):
        """As in any HOOMD script, but without the device, the seed, writers or `run`."""
        neighbours = hoomd.md.nlist.Cell(buffer=0.8)
        attraction = hoomd.md.pair.LJ(neighbours, default_r_cut=2.5, mode="shift")
        for pair, depth in {("A", "A"): 1, ("A", "B"): 0.4, ("B", "B"): 0.1}.items():
            attraction.params[pair] = {"epsilon": depth, "sigma": 1}
        self.bath = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1, default_gamma=1)
        simulation.operations.integrator = hoomd.md.Integrator(
            dt=0.02, methods=[self.bath], forces=[attraction]
        )

    def apply(self, simulation, values):
        self.bath.kT = values["kT"]

    def state(self, frame):
        """Whether the cluster is complete, with five A–A and six A–B contacts."""
        gaps = frame.particles.position[:, None] - frame.particles.position
        gaps -= self.box * np.round(gaps / self.box)
        touching = np.triu(np.linalg.norm(gaps, axis=2) < 1.4, k=1)
        contacts = touching[:4, :4].sum(), touching[:4, 4:].sum()
        return "heptamer" if contacts == (5, 6) else "other"
