"""The cones' forces from HOOMD's own rigid bodies and pair potentials, with a particle per bead."""

from typing import Any

from distopt.systems.cones.physics import BEADS, KINDS, Cores, Geometry, Wells, bead_type
from distopt.systems.hoomd import require_hoomd

# Lennard-Jones with σ this much larger, and ε to match, has no attraction left to speak of.
_STRETCH = 100.0


class BeadForces:
    def __init__(self, simulation: Any, geometry: Geometry, cores: Cores, buffer: float) -> None:
        md = require_hoomd().md
        self.rigid = md.constrain.Rigid()
        for kind, name in enumerate(KINDS):
            self.rigid.body[name] = {
                "constituent_types": [bead_type(kind, bead) for bead in range(BEADS)],
                "positions": [(0, 0, z) for z in geometry.offsets],
                "orientations": [(1, 0, 0, 0)] * BEADS,
            }
        self.rigid.create_bodies(simulation.state)
        neighbours = md.nlist.Cell(buffer, exclusions=("body",))
        morse = md.pair.Morse(neighbours, default_r_cut=0, mode="shift")
        morse.params.default = {"D0": 0, "alpha": 1, "r0": 1}
        for pair, (*_, cutoff) in geometry.attractions(0, 0).items():
            morse.r_cut[pair] = cutoff
        repulsion = md.pair.LJ(neighbours, default_r_cut=0, mode="shift")
        repulsion.params.default = {"epsilon": 0, "sigma": 1}
        for pair, (strength, sigma, cutoff) in cores.items():
            repulsion.params[pair] = {"epsilon": strength / _STRETCH**12, "sigma": sigma * _STRETCH}
            repulsion.r_cut[pair] = cutoff
        self.forces = [morse, repulsion]

    def set_wells(self, wells: Wells) -> None:
        for pair, (depth, r0, alpha, _) in wells.items():
            self.forces[0].params[pair] = {"D0": depth, "alpha": alpha, "r0": r0}

    def energies(self) -> tuple[float, float]:
        return self.forces[0].energy, self.forces[1].energy
