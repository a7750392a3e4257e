"""How finely a model is evaluated. All shortcuts for a large model are here.

Reported yields take none of them. docs/method.md has the reasons.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.control.problem import Problem
from distopt.interpolation.cache import Approximation, CacheMap, GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import FeasibilitySet, Neighbourhood
from distopt.markov.model import Model

_LARGE = 1e6  # entries times intervals
_CELLS, _CELLS_TIMES_ROOT_OF_ENTRIES = (16, 128), 7e3  # of the grid, across the bounds
_CLIMB_POINTS = 40  # about how many grid points a climb on a large model needs at hand
# As shares of the yield: the flux under which entries are thinned, and the probabilities under
# which rows are skipped in a climb and in rougher work.
_THINNED_FLUX = 2e-3
_FLOOR = 1e-6
_ROUGH_FLOOR = 4e-6
_HOLD = 1 / 16  # of the bounds


@dataclass(frozen=True)
class Accuracy:
    """How a small model is evaluated: exactly, or on a grid if `spacing` is not 0."""

    domain: Domain
    spacing: float
    #: The cache that a climb needs to be fast.
    climb_bytes: float = 0

    #: How many starts climb to the end, unless the user says otherwise.
    finalists: ClassVar[int] = 4
    #: The protocol is optimized again on one in so many refits.
    refits_per_choice: ClassVar[int] = 1

    @staticmethod
    def of(model: Model, domain: Domain, intervals: int, grid: float | None) -> "Accuracy":
        """Chooses by the model's size. `grid` is the user's spacing in scaled units, if any."""
        matrices = model.matrices(domain.project(domain.upper[None])[0])
        entries = np.count_nonzero(matrices.values[0])
        is_large = entries * intervals > _LARGE
        if grid is None:
            cells = round(np.clip(_CELLS_TIMES_ROOT_OF_ENTRIES / np.sqrt(entries), *_CELLS))
            # With many parameters, a climb would hardly ever come back to a point of a grid.
            is_useless = isinstance(domain, Neighbourhood)
            is_needless = not (model.needs_grid or is_large)
            grid = 0 if is_useless or is_needless else _narrowest(domain) / cells
        if not is_large:
            return Accuracy(domain, grid)
        return Shortcuts(domain, grid, _CLIMB_POINTS * matrices.expandable(0 * domain.scale).nbytes)

    def for_search(self, model: Model, problem: Problem) -> Approximation:
        """How the optimizer evaluates a model."""
        return Approximation(self.domain, self.spacing)

    def approximate_model(self, model: Model, limit: float) -> GridCache:
        """The model for sensitivities and pictures, with a cache of `limit` bytes."""
        return GridCache(model, Approximation(self.domain, 0), limit)

    def held(self, values: Floats) -> Floats:
        """A protocol with few holds, whose yield has about the same errors as this one's."""
        return values

    def refit_yields(self, refit: Model, path: Path, start: Floats) -> Floats:
        """The yield at each time under a path's protocol or policy, in a refit of its model."""
        return forward(refit, start, path.values) @ path.target

    def refitted_entries(
        self,
        notable: Callable[[GridCache, Path], Flags | None],
        paths: Sequence[Path],
        run: CacheMap,
    ) -> Flags | None:
        """The entries whose dependence on the parameters a refit fits again. None means all."""
        return None


@dataclass(frozen=True)
class Shortcuts(Accuracy):
    """The accuracy of a large model, whose exact matrices are too slow for all but the yields."""

    finalists = 2
    refits_per_choice = 4

    def for_search(self, model: Model, problem: Problem) -> Approximation:
        """Thins the model by how long each state is occupied, under jumps between the corners."""
        domain = problem.domain
        late = np.arange(problem.intervals)[:, None] >= problem.intervals / 2
        corners = domain.spread(1)
        occupancy = np.zeros(len(problem.start))
        best_yield = 1e-30
        for first, second in (domain.centre,) * 2, *zip(corners, corners[::-1], strict=True):
            values = np.where(late, second, first)
            populations = forward(self._rough(model, best_yield), problem.start, values)
            occupancy = np.maximum(occupancy, populations.sum(axis=0))
            best_yield = max(best_yield, populations[-1] @ problem.target)
        thinning = model.thinning(occupancy / (_THINNED_FLUX * best_yield))
        return Approximation(self.domain, self.spacing, thinning, _FLOOR * best_yield)

    def approximate_model(self, model: Model, limit: float) -> GridCache:
        return GridCache(model, Approximation(self.domain, self.spacing), limit)

    def held(self, values: Floats) -> Floats:
        """Intervals whose values differ little make one hold, so a short pulse is never lost."""
        points = self.domain.to_unit(values) / (_HOLD * _narrowest(self.domain))
        firsts = [0]
        for n, point in enumerate(points):
            if abs(point - points[firsts[-1]]).max() > 1:
                firsts.append(n)
        lengths = np.diff([*firsts, len(values)])
        return np.repeat(values[firsts + lengths // 2], lengths, axis=0)

    def refit_yields(self, refit: Model, path: Path, start: Floats) -> Floats:
        """Takes few holds and skips improbable rows, since only differences of these count."""
        values = self.held(path.values) if path.values.ndim == 2 else path.values
        return forward(self._rough(refit, path.yields[-1]), start, values) @ path.target

    def _rough(self, model: Model, usual_yield: float) -> GridCache:
        return GridCache(model, Approximation(self.domain, 0, floor=_ROUGH_FLOOR * usual_yield), 0)

    def refitted_entries(
        self,
        notable: Callable[[GridCache, Path], Flags | None],
        paths: Sequence[Path],
        run: CacheMap,
    ) -> Flags | None:
        if any(path.values.ndim == 3 for path in paths):  # a policy has no one adjoint
            return None
        by_path = run(notable, paths)
        return None if any(flags is None for flags in by_path) else np.any(by_path, axis=0)


def _narrowest(domain: Domain) -> float:
    """The least width of a parameter's bounds, in scaled units."""
    bounds = domain.bounds if isinstance(domain, FeasibilitySet) else domain
    return float(min(filter(None, bounds.extent / bounds.scale), default=1))
