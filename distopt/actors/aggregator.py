"""The aggregator actor: the store's one writer. It keeps the labels and builds the local MSMs."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from distopt.actors.cluster import actors, get
from distopt.markov.labels import as_label
from distopt.markov.local import LocalModels, local_models
from distopt.store.rounds import Outcome, Plan
from distopt.store.run import Catalogue, RunStore
from distopt.systems.base import System
from distopt.systems.sampling import Stretch

_MAX_UNWRITTEN = 64  # segments; beyond that, a slow disk holds the samplers back


class Aggregator:
    def __init__(self, path: Path, system: System) -> None:
        self._store, self._system = RunStore(path), system

    def write(self, method: str, *arguments: Any) -> None:
        getattr(self._store, method)(*arguments)

    def aggregate(self, last_round: int, names: list[str], lag_frames: int) -> LocalModels:
        store, system = self._store, self._system
        samples = store.samples(last_round)
        nodes = np.array([[n.parameters[name] for name in names] for n in store.nodes(last_round)])
        labels = (label for sample in samples for label in sample.trajectories.states)
        state_of = {label: as_label(system.coarsen(label)) for label in dict.fromkeys(labels)}
        local = local_models(samples, nodes, store.frame_time, lag_frames, state_of.__getitem__)
        targets = {
            name: frozenset(filter(test, local.states)) for name, test in system.targets.items()
        }
        store.write_models(local, Catalogue(last_round, state_of, targets))
        return local


class Writer:
    """The driver's side of the aggregator. Segments are written while the driver goes on."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle
        self._unwritten: deque[Any] = deque()

    def segment(self, batch: str, number: int, stretch: Stretch) -> None:
        self._unwritten.append(self._handle.write.remote("write_segment", batch, number, stretch))
        self.flush(_MAX_UNWRITTEN)

    def flush(self, leaving: int = 0) -> None:
        while len(self._unwritten) > leaving:
            get(self._unwritten.popleft())

    def plan(self, plan: Plan) -> None:
        get(self._handle.write.remote("write_plan", plan))

    def outcome(self, number: int, outcome: Outcome) -> None:
        get(self._handle.write.remote("write_outcome", number, outcome))

    def aggregate(self, last_round: int, names: list[str], lag_frames: int) -> LocalModels:
        """Counts all rounds up to `last_round`, and stores and returns the local models."""
        return get(self._handle.aggregate.remote(last_round, names, lag_frames))


@contextmanager
def aggregator(path: Path, system: System) -> Iterator[Writer]:
    """It runs on the driver's machine, so a cluster needs no shared filesystem."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    options = {"num_cpus": 0, "scheduling_strategy": here}
    with actors(Aggregator, 1, path.absolute(), system, **options) as (handle,):
        yield Writer(handle)
