"""All that is done differently for a large model. docs/method.md lists it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from distopt.config import build
from distopt.config.schema import Config
from distopt.control.search import Search
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

_LARGE = 1e7  # entries times intervals
_CLIMB_POINTS = 64  # about how many grid points a climb on a large model needs at hand


class Caches(NamedTuple):
    """`grid` is for climbs, and `sketch` for whatever else is not reported as a yield."""

    grid: GridCache
    sketch: GridCache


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
        large = len(matrices.indices) * build.intervals(config) > _LARGE
        search, reclimb, climb_bytes = build.search(config), 1, 0
        if large:
            search = replace(search, finalists=search.finalists or 2, scan=64)
            reclimb = min(4, config.model.resamples // 4)
            climb_bytes = _CLIMB_POINTS * matrices.expandable(0 * domain.scale).values.nbytes
        spacing = build.grid_spacing(config, 32 if large else 128)
        return cls(domain, large, spacing, search, reclimb, climb_bytes)

    def caches(self, model: Model, limit: float) -> Caches:
        """Together within `limit` bytes. A small model's sketch is exact."""
        if self.large:
            return Caches(*[GridCache(model, self.domain, self.spacing, limit)] * 2)
        return Caches(*(GridCache(model, self.domain, s, limit / 2) for s in (self.spacing, 0)))
