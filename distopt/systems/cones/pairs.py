"""The potentials between two bodies' beads, as the table that compiled forces read."""

import math

import numpy as np

from distopt.arrays import Floats
from distopt.systems.cones.physics import BEADS, KINDS, TYPES, Cores, Geometry, Wells, bead_type

#: The nanoparticle's kind, after the subunits'. It has one bead, at its centre.
NANOPARTICLE = TYPES.index("S")
#: The table's fields. A well has a steepness, and a repulsion has none.
CUTOFF_SQUARED, STRENGTH, LENGTH, STEEPNESS, SHIFT = range(5)

_PLACES = {"S": (NANOPARTICLE, 0)} | {
    bead_type(kind, bead): (kind, bead) for kind in range(len(KINDS)) for bead in range(BEADS)
}


def pair_table(cores: Cores, wells: Wells) -> Floats:
    """Tabulates the potential between every two beads, for the compiled forces.

    The axes are two bodies' kinds, a bead of each, and the fields from CUTOFF_SQUARED to SHIFT.
    Beads that do not interact have a cutoff of zero.
    """
    entries = {}
    for pair, (strength, sigma, cutoff) in cores.items():
        entries[pair] = [cutoff**2, 4 * strength, sigma, 0, 4 * strength * (sigma / cutoff) ** 12]
    for pair, (depth, r0, alpha, cutoff) in wells.items():
        decay = math.exp(-alpha * (cutoff - r0))
        entries[pair] = [cutoff**2, depth, r0, alpha, depth * decay * (decay - 2)]
    table = np.zeros((3, 3, BEADS, BEADS, 5))
    for pair, fields in entries.items():
        a, i = _PLACES[pair[0]]
        b, j = _PLACES[pair[1]]
        table[a, b, i, j] = table[b, a, j, i] = fields
    return table


def bead_offsets(geometry: Geometry, origin: float = 0.0) -> Floats:
    """Each bead's position along its body's axis, with shape (kinds, beads).

    A cone's beads are measured from `origin`.
    """
    return np.array([geometry.offsets - origin, geometry.offsets - origin, np.zeros(BEADS)])


def reach(table: Floats, offsets: Floats) -> Floats:
    """The distance between two bodies' origins beyond which no beads interact, by their kinds."""
    arms = abs(offsets)[:, None, :, None] + abs(offsets)[None, :, None, :]
    return (np.sqrt(table[..., CUTOFF_SQUARED]) + arms).max(axis=(2, 3))
