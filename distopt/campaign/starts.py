"""Finds replicas to start trajectories from: the system's named starts, files, or saved states."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.markov.labels import Label, as_label, matcher, nearest_labels, sort_labels
from distopt.store.batches import Saved
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, System

log = logging.getLogger("distopt")

_VARIETY = 32  # the fewest different snapshots that restarts from a state should draw on


def load_source(config: Config, system: System, source: str) -> Replicas | None:
    """What the system makes of a source. A GSD file is looked for beside the config."""
    return system.load(str(Path(config.folder, source)) if ".gsd" in source.lower() else source)


class Starts:
    """Draws on the snapshots that a store saved up to `last_round`, if there is a store.

    They are grouped by `state_of`, or else by the system's coarse states.
    """

    def __init__(
        self,
        config: Config,
        system: System,
        store: RunStore | None = None,
        last_round: int = -1,
        state_of: Mapping[Label, Label] = {},
    ) -> None:
        self._config, self._system, self._store, self._round = config, system, store, last_round
        self._state_of = state_of

    @cached_property
    def saved(self) -> dict[Label, list[Saved]]:
        """Each state's snapshots."""
        saved: dict[Label, list[Saved]] = {}
        for label, snapshots in self._by_label.items():
            saved.setdefault(self._state(label), []).extend(snapshots)
        return saved

    @cached_property
    def _by_label(self) -> dict[Label, list[Saved]]:
        by_label = defaultdict(list)
        for label, snapshot in self._store.saved(self._round) if self._store else ():
            by_label[label].append(snapshot)
        return by_label

    def _state(self, label: Label) -> Label:
        return self._state_of.get(label, as_label(self._system.coarsen(label)))

    @classmethod
    def of_run(cls, config: Config, system: System, store: RunStore | None) -> "Starts":
        """With all that a run has saved so far, grouped as its model's states are."""
        catalogue = store.catalogue() if store and config.goal.start else None
        if not store or not catalogue:
            return cls(config, system)
        return cls(config, system, store, catalogue.round, store.state_of(config, catalogue))

    def near(
        self, counts: Mapping[Label, int], distances: Floats, rng: np.random.Generator
    ) -> Replicas:
        """So many snapshots of each state, from the nodes with the least `distances`.

        A state is not quite the same everywhere: bonds that formed where the attraction is weak
        are loose, and would break too often when restarted where it is strong.
        """
        assert self._store
        chosen = []
        for state, count in counts.items():
            pool = self.saved[state]
            lots = rng.permutation(len(pool))
            order = lots[
                np.argsort(distances[[pool[i].node for i in lots]].round(9), kind="stable")
            ]
            nearest = rng.permutation(order[: max(_VARIETY, count)])
            chosen += [pool[i] for i in np.resize(nearest, count)]
        return self._store.snapshots(chosen)

    def draw(self, weights: Mapping[str, float], count: int, rng: np.random.Generator) -> Replicas:
        """Independent draws from a mixture of sources."""
        shares = np.array(list(weights.values()))
        counts = rng.multinomial(count, shares / shares.sum())
        parts = [self._draw(source, n, rng) for source, n in zip(weights, counts, strict=True)]
        return np.concatenate([part for part in parts if len(part)])

    def available(self, weights: Mapping[str, float]) -> dict[str, float]:
        """Without the states of which no snapshot is saved, unless that would leave nothing."""
        lacking = [
            source
            for source in weights
            if not self._matching(source)
            and load_source(self._config, self._system, source) is None
        ]
        if lacking and len(lacking) < len(weights):
            log.warning(
                "No snapshot of %s is saved, so nothing starts there.", " or ".join(lacking)
            )
            return {source: weight for source, weight in weights.items() if source not in lacking}
        return dict(weights)

    def _matching(self, source: str) -> tuple[Label, ...]:
        system = self._system
        test = matcher([source], system.targets, system.coarsen)
        return sort_labels(map(self._state, filter(test, self._by_label)))

    def _draw(self, source: str, count: int, rng: np.random.Generator) -> Replicas:
        loaded = load_source(self._config, self._system, source)
        if loaded is not None:
            return loaded[rng.integers(len(loaded), size=count)]
        states = self._matching(source)
        if not states:
            hint = (
                nearest_labels(source, list(self.saved), self._system.targets)
                if self.saved
                else "Saved states are available only from a run that has sampled them."
            )
            raise InputError(
                f"Nothing can be simulated from the start {source!r}: the system does not know it "
                f"and no snapshot of it is saved. {hint}"
            )
        assert self._store
        pools = [self.saved[states[i]] for i in rng.integers(len(states), size=count)]
        return self._store.snapshots([pool[rng.integers(len(pool))] for pool in pools])
