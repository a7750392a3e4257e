"""The aggregator actor: the store's one writer. It keeps the labels and builds the local MSMs."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distopt.actors.cluster import get
from distopt.config.schema import Config
from distopt.markov.labels import as_label, sort_labels
from distopt.store.locks import writers_turn
from distopt.store.run import Catalogue, Counted, RunStore
from distopt.systems.base import System
from distopt.systems.sampling import Stretch

_MAX_UNWRITTEN = 64  # segments; beyond that, a slow disk holds the samplers back
_RETRIES = 8


class Aggregator:
    """Without a system, each label is a state of its own."""

    def __init__(self, path: Path, system: System | None) -> None:
        self._lock = writers_turn(path.parent)
        self._store, self._system = RunStore(path), system

    def write(self, method: Callable[..., None], *arguments: Any) -> None:
        method(self._store, *arguments)

    def aggregate(self, last_round: int, settings: dict[str, Any]) -> Counted:
        store, system, config = self._store, self._system, Config.model_validate(settings)
        samples = store.samples(last_round)
        labels = sort_labels(label for sample in samples for label in sample.trajectories.states)
        coarse = {label: as_label(system.coarsen(label)) if system else label for label in labels}
        targets = {
            name: frozenset(label for label in labels if test(coarse[label]))
            for name, test in (system.targets if system else {}).items()
        }
        catalogue = Catalogue(last_round, coarse, targets)
        counted = store.count(config, catalogue)
        store.write_models(counted.local, catalogue)
        return counted


class Writer:
    """The driver's side of the aggregator. Segments are written while the driver goes on."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle
        self._unwritten: deque[Any] = deque()

    def segment(self, batch: str, number: int, stretch: Stretch) -> None:
        self._unwritten.append(
            self._handle.write.remote(RunStore.write_segment, batch, number, stretch)
        )
        self.flush(_MAX_UNWRITTEN)

    def flush(self, leaving: int = 0) -> None:
        while len(self._unwritten) > leaving:
            get(self._unwritten.popleft())

    def write(self, method: Callable[..., None], *arguments: Any) -> None:
        """Calls one of the store's writing methods, and waits for it."""
        get(self._handle.write.remote(method, *arguments))

    def aggregate(self, last_round: int, settings: dict[str, Any]) -> Counted:
        """Counts all rounds up to `last_round`, and stores and returns the local models."""
        return get(self._handle.aggregate.remote(last_round, settings))


@contextmanager
def aggregator(path: Path, system: System | None) -> Iterator[Writer]:
    """It runs on the driver's machine, so a cluster needs no shared filesystem.

    If it dies, Ray starts another and repeats the unanswered calls, all of which can bear that.
    """
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    options: dict[str, Any] = {"max_restarts": -1, "max_task_retries": _RETRIES}
    options |= {"num_cpus": 0, "scheduling_strategy": here}
    remote: Any = ray.remote(**options)(Aggregator)
    handle = remote.remote(path.absolute(), system)
    try:
        yield Writer(handle)
    finally:
        ray.kill(handle)
