"""Seven Lennard-Jones discs in a plane, which should end as a hexagon."""

import gsd.hoomd
import hoomd
import numpy as np

import distopt


class Discs(distopt.HoomdSystem):
    parameters = ("kT",)
    batch_size = 8  # so small a simulation is not worth a sampler's call of its own

    def __init__(self, box: float = 8.0):
        self.box = box

    def start(self, rng):
        """A gas: seven random sites of a square grid."""
        sites = np.array(np.divmod(rng.choice(16, 7, replace=False), 4)).T
        frame = gsd.hoomd.Frame()
        frame.configuration.box = [self.box, self.box, 0, 0, 0, 0]
        frame.particles.N, frame.particles.types = 7, ["A"]
        frame.particles.position = np.pad((sites - 1.5) * self.box / 4, [(0, 0), (0, 1)])
        return frame

    def build(self, simulation):
        """As in any HOOMD script, but without the device, the seed, writers or `run`."""
        attraction = hoomd.md.pair.LJ(
            hoomd.md.nlist.Cell(buffer=1), default_r_cut=2.5, mode="shift"
        )
        attraction.params["A", "A"] = {"epsilon": 1, "sigma": 1}
        self.bath = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1, default_gamma=0.5)
        simulation.operations.integrator = hoomd.md.Integrator(
            dt=0.02, methods=[self.bath], forces=[attraction]
        )

    def apply(self, simulation, values):
        self.bath.kT = values["kT"]

    def state(self, frame):
        """The number of contacts, and the most that one disc has. The hexagon is (12, 6)."""
        gaps = frame.particles.position[:, None] - frame.particles.position
        gaps -= self.box * np.round(gaps / self.box)
        contacts = (np.linalg.norm(gaps, axis=2) < 1.45).sum(axis=1) - 1
        return contacts.sum() // 2, contacts.max()
