"""Where a large model trades accuracy for time. docs/method.md lists these choices."""

from dataclasses import dataclass

import numpy as np

from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import FeasibilitySet, Neighbourhood
from distopt.markov.model import Model

_LARGE = 1e7  # entries times intervals
_CLIMB_POINTS = 64  # about how many grid points a climb on a large model needs at hand


@dataclass(frozen=True)
class Accuracy:
    """How finely a model is evaluated.

    Attributes:
        large: Whether exact matrices would be too slow for anything but the reported yields.
        spacing: That of the grid cache, in scaled units.
        climb_bytes: The cache that a climb needs to be fast.
    """

    domain: Domain
    large: bool
    spacing: float
    climb_bytes: float

    @classmethod
    def of(cls, model: Model, domain: Domain, intervals: int, grid: float | None) -> "Accuracy":
        """`grid` is the spacing that the user asks for, if any."""
        matrices = model.matrices(domain.project(domain.upper[None])[0])
        large = bool(np.count_nonzero(matrices.values[0]) * intervals > _LARGE)
        climb_bytes = _CLIMB_POINTS * matrices.expandable(0 * domain.scale).nbytes if large else 0
        if grid is None and isinstance(domain, Neighbourhood):
            grid = 0  # with so many parameters, a climb would hardly ever come back to a point
        if grid is None:
            bounds = domain.bounds if isinstance(domain, FeasibilitySet) else domain
            narrowest = float(min(filter(None, bounds.extent / bounds.scale), default=1))
            grid = narrowest / (32 if large else 128)
        return cls(domain, large, grid, climb_bytes)

    def grid(self, model: Model, limit: float) -> GridCache:
        """The model that the optimizer evaluates: matrices from a grid cache of `limit` bytes."""
        return GridCache(model, self.domain, self.spacing, limit)

    def sketch(self, model: Model, limit: float) -> GridCache:
        """The model for all else that is not reported as a yield. A small model stays exact."""
        return GridCache(model, self.domain, self.spacing if self.large else 0, limit)
