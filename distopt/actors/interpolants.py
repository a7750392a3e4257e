"""The interpolant pool: fits blocks of entries, then serves the model from grid caches.

Matrices are large and protocols are small, so work goes to the caches: each actor holds the whole
fit, in Ray's shared memory, and runs what it is sent against its own cache.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from distopt.actors.cluster import kept, live_nodes
from distopt.actors.pool import Pool, Task, Worker
from distopt.config.schema import Resources
from distopt.errors import DistoptError
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model
from distopt.systems.sampling import Failure

_DEFAULT_MOST = 8  # more would split the cache's memory too finely


class Interpolator(Worker):
    """Every call says which model it means, so a new actor can stand in for a dead one."""

    _served: Any = None

    def call(self, function: Callable[[Any], Any], item: Any) -> Any:
        return function(item)

    def call_with_model(
        self, function: Callable[[Model, Any], Any], item: Any, served: list[Any]
    ) -> Any:
        """`served` holds a reference to the arguments of the cache. Ray leaves it unresolved."""
        import ray

        if served != self._served:
            self._cache, self._served = GridCache(*ray.get(served[0])), served
        return function(self._cache, item)


class Interpolants:
    def __init__(self, pool: Pool, share: float) -> None:
        self._pool, self._share = pool, share
        self._served: list[Any] = []

    def serve(self, model: Model, domain: Domain, spacing: float) -> None:
        """Makes `model` the one that `run` works on. All cached matrices are dropped."""
        import ray

        self._served = [ray.put((model, domain, spacing, self._share))]

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return self._map("call", function, items)

    def run(self, function: Callable[[Model, Any], Any], items: Sequence[Any]) -> list[Any]:
        """A `ModelMap` over the served model."""
        return self._map("call_with_model", function, items, self._served)

    def _map(
        self, method: str, function: Callable[..., Any], items: Sequence[Any], *more: Any
    ) -> list[Any]:
        import ray

        shared, answers = ray.put(function), {}
        queue = deque(Task(i, (shared, item, *more)) for i, item in enumerate(items))
        for i, answer in self._pool.run(method, queue):
            if isinstance(answer, Failure):
                raise DistoptError(
                    f"An interpolant failed again and again. {answer.cause} If memory ran out, "
                    "lower resources.cache_mb or resources.interpolants. The same command resumes."
                )
            answers[i] = answer
        return [answers[i] for i in range(len(items))]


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
        yield Interpolants(pool, resources.cache_mb * 1e6 / count)
