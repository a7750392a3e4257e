"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.labels import Label, Predicate
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model


class Entries(Protocol):
    """The entries of a transition matrix, as fitted functions of the scaled parameters."""

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The transition matrix's stored entries at a scaled `point`, and then their derivatives.

        The shape is (1 + parameters, entries). `stretch[j]` is the derivative of the scaled point
        by parameter j.
        """
        ...


@dataclass
class Interpolant(Model):
    """A Markov model whose transition probabilities, `entries`, are fitted between the nodes.

    All its matrices have one CSR sparsity pattern, with a full diagonal. While it is `confined`, it
    refuses points outside the feasibility set.
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    start: Mapping[Label, float] = field()
    targets: Mapping[str, Predicate] = field()
    domain: FeasibilitySet
    indptr: Integers
    indices: Integers
    entries: Entries
    confined: bool = True

    def matrices(self, values: Floats) -> Matrices:
        return self._matrices(self.entries, values)

    def entry_count(self, point: Floats) -> int:
        return len(self.indices)

    def _matrices(self, fit: Entries, values: Floats) -> Matrices:
        (point,), (stretch,) = self._chart(values[None])
        entries = fit.at(point, stretch)
        return Matrices(self.indptr.copy(), self.indices.copy(), entries, np.zeros(len(values)))

    def _chart(self, points: Floats) -> tuple[Floats, Floats]:
        """Converts parameter points to the fit's scaled coordinates, and gives the Jacobians.

        The Jacobians have the shape (points, parameters, coordinates).
        """
        domain = self.domain
        for point in points[~domain.contains(points)] if self.confined else ():
            raise ValueError(f"{domain.describe(point)} is outside the feasibility set")
        directions = np.eye(len(domain.names))[:, domain.varying]
        return domain.scaled(points), directions / (domain.scale * domain.slopes(points))[..., None]

    @property
    def anywhere(self) -> "Interpolant":
        """This model, made to accept points outside the feasibility set, where runs may go."""
        return replace(self, confined=False)
