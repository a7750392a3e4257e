"""The aggregator actor: the store's one writer. It keeps the labels and builds the local MSMs."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distopt.actors.cluster import actors, get
from distopt.config.schema import Config
from distopt.markov.labels import as_label, sort_labels
from distopt.markov.local import LocalModels
from distopt.store.rounds import Outcome, Plan, Trial
from distopt.store.run import Catalogue, RunStore
from distopt.systems.base import System
from distopt.systems.sampling import Stretch

_MAX_UNWRITTEN = 64  # segments; beyond that, a slow disk holds the samplers back


class Aggregator:
    def __init__(self, path: Path, system: System) -> None:
        self._store, self._system = RunStore(path), system

    def write(self, method: str, *arguments: Any) -> None:
        getattr(self._store, method)(*arguments)

    def aggregate(self, last_round: int, settings: dict[str, Any]) -> LocalModels:
        store, system, config = self._store, self._system, Config.model_validate(settings)
        samples = store.samples(last_round)
        labels = sort_labels(label for sample in samples for label in sample.trajectories.states)
        coarse = {label: as_label(system.coarsen(label)) for label in labels}
        targets = {
            name: frozenset(label for label in labels if test(coarse[label]))
            for name, test in system.targets.items()
        }
        catalogue = Catalogue(last_round, coarse, targets)
        local = store.dataset(config, catalogue)[0].count(store.lag_frames(config))
        store.write_models(local, catalogue)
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

    def trial(self, number: int, trial: Trial) -> None:
        get(self._handle.write.remote("write_trial", number, trial))

    def outcome(self, number: int, outcome: Outcome) -> None:
        get(self._handle.write.remote("write_outcome", number, outcome))

    def aggregate(self, last_round: int, settings: dict[str, Any]) -> LocalModels:
        """Counts all rounds up to `last_round`, and stores and returns the local models."""
        return get(self._handle.aggregate.remote(last_round, settings))


@contextmanager
def aggregator(path: Path, system: System) -> Iterator[Writer]:
    """It runs on the driver's machine, so a cluster needs no shared filesystem."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    options: dict[str, Any] = {"num_cpus": 0, "scheduling_strategy": here}
    with actors(Aggregator, 1, path.absolute(), system, **options) as (handle,):
        yield Writer(handle)
