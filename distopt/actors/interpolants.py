"""The interpolant pool: fits blocks of entries, then serves the model from grid caches.

Matrices are large and protocols are small, so work goes to the caches: each actor holds the whole
fit, in Ray's shared memory, and runs what it is sent against its own cache.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from distopt.actors.cluster import kept, live_nodes
from distopt.actors.pool import Pool, Task, Worker
from distopt.config.schema import Resources
from distopt.errors import DistoptError
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model
from distopt.systems.sampling import Failure

log = logging.getLogger("distopt")

_DEFAULT_MOST = 8  # more would split the cache's memory too finely


class Interpolator(Worker):
    """Every call says which model it means, so a new actor can stand in for a dead one."""

    _served: Any = None
    _shared: Any = None

    def call(self, shared: list[Any], items: Sequence[Any], served: list[Any]) -> list[Any]:
        """`shared` holds a reference to a function, which Ray leaves unresolved in a list.

        `served` is empty, or holds one to the arguments of a cache to call the function with.
        """
        import ray

        if shared != self._shared:
            self._function, self._shared = ray.get(shared[0]), shared
        if served and served != self._served:
            self._cache, self._served = GridCache(*ray.get(served[0])), served
        return list(map(partial(self._function, self._cache) if served else self._function, items))


class Interpolants:
    def __init__(self, pool: Pool, count: int, share: float) -> None:
        self._pool, self._count, self._share = pool, count, share
        self._served: list[Any] = []

    def serve(self, model: Model, domain: Domain, spacing: float, needed: float = 0) -> None:
        """Makes `model` the one that `run` works on. All cached matrices are dropped.

        `needed` is the bytes of cache that each actor should have.
        """
        import ray

        if needed > self._share:
            log.warning(
                "The caches are too small for this model, which makes optimizing several times as "
                "slow. Raise resources.cache_mb to %d, or lower resources.interpolants.",
                math.ceil(needed * self._count / 1e6),
            )
        self._served = [ray.put((model, domain, spacing, self._share))]

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """The function travels once, so it is the place for large arrays that all items need."""
        return self._map(function, items, [])

    def run(self, function: Callable[[GridCache, Any], Any], items: Sequence[Any]) -> list[Any]:
        """A `CacheMap` over the served model."""
        return self._map(function, items, self._served)

    def _map(
        self, function: Callable[..., Any], items: Sequence[Any], served: list[Any]
    ) -> list[Any]:
        import ray

        shared, queue, answers, first = [ray.put(function)], deque[Task](), {}, 0
        # Ever shorter runs of items take few calls, and still end at about the same time.
        while first < len(items):
            size = math.ceil((len(items) - first) / (1.5 * self._count))
            queue.append(Task(first, (shared, items[first : first + size], served)))
            first += size
        for first, answer in self._pool.run("call", queue):
            if isinstance(answer, Failure):
                raise DistoptError(
                    f"An interpolant failed again and again. {answer.cause} If memory ran out, "
                    "lower resources.cache_mb or resources.interpolants. The same command resumes."
                )
            answers[first] = answer
        return [each for first in sorted(answers) for each in answers[first]]


@contextmanager
def interpolants(resources: Resources) -> Iterator[Interpolants]:
    """They reserve no cores: they work only while the samplers, which hold them all, are idle."""
    cores = int(sum(node.get("CPU", 0) for node in live_nodes().values()))
    count = resources.interpolants or min(max(1, cores), _DEFAULT_MOST)

    def make() -> Pool:
        options: dict[str, Any] = {"num_cpus": 0, "scheduling_strategy": "SPREAD"}
        return Pool(Interpolator, {}, lambda: count, resources, **options)

    with kept((Interpolator, count), make) as pool:
        pool.resources = resources
        yield Interpolants(pool, count, resources.cache_mb * 1e6 / count)
