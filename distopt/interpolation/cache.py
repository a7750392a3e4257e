"""A model's matrices, kept for the points of a grid."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation.domain import Domain
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model, Step

_OBJECTS = 1000  # bytes of Python objects around the arrays, which outweigh a small model's
_THINNED = 0.25  # of the room


class GridCache(Model):
    """Serves each θ from the nearest grid point, corrected to first order.

    `spacing` is in scaled units; 0 turns the grid off and keeps exact matrices instead. The
    least recently used matrices are dropped to stay within `limit` bytes. A cache belongs to
    one model, so new data means a new cache.
    """

    def __init__(self, model: Model, domain: Domain, spacing: float, limit: float) -> None:
        self.states, self.parameters, self.lag = model.states, model.parameters, model.lag
        self.start, self.targets = model.start, model.targets
        self.limit, self.nbytes, self.hits, self.misses = limit, 0, 0, 0
        self._model, self._domain, self.spacing = model, domain, spacing
        self._steps = spacing * domain.scale if spacing else None
        self._corner = domain.coordinates(domain.lower)
        self._kept: OrderedDict[bytes, tuple[Floats, Matrices, int]] = OrderedDict()
        self._pattern: Integers | None = None
        self._thinned: GridCache | None = None

    @property
    def exact(self) -> Model:
        return self._model.exact

    def matrices(self, values: Floats) -> Matrices:
        return next(self._expansions(values[None]))

    def batched_steps(self, points: Floats) -> Iterable[Step]:
        exact = None if self.spacing else self._model.batched_steps(points)
        return exact or self._expansions(points)

    def thinned(self, draws: Floats) -> Model:
        """Its cache takes a share of this one's room."""
        if (model := self._model.thinned(draws)) is self._model:
            return self
        if not self._thinned or self._thinned._model is not model:
            self._thinned = GridCache(model, self._domain, self.spacing, _THINNED * self.limit)
        return self._thinned

    def finer(self, factor: float) -> "GridCache":
        """A cache with a finer grid, which takes over the room of this one."""
        return GridCache(self._model, self._domain, self.spacing / factor, self.release())

    def release(self) -> float:
        """Drops all matrices, and returns the limit, for other caches to use meanwhile."""
        self._kept.clear()
        self.nbytes, self._thinned = 0, None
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
                anchor, found, _ = self._kept[key]
            else:
                self.misses += 1
                anchor, found = self._make(cell)
                self._keep(key, anchor, found)
            yield found.expanded(point - anchor)

    def _make(self, cell: Floats) -> tuple[Floats, Matrices]:
        """A cell's anchor, and the matrices there."""
        domain = self._domain
        if self._steps is None:
            return (anchor := domain.project(cell[None])[0]), self._model.matrices(anchor)
        point = domain.moved(domain.lower, cell * self._steps)
        anchor = domain.project(point[None])[0]  # a grid point may lie outside
        reach = abs(anchor - point) + domain.moved(point, self._steps / 2) - point
        return anchor, self._model.rounded_matrices(anchor).expandable(reach)

    def _keep(self, key: bytes, anchor: Floats, matrices: Matrices) -> None:
        """Matrices with the pattern of the first one share it."""
        size = matrices.nbytes + _OBJECTS
        if self._pattern is None:
            self._pattern = matrices.indices
        if np.array_equal(matrices.indices, self._pattern):
            matrices, size = replace(matrices, indices=self._pattern), size - self._pattern.nbytes
        self._kept[key] = anchor, matrices, size
        self.nbytes += size
        while self.nbytes > self.limit - (self._thinned.limit if self._thinned else 0):
            self.nbytes -= self._kept.popitem(last=False)[1][2]


#: A `ModelMap` whose model is a cache.
CacheMap = Callable[[Callable[[GridCache, Any], Any], Sequence[Any]], list[Any]]
