"""The aggregator actor: the store's one writer. It keeps the labels and builds the local MSMs."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from distopt.actors.cluster import get, kept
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


class AggregatorActor:
    """Every call says which store it means, so a new actor can stand in for a dead one."""

    _opened: Any = None

    def call(self, opening: list[Any], method: Callable[..., Any], *arguments: Any) -> Any:
        """`opening` holds a reference to the arguments of an `Aggregator`."""
        import ray

        if opening != self._opened:
            self._aggregator, self._opened = Aggregator(*ray.get(opening[0])), opening
        return method(self._aggregator, *arguments)

    def leave(self) -> None:
        """Frees the store for other writers."""
        vars(self).clear()


class Writer:
    """The driver's side of the aggregator. Segments are written while the driver goes on.

    The actor runs on the driver's machine, so a cluster needs no shared filesystem. If it dies, Ray
    starts another and repeats the unanswered calls, all of which can bear that.
    """

    def __init__(self) -> None:
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        options: dict[str, Any] = {"max_restarts": -1, "max_task_retries": _RETRIES}
        options |= {"num_cpus": 0, "scheduling_strategy": here}
        remote: Any = ray.remote(**options)(AggregatorActor)
        self._handle = remote.remote()
        self._unwritten: deque[Any] = deque()

    @contextmanager
    def at(self, path: Path, system: System | None) -> Iterator[None]:
        """Within the block, it writes this store."""
        import ray

        self._call = partial(self._handle.call.remote, [ray.put((path.absolute(), system))])
        yield
        self.flush()
        get(self._handle.leave.remote())

    def close(self) -> None:
        import ray

        ray.kill(self._handle)

    def segment(self, batch: str, number: int, stretch: Stretch) -> None:
        arguments = RunStore.write_segment, batch, number, stretch
        self._unwritten.append(self._call(Aggregator.write, *arguments))
        self.flush(_MAX_UNWRITTEN)

    def flush(self, leaving: int = 0) -> None:
        while len(self._unwritten) > leaving:
            get(self._unwritten.popleft())

    def write(self, method: Callable[..., None], *arguments: Any) -> None:
        """Calls one of the store's writing methods, and waits for it."""
        get(self._call(Aggregator.write, method, *arguments))

    def aggregate(self, last_round: int, settings: dict[str, Any]) -> Counted:
        """Counts all rounds up to `last_round`, and stores and returns the local models."""
        return get(self._call(Aggregator.aggregate, last_round, settings))


@contextmanager
def aggregator(path: Path, system: System | None) -> Iterator[Writer]:
    with kept(Writer, Writer) as writer, writer.at(path, system):
        yield writer
