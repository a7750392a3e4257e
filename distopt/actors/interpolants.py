"""The interpolant pool: fits blocks of entries, then serves the model from grid caches.

Matrices are large and protocols are small, so work goes to the caches: each actor holds the whole
fit, in Ray's shared memory, and runs what it is sent against its own cache.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from distopt.actors.cluster import actors, cluster_cpus, get
from distopt.actors.pool import Pool
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

_DEFAULT_MOST = 8  # more would split the cache's memory too finely


class Interpolator:
    def __init__(self) -> None:
        self._cache: GridCache | None = None

    def serve(self, model: Model, domain: Domain, spacing: float, limit: float) -> None:
        self._cache = GridCache(model, domain, spacing, limit)

    def call(self, function: Callable[[Any], Any], item: Any) -> Any:
        return function(item)

    def call_with_model(self, function: Callable[[Model, Any], Any], item: Any) -> Any:
        assert self._cache is not None
        return function(self._cache, item)


class Interpolants:
    def __init__(self, pool: Pool, cache_bytes: float) -> None:
        self._pool, self._share = pool, cache_bytes / len(pool.handles)

    def serve(self, model: Model, domain: Domain, spacing: float) -> None:
        """Makes `model` the one that `run` works on. All cached matrices are dropped."""
        import ray

        shared = ray.put(model)
        get([h.serve.remote(shared, domain, spacing, self._share) for h in self._pool.handles])

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return self._map("call", function, items)

    def run(self, function: Callable[[Model, Any], Any], items: Sequence[Any]) -> list[Any]:
        """A `ModelMap` over the served model."""
        return self._map("call_with_model", function, items)

    def _map(self, method: str, function: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        import ray

        shared = ray.put(function)
        queue: deque[tuple[Any, tuple[Any, ...]]] = deque(
            (i, (shared, item)) for i, item in enumerate(items)
        )
        answers = dict(self._pool.run(method, queue))
        return [answers[i] for i in range(len(items))]


@contextmanager
def interpolants(count: int | None, cache_bytes: float) -> Iterator[Interpolants]:
    """They reserve no cores: they work only while the samplers, which hold them all, are idle."""
    count = count or min(max(1, cluster_cpus()), _DEFAULT_MOST)
    with actors(
        Interpolator, count, reuse=True, num_cpus=0, scheduling_strategy="SPREAD"
    ) as handles:
        yield Interpolants(Pool(handles), cache_bytes)
