"""A cache of a model's transition matrices at the points of a grid in parameter space."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation.domain import Domain
from distopt.markov.matrices import Matrices
from distopt.markov.menu import Menu
from distopt.markov.model import Model, Step

_OBJECTS = 1000  # bytes of Python objects around the arrays, which outweigh a small model's
_FINER = 8  # the factor by which a grid is refined
_FINEST = 1e-9  # a spacing, in scaled units


@dataclass(frozen=True)
class Approximation:
    """How a `GridCache` approximates a model for speed.

    `spacing` is that of its grid over the `domain`, in scaled units, and 0 turns the grid off.
    `thinning` makes a model with fewer matrix entries. Products skip the matrix rows of states
    whose probability is no more than the `floor`, which leaves an adjoint of use only for the
    gradient.
    """

    domain: Domain
    spacing: float
    thinning: Callable[[Model], Model] | None = None
    floor: float = 0.0


class GridCache(Model):
    """A model that takes its matrices from the nearest cached grid point, corrected to first order.

    Without a grid, it keeps exact matrices instead. The least recently used matrices are dropped to
    stay within `limit` bytes. A cache belongs to one model, so new data means a new cache.
    """

    def __init__(self, model: Model, approximation: Approximation, limit: float) -> None:
        self.states = model.states
        self.parameters = model.parameters
        self.lag = model.lag
        self.start = model.start
        self.targets = model.targets
        self.approximation = approximation
        self.limit = limit
        self.nbytes = self.hits = self.misses = 0
        self._exact = model.exact
        self._model = approximation.thinning(model) if approximation.thinning else model
        self._domain = domain = approximation.domain
        self._steps = approximation.spacing * domain.scale if approximation.spacing else None
        self._corner = domain.coordinates(domain.lower)
        self._kept: OrderedDict[bytes, tuple[Floats, Matrices, int]] = OrderedDict()
        self._pattern: Integers | None = None
        self._menu: dict[bytes, Menu | None] = {}

    @property
    def exact(self) -> Model:
        return self._exact

    @property
    def off_grid(self) -> Model:
        if self._steps is None:
            return self
        return GridCache(self._model, replace(self.approximation, spacing=0, thinning=None), 0)

    def matrices(self, values: Floats) -> Matrices:
        return next(self._expansions(values[None]))

    def batched_steps(self, points: Floats) -> Iterable[Step]:
        is_exact = self._steps is None and not self.approximation.floor
        return (self._model.batched_steps(points) if is_exact else None) or self._expansions(points)

    def menu(self, points: Floats) -> Menu | None:
        """The transition matrices at many parameter points.

        The latest result is kept, since all stages of a search ask for the same points.
        """
        if (key := points.tobytes()) not in self._menu:
            self._menu = {key: self._model.menu(points)}
        return self._menu[key]

    def entry_count(self, point: Floats) -> int:
        return self._model.entry_count(point)

    def refined(self) -> "GridCache | None":
        """A more accurate cache, which takes over this one's memory, or None if there is none.

        It restores any matrix entries and rows that were left out for speed, and otherwise has a
        finer grid.
        """
        coarse = self.approximation
        if coarse.thinning or coarse.floor:
            return GridCache(
                self._exact, Approximation(self._domain, coarse.spacing), self.release()
            )
        finer = replace(coarse, spacing=coarse.spacing / _FINER)
        return GridCache(self._exact, finer, self.release()) if coarse.spacing > _FINEST else None

    def release(self) -> float:
        """Drops all matrices, and returns the limit in bytes, for other caches to use meanwhile."""
        self._kept.clear()
        self._menu.clear()
        self.nbytes = 0
        return self.limit

    def _expansions(self, points: Floats) -> Iterator[Matrices]:
        cells = points
        if self._steps is not None:
            # The excess over one half sends a midpoint the same way in any unit.
            cells = (self._domain.coordinates(points) - self._corner) / self._steps
            cells = np.floor(cells + 0.5000001)
        for cell, point in zip(cells, points, strict=True):
            if (key := cell.tobytes()) in self._kept:
                self.hits += 1
                self._kept.move_to_end(key)
                anchor, matrices, _ = self._kept[key]
            else:
                self.misses += 1
                anchor, matrices = self._make(cell)
                self._keep(key, anchor, matrices)
            yield matrices.expanded(point - anchor)

    def _make(self, cell: Floats) -> tuple[Floats, Matrices]:
        """The domain's nearest point to a grid point, and the matrices to extrapolate from it.

        `cell` is the grid point's index along each parameter, or without a grid the parameter
        values.
        """
        domain = self._domain
        point = edge = cell
        if self._steps is not None:
            point = domain.moved(domain.lower, cell * self._steps)
            edge = domain.moved(point, self._steps / 2)
        anchor = domain.project(point[None])[0]  # a grid point may lie outside
        matrices = self._model.rounded_matrices(anchor)
        matrices = matrices.expandable(abs(anchor - point) + edge - point)
        return anchor, replace(matrices, floor=self.approximation.floor)

    def _keep(self, key: bytes, anchor: Floats, matrices: Matrices) -> None:
        """Caches matrices, and drops the least recently used ones to stay within the limit.

        All that have the sparsity pattern of the first share its array of indices.
        """
        size = matrices.nbytes + _OBJECTS
        if self._pattern is None:
            self._pattern = matrices.indices
        if np.array_equal(matrices.indices, self._pattern):
            matrices = replace(matrices, indices=self._pattern)
            size -= self._pattern.nbytes
        self._kept[key] = anchor, matrices, size
        self.nbytes += size
        while self.nbytes > self.limit:
            self.nbytes -= self._kept.popitem(last=False)[1][2]


#: A `ModelMap` whose model is a cache.
CacheMap = Callable[[Callable[[GridCache, Any], Any], Sequence[Any]], list[Any]]
