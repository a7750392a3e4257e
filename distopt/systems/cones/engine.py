"""One box of cones in HOOMD."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.systems.base import Stream
from distopt.systems.cones.bodies import MOMENTUM, ORIENTATION, POSITION, VELOCITY, Bodies
from distopt.systems.cones.physics import BEADS, INERTIA, KINDS, LABEL_BEAD, TYPES, Geometry, bead_type
from distopt.systems.hoomd import new_simulation, require_hoomd

# Lennard-Jones with σ this much larger and ε to match has no attraction left to speak of, and is
# several times faster than the potentials with a free exponent.
_STRETCH = 100.0


@dataclass(frozen=True)
class Neighbours:
    """How neighbours are listed. It changes the speed alone; docs/benchmarks.md has the figures."""

    method: str = "Tree"
    buffer: float = 3.0
    shared: bool = True


class Box:
    """With `held`, those subunits and the nanoparticle stay put, and no others can attach."""

    def __init__(
        self,
        bodies: Bodies,
        geometry: Geometry,
        neighbours: Neighbours,
        dt: float,
        stream: Stream,
        steps: int,
        skip: int = 0,
        held: Flags | None = None,
    ) -> None:
        hoomd = require_hoomd()
        self._geometry, self._count, self._depths = geometry, len(bodies.rows), None
        self.simulation = new_simulation(_snapshot(bodies), stream, steps, skip)
        rigid = hoomd.md.constrain.Rigid()
        for kind, name in enumerate(KINDS):
            rigid.body[name] = {
                "constituent_types": [bead_type(kind, bead) for bead in range(BEADS)],
                "positions": [(0, 0, z) for z in geometry.offsets],
                "orientations": [(1, 0, 0, 0)] * BEADS,
            }
        rigid.create_bodies(self.simulation.state)
        lists = [
            getattr(hoomd.md.nlist, neighbours.method)(neighbours.buffer, exclusions=("body",))
            for _ in range(2)
        ]
        self.morse = hoomd.md.pair.Morse(lists[0], default_r_cut=0, mode="shift")
        self.morse.params.default = {"D0": 0, "alpha": 1, "r0": 1}
        for pair, (*_, cutoff) in geometry.attractions(0, 0).items():
            self.morse.r_cut[pair] = cutoff
        self.repulsion = hoomd.md.pair.LJ(lists[not neighbours.shared], default_r_cut=0, mode="shift")
        self.repulsion.params.default = {"epsilon": 0, "sigma": 1}
        cores = geometry.repulsions()
        moving = hoomd.filter.Rigid(("center", "free"))
        if held is not None:
            wall = 1.0, geometry.keep_out, geometry.keep_out
            cores |= {("S", bead_type(kind, LABEL_BEAD)): wall for kind in range(len(KINDS))}
            moving = hoomd.filter.Tags((1 + np.flatnonzero(~held)).tolist())
        for pair, (strength, sigma, cutoff) in cores.items():
            self.repulsion.params[pair] = {"epsilon": strength / _STRETCH**12, "sigma": sigma * _STRETCH}
            self.repulsion.r_cut[pair] = cutoff
        self.simulation.operations.integrator = hoomd.md.Integrator(
            dt,
            integrate_rotational_dof=True,
            forces=[self.morse, self.repulsion],
            methods=[hoomd.md.methods.Langevin(moving, 1.0, default_gamma=1.0, default_gamma_r=(1, 1, 1))],
            rigid=rigid,
        )

    def run(self, depths: Floats, steps: int) -> Floats:
        """Advances at the depths (E_HP, E_HH), and returns the rows of the bodies."""
        if tuple(depths) != self._depths:
            self._depths = tuple(depths)
            for pair, (depth, r0, alpha, _) in self._geometry.attractions(*depths).items():
                self.morse.params[pair] = {"D0": depth, "alpha": alpha, "r0": r0}
        self.simulation.run(steps)
        snapshot = self.simulation.state.get_snapshot()
        particles = snapshot.particles
        parts = particles.position, particles.orientation, particles.velocity, particles.angmom
        return np.concatenate([part[: self._count] for part in parts], axis=1)


def _snapshot(bodies: Bodies) -> Any:
    snapshot = require_hoomd().Snapshot()
    snapshot.configuration.box = [*bodies.box, 0, 0, 0]
    particles, rows = snapshot.particles, bodies.rows
    particles.N, particles.types = len(rows), TYPES
    particles.typeid[:] = [TYPES.index("S"), *bodies.kinds]
    particles.position[:], particles.orientation[:] = bodies.wrap(rows[:, POSITION]), rows[:, ORIENTATION]
    particles.velocity[:], particles.angmom[:] = rows[:, VELOCITY], rows[:, MOMENTUM]
    particles.moment_inertia[1:] = INERTIA[bodies.kinds]
    return snapshot
