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
    """The settings by which a small model is evaluated: exactly, or from a grid of cached matrices.

    `spacing` is the grid's, in scaled units, and 0 means no grid. The subclass `Shortcuts` serves
    large models.
    """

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
        """Chooses how accurately to evaluate a model, by its matrix entries times the `intervals`.

        `grid` is the user's spacing for the grid of cached matrices, in scaled units, if any.
        """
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
        """The approximations that the optimizer makes when it evaluates a model for a problem."""
        return Approximation(self.domain, self.spacing)

    def approximate_model(self, model: Model, limit: float) -> GridCache:
        """The model as evaluated for sensitivities and plots, with a cache of `limit` bytes."""
        return GridCache(model, Approximation(self.domain, 0), limit)

    def held(self, values: Floats) -> Floats:
        """A protocol to estimate the yield's errors with, in place of the protocol `values`.

        A small model keeps it as it is. A large one takes a similar protocol with few holds.
        """
        return values

    def refit_yields(self, refit: Model, path: Path, start: Floats) -> Floats:
        """The yield at each time under a path's protocol, in a refit of its model."""
        return forward(refit, start, path.values) @ path.worth

    def refitted_entries(
        self,
        notable: Callable[[GridCache, Path], Flags | None],
        paths: Sequence[Path],
        run: CacheMap,
    ) -> Flags | None:
        """Marks the matrix entries whose dependence on the parameters a refit must fit again.

        None means all, as it always is for a small model. For a large one, `run` applies `notable`
        to the model and each predicted path, to find the entries that matter there.
        """
        return None


@dataclass(frozen=True)
class Shortcuts(Accuracy):
    """The approximations for a large model, whose exact matrices serve only for reported yields."""

    finalists = 2
    refits_per_choice = 4

    def for_search(self, model: Model, problem: Problem) -> Approximation:
        """The optimizer's approximation, which samples matrix entries and skips unlikely states.

        A state keeps more entries the longer it is occupied under trial protocols, which stay at
        the domain's centre or jump between its corners.
        """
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
        """Simplifies a protocol by merging consecutive intervals of similar values into one hold.

        It merges by value and not by time, so a short pulse is never lost.
        """
        points = self.domain.to_unit(values) / (_HOLD * _narrowest(self.domain))
        firsts = [0]
        for n, point in enumerate(points):
            if abs(point - points[firsts[-1]]).max() > 1:
                firsts.append(n)
        lengths = np.diff([*firsts, len(values)])
        return np.repeat(values[firsts + lengths // 2], lengths, axis=0)

    def refit_yields(self, refit: Model, path: Path, start: Floats) -> Floats:
        """The approximate yield at each time in a refit, under a path's protocol.

        It merges the protocol into few holds and skips improbable states, since only differences
        between such yields are used.
        """
        values = self.held(path.values)
        return forward(self._rough(refit, abs(path.yields[-1])), start, values) @ path.worth

    def _rough(self, model: Model, usual_yield: float) -> GridCache:
        return GridCache(model, Approximation(self.domain, 0, floor=_ROUGH_FLOOR * usual_yield), 0)

    def refitted_entries(
        self,
        notable: Callable[[GridCache, Path], Flags | None],
        paths: Sequence[Path],
        run: CacheMap,
    ) -> Flags | None:
        by_path = run(notable, paths)
        return None if any(flags is None for flags in by_path) else np.any(by_path, axis=0)


def _narrowest(domain: Domain) -> float:
    """The least width of a parameter's bounds, in scaled units."""
    bounds = domain.bounds if isinstance(domain, FeasibilitySet) else domain
    return float(min(filter(None, bounds.extent / bounds.scale), default=1))
