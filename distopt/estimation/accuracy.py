"""Where a large model trades accuracy for time. docs/method.md lists these choices."""

from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Floats
from distopt.control.problem import Problem
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import FeasibilitySet, Neighbourhood
from distopt.markov.model import Model

_LARGE = 1e7  # entries times intervals
_CLIMB_POINTS = 40  # about how many grid points a climb on a large model needs at hand
_FLOOR, _LOWEST_FLOOR = 2e-7, 1e-30
_HOLD = 1 / 16  # of the bounds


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
            grid = _narrowest(domain) / (16 if large else 128)
        return cls(domain, large, grid, climb_bytes)

    def grid(self, model: Model, limit: float) -> GridCache:
        """The model that the optimizer evaluates: matrices from a grid cache of `limit` bytes."""
        return GridCache(model, self.domain, self.spacing, limit)

    def sketch(self, model: Model, limit: float) -> GridCache:
        """The model for all else that is not reported as a yield. A small model stays exact."""
        return GridCache(model, self.domain, self.spacing if self.large else 0, limit)

    def with_floor(self, problem: Problem, usual_yield: float) -> Problem:
        """On a large model, rows whose probability is negligible beside that yield are skipped."""
        return replace(problem, floor=self.large * max(_FLOOR * usual_yield, _LOWEST_FLOOR))

    def held(self, values: Floats) -> Floats:
        """A protocol as far as its errors depend on it. A large model needs few matrices for that.

        Intervals whose values differ little make one hold, so a short pulse is never lost.
        """
        if not self.large:
            return values
        points, firsts = self.domain.to_unit(values) / (_HOLD * _narrowest(self.domain)), [0]
        for n, point in enumerate(points):
            if abs(point - points[firsts[-1]]).max() > 1:
                firsts.append(n)
        lengths = np.diff([*firsts, len(values)])
        return np.repeat(values[firsts + lengths // 2], lengths, axis=0)


def _narrowest(domain: Domain) -> float:
    """The least width of a parameter's bounds, in scaled units."""
    bounds = domain.bounds if isinstance(domain, FeasibilitySet) else domain
    return float(min(filter(None, bounds.extent / bounds.scale), default=1))
