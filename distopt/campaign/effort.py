"""What is done differently for a large model. docs/method.md lists it."""

from dataclasses import dataclass, replace

import numpy as np

from distopt.config import build
from distopt.config.schema import Config
from distopt.control.search import Search
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

_LARGE = 1e7  # entries times intervals
_CLIMB_POINTS = 64  # about how many grid points a climb on a large model needs at hand


@dataclass(frozen=True)
class Effort:
    """`spacing` is the grid's, and every `reclimb`-th refit is optimized again.

    `climb_bytes` is the cache that a climb needs to be fast.
    """

    domain: Domain
    large: bool
    spacing: float
    search: Search
    reclimb: int
    climb_bytes: float

    @classmethod
    def of(cls, config: Config, model: Model, domain: Domain) -> "Effort":
        matrices = model.matrices(domain.project(domain.upper[None])[0])
        large = bool(np.count_nonzero(matrices.values[0]) * build.intervals(config) > _LARGE)
        search, reclimb, climb_bytes = build.search(config), 1, 0
        if large:
            search = replace(search, finalists=search.finalists or 2)
            reclimb = min(4, config.model.resamples // 4)
            climb_bytes = _CLIMB_POINTS * matrices.expandable(0 * domain.scale).nbytes
        spacing = build.grid_spacing(config, 32 if large else 128)
        return cls(domain, large, spacing, search, reclimb, climb_bytes)

    def grid(self, model: Model, limit: float) -> GridCache:
        """For climbs."""
        return GridCache(model, self.domain, self.spacing, limit)

    def sketch(self, model: Model, limit: float) -> GridCache:
        """For whatever else is not reported as a yield. A small model's is exact."""
        return GridCache(model, self.domain, self.spacing if self.large else 0, limit)
