"""The interpolant pool: actors that fit the model's entries, and then optimize on the fit.

Matrices are large and protocols are small, so work goes to the caches: each actor holds the whole
fit, in Ray's shared memory, and runs what it is sent against its own cache.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from distopt.actors.cluster import Shared, kept, live_nodes
from distopt.actors.places import Place
from distopt.actors.pool import Call, InProcess, Pool, Worker, Workers
from distopt.config.schema import Resources
from distopt.errors import DistoptError
from distopt.interpolation.cache import Approximation, GridCache
from distopt.markov.model import Model
from distopt.systems.jobs import Failure

log = logging.getLogger("distopt")

_DEFAULT_MOST = 8  # more would split the cache's memory too finely


class Interpolator(Worker):
    """An actor that runs functions for the driver, on its own cache of the model's matrices.

    Every call says which model it means, so a new actor can stand in for a dead one.
    """

    _served: Shared | None = None
    _shared: Shared | None = None

    def call(self, function: Shared, items: Sequence[Any], served: Shared | None) -> list[Any]:
        """Maps a function over items.

        With `served`, which holds the arguments of a `GridCache`, the function takes that cache
        first.
        """
        if function != self._shared:
            self._function = function.get()
            self._shared = function
        if served and served != self._served:
            self._cache = GridCache(*served.get())
            self._served = served
        return list(map(partial(self._function, self._cache) if served else self._function, items))


class Interpolants:
    """The driver's handle on `count` actors that fit and optimize, each with a cache of matrices.

    Each cache may take `share` bytes.
    """

    def __init__(self, workers: Workers, count: int, share: float) -> None:
        self._workers = workers
        self._count = count
        self._share = share
        self._served: Shared | None = None

    def serve(self, model: Model, approximation: Approximation, needed: float = 0) -> None:
        """Makes `model` the one that `run` works on. All cached matrices are dropped.

        `needed` is the bytes of cache that each actor should have.
        """
        if needed > self._share:
            log.warning(
                "The caches are too small for this model, which makes optimizing several times as "
                "slow. Raise resources.cache_mb to %d, or lower resources.interpolants.",
                math.ceil(needed * self._count / 1e6),
            )
        self._served = self._share_out((model, approximation, self._share))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Calls `function(item)` for each item on the actors, and keeps their order.

        The function is sent only once, so it is the place for large arrays that all items need.
        """
        return self._map(function, items, None)

    def run(self, function: Callable[[GridCache, Any], Any], items: Sequence[Any]) -> list[Any]:
        """Calls `function(cache, item)` for each item, with a cache of the model from `serve`."""
        return self._map(function, items, self._served)

    def _share_out(self, value: Any) -> Shared:
        return Shared.of(value, self._workers.resources.ray)

    def _map(
        self, function: Callable[..., Any], items: Sequence[Any], served: Shared | None
    ) -> list[Any]:
        shared = self._share_out(function)
        answers = {}
        first = 0
        # Ever shorter runs of items take few calls, and still end at about the same time.
        while first < len(items):
            size = math.ceil((len(items) - first) / (1.5 * self._count))
            self._workers.submit(Call(first, "call", (shared, items[first : first + size], served)))
            first += size
        for first, answer in self._workers.answers():
            if isinstance(answer, Failure):
                raise DistoptError(
                    f"An interpolant failed again and again. {answer.cause} If memory ran out, "
                    "lower resources.cache_mb or resources.interpolants. The same command resumes."
                )
            answers[first] = answer
        return [result for first in sorted(answers) for result in answers[first]]


@contextmanager
def interpolants(resources: Resources) -> Iterator[Interpolants]:
    """Provides the actors that fit and optimize, or a stand-in in this process without Ray.

    They reserve no cores, since the samplers hold them all and mostly rest while these work.
    """
    if not resources.ray:
        yield Interpolants(InProcess(Interpolator(), resources), 1, resources.cache_mb * 1e6)
        return
    cores = int(sum(node.get("CPU", 0) for node in live_nodes().values()))
    count = resources.interpolants or min(max(1, cores), _DEFAULT_MOST)

    def make() -> Pool:
        options: dict[str, Any] = {"num_cpus": 0, "scheduling_strategy": "SPREAD"}
        return Pool(Interpolator, {}, lambda nodes: [Place()] * count, resources, **options)

    with kept((Interpolator, count), make) as pool:
        pool.resources = resources
        yield Interpolants(pool, count, resources.cache_mb * 1e6 / count)
