"""The chain's interactions. Diameter, kT and a bead's diffusion coefficient are 1."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers

FRICTION = 10.0  # of the Langevin dynamics, with mass 1
_INERTIAL_STEP = 0.4  # in units of the inverse square root of the stiffness
MAX_DEPTH = 20.0  # deeper wells are stiffer than the time step allows for


@dataclass(frozen=True)
class Physics:
    """The model of a colloidal chain: its beads, their interactions and its dynamics.

    `sequence` has one letter per bead, for its type. `rho` is the inverse range of the attraction.
    """

    sequence: str
    rho: float
    overdamped: bool

    @property
    def beads(self) -> int:
        return len(self.sequence)

    @property
    def stiffness(self) -> float:
        return 28 * self.rho**2

    @property
    def cutoff(self) -> float:
        return 1 + 10 / self.rho

    @property
    def contact(self) -> float:
        return 1 + 4 / self.rho

    @cached_property
    def types(self) -> list[str]:
        """The letters of the bead types. R and B come first, as in the paper's names for depths."""
        return sorted(set(self.sequence), key=lambda kind: ("RB".find(kind) % 3, kind))

    @cached_property
    def type_pairs(self) -> list[tuple[str, str]]:
        """The pair of bead types that each well depth belongs to."""
        return list(itertools.combinations_with_replacement(self.types, 2))

    @cached_property
    def pairs(self) -> Integers:
        """The index pairs of the beads that can make a contact, with shape (pairs, 2)."""
        return np.column_stack(np.triu_indices(self.beads, 2))

    @cached_property
    def depth_of_pair(self) -> Integers:
        """The index of the well depth that acts between the two beads of each of `pairs`."""
        kinds = [
            sorted((self.sequence[i], self.sequence[j]), key=self.types.index)
            for i, j in self.pairs
        ]
        return np.array([self.type_pairs.index((a, b)) for a, b in kinds])

    def steps(self, time: float) -> tuple[int, float]:
        """The number and size of the integrator's steps that span `time` of the chain."""
        # With inertia a bead diffuses 1/FRICTION as fast, so the clock runs that much longer.
        clock = time if self.overdamped else time * FRICTION
        inertial = _INERTIAL_STEP / math.sqrt(self.stiffness)
        longest = 0.2 / self.stiffness if self.overdamped else inertial
        count = math.ceil(clock / longest - 1e-9)
        return count, clock / count

    def pair_potential(self, r: Floats, depth: float) -> tuple[Floats, Floats]:
        """The energy and the force between two beads at the distances `r`, for one well depth.

        The repulsive core ignores the depth, so raising the depth never leaves beads overlapping.
        """
        decay = np.exp(-self.rho * np.maximum(r - 1, 0))
        overlap = np.maximum(1 - r, 0)
        energy = self.stiffness * overlap**2 / 2 + depth * decay * (decay - 2)
        force = self.stiffness * overlap + 2 * self.rho * depth * decay * (decay - 1)
        return energy * (r < self.cutoff), force * (r < self.cutoff)
