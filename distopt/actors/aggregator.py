"""The aggregator: the one writer of a run's store while the run samples.

It is handed functions that take the store, such as `RunStore.write_segments` and the counting of
the local Markov models, and carries them out in order.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distopt.actors.cluster import Shared, get, kept
from distopt.actors.machine import use_one_thread
from distopt.store.locks import writers_turn
from distopt.store.run import RunStore

_MAX_UNANSWERED = 64  # calls; beyond that, a slow disk holds the samplers back
_RETRIES = 8


class Aggregator:
    """Writes a store from this process, and holds the lock on it until `close`."""

    def __init__(self, path: Path) -> None:
        self._stack = ExitStack()
        self._stack.enter_context(writers_turn(path.parent))
        self._store = RunStore(path)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Returns `function(store, *arguments)`, once all that was posted is done."""
        return function(self._store, *arguments)

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        """Carries out `function(store, *arguments)`, but the caller need not wait for it."""
        self.call(function, *arguments)

    def flush(self, leaving: int = 0) -> None:
        """Waits until the posted calls are done, except for the last `leaving` of them."""

    def close(self) -> None:
        self._stack.close()


class AggregatorActor:
    """The Ray actor that writes a run's store.

    Every call says which store it means, so a new actor can stand in for a dead one.
    """

    _path: Shared | None = None

    def __init__(self) -> None:
        use_one_thread()

    def call(self, path: Shared, function: Callable[..., Any], *arguments: Any) -> Any:
        if path != self._path:
            self._aggregator = Aggregator(path.get())
            self._path = path
        return self._aggregator.call(function, *arguments)

    def leave(self) -> None:
        """Frees the store for other writers."""
        if self._path:
            self._aggregator.close()
        vars(self).clear()


class RemoteAggregator(Aggregator):
    """The driver's handle on an actor that writes the store while the driver goes on.

    The actor runs on the driver's machine, so a cluster needs no shared filesystem. If it dies, Ray
    starts another and repeats the unanswered calls, all of which are safe to repeat.
    """

    def __init__(self) -> None:
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        options: dict[str, Any] = {"max_restarts": -1, "max_task_retries": _RETRIES}
        options |= {"num_cpus": 0, "scheduling_strategy": here}
        remote: Any = ray.remote(**options)(AggregatorActor)
        self._handle = remote.remote()
        self._unanswered: deque[Any] = deque()

    @contextmanager
    def at(self, path: Path) -> Iterator[None]:
        """Directs all calls within the block to the store at `path`, and then frees that store."""
        self._path = Shared.of(path.absolute(), in_ray=False)
        yield
        self.flush()
        get(self._handle.leave.remote())

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return get(self._handle.call.remote(self._path, function, *arguments))

    def post(self, function: Callable[..., None], *arguments: Any) -> None:
        self._unanswered.append(self._handle.call.remote(self._path, function, *arguments))
        self.flush(_MAX_UNANSWERED)

    def flush(self, leaving: int = 0) -> None:
        while len(self._unanswered) > leaving:
            get(self._unanswered.popleft())

    def close(self) -> None:
        import ray

        ray.kill(self._handle)


@contextmanager
def aggregator(path: Path, in_ray: bool) -> Iterator[Aggregator]:
    """The writer of the store at `path`, as an actor or in this process."""
    with ExitStack() as stack:
        if in_ray:
            writer = stack.enter_context(kept(RemoteAggregator, RemoteAggregator))
            stack.enter_context(writer.at(path))
        else:
            writer = Aggregator(path)
            stack.callback(writer.close)
        yield writer
