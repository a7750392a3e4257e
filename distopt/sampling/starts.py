"""Finds replicas to start trajectories from: the system's named starts, files, or saved states."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.markov.labels import Label, nearest_labels, sort_labels, whole_of
from distopt.markov.states import StateMap
from distopt.store.run import RunStore
from distopt.store.segments import Saved
from distopt.systems.base import Replicas, System, join_replicas

log = logging.getLogger("distopt")

_VARIETY = 32  # the fewest different snapshots that restarts from a state should draw on


@dataclass(frozen=True)
class Starts:
    """Supplies the replicas that new trajectories begin from.

    They are loaded by the `system`, or are restart snapshots that the rounds in a run's `history`
    have saved. GSD files are looked for in `folder`, and `states` groups the snapshots by state.
    """

    system: System
    folder: str
    states: StateMap
    store: RunStore | None = None
    history: History = field(default_factory=History)

    def load(self, source: str) -> Replicas | None:
        """The replicas that a name or a file stands for, if the system knows it."""
        is_file = ".gsd" in source.lower()
        return self.system.load(str(Path(self.folder, source)) if is_file else source)

    @cached_property
    def saved(self) -> dict[Label, list[Saved]]:
        """Maps each state, and each learned part, to where its restart snapshots are stored."""
        saved: dict[Label, list[Saved]] = {}
        for label, snapshots in self._by_label.items():
            saved.setdefault(self.states.state(label), []).extend(snapshots)
        for _, request in self.history.counted() if self.states.learned else ():
            assert self.store
            if pairs := self.store.segments.saved(request):
                labels, snapshots_of_batch = zip(*pairs, strict=True)
                parts = self.states.parts(labels, self.store.segments.saved_features(request))
                for part, snapshot in zip(parts, snapshots_of_batch, strict=True):
                    if whole_of(part) != part:
                        saved.setdefault(part, []).append(snapshot)
        return saved

    @cached_property
    def _by_label(self) -> dict[Label, list[Saved]]:
        """Maps each label to the places of its restart snapshots, in a reproducible order."""
        by_label = defaultdict(list)
        for _, request in self.history.counted():
            for label, snapshot in self.store.segments.saved(request) if self.store else ():
                by_label[label].append(snapshot)
        return by_label

    def distances(self, bounds: Domain, protocol: Floats) -> dict[str, float]:
        """How far from `protocol` each batch of trajectories with restart snapshots was simulated.

        That is the root-mean-square distance in parameter space, by the name of the batch's
        request.
        """
        distances = {}
        for plan, request in (pair for pair in self.history.counted() if pair[1].snapshots):
            values = plan.values(request, bounds.names)
            rows = ((np.arange(len(protocol)) + 0.5) * len(values) / len(protocol)).astype(int)
            gaps = bounds.offsets(values[rows] if len(protocol) > 1 else values, protocol)
            distances[request.name] = round(float(np.sqrt((gaps**2).sum(axis=1).mean())), 9)
        return distances

    def near(
        self, counts: Mapping[Label, int], distances: Mapping[str, float], rng: np.random.Generator
    ) -> Replicas:
        """Draws `counts[state]` restart snapshots of each state, from the nearest batches.

        Those are the batches of trajectories with the least `distances` in parameter space. A state
        is not quite the same everywhere: bonds that formed where the attraction is weak are loose,
        and would break too often when restarted where it is strong.
        """
        assert self.store
        chosen = []
        for state, count in counts.items():
            pool = self.saved[state]
            lots = rng.permutation(len(pool))
            order = lots[np.argsort([distances[pool[i].request] for i in lots], kind="stable")]
            nearest = rng.permutation(order[: max(_VARIETY, count)])
            chosen += [pool[i] for i in np.resize(nearest, count)]
        return self.store.segments.snapshots(chosen)

    def draw(self, weights: Mapping[str, float], count: int, rng: np.random.Generator) -> Replicas:
        """Draws `count` starting replicas independently from a mixture of starts.

        `weights` gives the weight of each start, which is a state, or a name or file to load.
        """
        shares = np.array(list(weights.values()))
        counts = rng.multinomial(count, shares / shares.sum())
        parts = [self._draw(source, n, rng) for source, n in zip(weights, counts, strict=True)]
        return join_replicas([part for part in parts if len(part)])

    def available(self, weights: Mapping[str, float]) -> dict[str, float]:
        """The `weights` of a mixture of starts, without the states that have no restart snapshot.

        If that would leave no start, all are kept.
        """
        lacking = [
            source for source in weights if not self._matching(source) and self.load(source) is None
        ]
        if lacking and len(lacking) < len(weights):
            log.warning(
                "No snapshot of %s is saved, so nothing starts there. Give a GSD file instead.",
                " or ".join(lacking),
            )
            return {source: weight for source, weight in weights.items() if source not in lacking}
        return dict(weights)

    def _matching(self, source: str) -> tuple[Label, ...]:
        return sort_labels(map(self.states.state, self.states.matching([source], self._by_label)))

    def _draw(self, source: str, count: int, rng: np.random.Generator) -> Replicas:
        loaded = self.load(source)
        if loaded is not None:
            return loaded[rng.integers(len(loaded), size=count)]
        if self.store and self.store.has_boxes():
            raise InputError(
                f"Nothing can be simulated from the start {source!r}, since a cluster's label does "
                "not describe a whole box. Name a GSD file, or a start that the system can load."
            )
        states = self._matching(source)
        if not states:
            hint = (
                nearest_labels(source, list(self.saved), self.system.targets)
                if self.saved
                else "Saved states are available only from a run that has sampled them."
            )
            raise InputError(
                f"Nothing can be simulated from the start {source!r}: the system does not know it "
                f"and no snapshot of it is saved. {hint}"
            )
        assert self.store
        pools = [self.saved[states[i]] for i in rng.integers(len(states), size=count)]
        return self.store.segments.snapshots([pool[rng.integers(len(pool))] for pool in pools])
