"""The cones' geometry and interactions, in nm and kT. docs/cones.md lists them."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.arrays import Floats

PENTAMER = 0
HEXAMER = 1
KINDS = "PH"
BEADS = 6
LABEL_BEAD = 4
TIME_STEP = 0.02
INERTIA = np.array([[8.171, 8.171, 4.447], [7.266, 7.266, 2.636]])  # by kind
CORE_DEPTH = (6.3, 7.0)  # of the nanoparticle's well, by kind

#: For pairs of particle types: the Morse depth, position, steepness and cutoff.
Wells = dict[tuple[str, str], tuple[float, float, float, float]]
#: For pairs of particle types: ε, σ and the cutoff of `4 ε (σ/r)¹²`.
Cores = dict[tuple[str, str], tuple[float, float, float]]


def bead_type(kind: int, bead: int) -> str:
    return f"{KINDS[kind]}A{bead + 1}"


TYPES = [*KINDS, "S", *(bead_type(kind, bead) for kind in (1, 0) for bead in range(BEADS))]


@dataclass(frozen=True)
class Geometry:
    """The shapes of the conical subunits and the nanoparticle, and the potentials that follow.

    `angle` is in degrees, and `radius` is that of a hexamer's outermost bead.
    """

    height: float
    angle: float
    radius: float
    pentamer_ratio: float
    nanoparticle_radius: float
    attached_within: float

    @cached_property
    def _apex(self) -> float:
        """The distance from the cone's tip to bead 0."""
        return self.radius / math.sin(math.radians(self.angle)) - self.height

    @cached_property
    def radii(self) -> Floats:
        """The radius of each bead of each kind of subunit, with shape (kinds, beads)."""
        along = self._apex + np.linspace(0, self.height, BEADS)
        return np.outer([self.pentamer_ratio, 1], along * math.sin(math.radians(self.angle)))

    @cached_property
    def offsets(self) -> Floats:
        """Each bead's place on a body's z axis, which points at the nanoparticle once attached."""
        return -self._apex / 4 + (0.95 - np.arange(BEADS) / 5) * self.height

    @property
    def well_radius(self) -> float:
        return self.nanoparticle_radius + 0.3

    @property
    def keep_out(self) -> float:
        """The least distance from the nanoparticle's centre to a new free subunit's LABEL_BEAD."""
        return self.attached_within + 2

    def attractions(self, hexamer_pentamer: float, hexamer_hexamer: float) -> Wells:
        wells = {}
        for kind, depth in ((PENTAMER, hexamer_pentamer), (HEXAMER, hexamer_hexamer)):
            for bead in range(1, BEADS - 1):
                sigma = self.radii[HEXAMER, bead] + self.radii[kind, bead]
                pair = bead_type(HEXAMER, bead), bead_type(kind, bead)
                wells[pair] = depth, sigma, 14 / sigma, sigma + 2
            cutoff = self.nanoparticle_radius + 3
            wells["S", bead_type(kind, 0)] = CORE_DEPTH[kind], self.well_radius, 2.0, cutoff
        return wells

    def repulsions(self) -> Cores:
        radii = self.radii
        cores = {}

        def repel(a: int, i: int, b: int, j: int, strength: float = 0.5, reach: float = 1) -> None:
            sigma = radii[a, i] + radii[b, j]
            cores[bead_type(a, i), bead_type(b, j)] = strength, sigma, reach * sigma

        for i, j in itertools.combinations(range(BEADS), 2):
            for a, b in ((HEXAMER, HEXAMER), (PENTAMER, PENTAMER), (PENTAMER, HEXAMER)):
                repel(a, i, b, j, 0.05 if (i, j) == (0, BEADS - 1) else 0.5)
        for kind, bead in itertools.product((PENTAMER, HEXAMER), (0, BEADS - 1)):
            repel(kind, bead, HEXAMER, bead)
        for bead in range(BEADS):
            repel(PENTAMER, bead, PENTAMER, bead, reach=1.25)
        # The authors' code exchanges the two beads' places for this one pair.
        sigma = radii[PENTAMER, 5] + radii[HEXAMER, 4]
        cores[bead_type(PENTAMER, 4), bead_type(HEXAMER, 5)] = 0.5, sigma, sigma
        for kind, bead in itertools.product((PENTAMER, HEXAMER), (3, 4, 5)):
            sigma = self.nanoparticle_radius + radii[kind, bead]
            cores["S", bead_type(kind, bead)] = 0.5, sigma, sigma
        return cores

    def fence(self) -> Cores:
        """A repulsion that keeps free subunits off the nanoparticle while they equilibrate."""
        wall = 1.0, self.keep_out, self.keep_out
        return {("S", bead_type(kind, LABEL_BEAD)): wall for kind in (PENTAMER, HEXAMER)}
