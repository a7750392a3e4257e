"""The simulated part of a store: batches of trajectories in segments, and the lost ones."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distopt.errors import DistoptError
from distopt.markov.counts import Trajectories, join_segments
from distopt.markov.labels import Label
from distopt.store.records import DamageError, Records
from distopt.store.rounds import Loss
from distopt.systems.base import Replicas
from distopt.systems.sampling import Stretch

_CACHED_SEGMENTS = 64  # whose snapshots stay in memory; each has 4 MB at most


class Saved(NamedTuple):
    """Where a restart snapshot was made, and where it is kept."""

    node: int
    segment: str
    row: int


class BatchStore:
    """Any process may read. Only the one whose turn it is calls the `write_` methods."""

    def __init__(self, path: Path) -> None:
        self.path, self._records = path, Records(path)
        # Committed segments never change.
        self._segments: dict[str, dict[str, Any]] = {}
        self._trajectories: dict[str, Trajectories] = {}
        self._losses: dict[str, Loss] = {}
        self._saved = lru_cache(_CACHED_SEGMENTS)(lambda name: self._array(name, "saved"))

    def write_segment(self, batch: str, number: int, stretch: Stretch) -> None:
        attributes = {
            "labels": stretch.trajectories.states,
            "saved_labels": stretch.saved_labels,
            "length": stretch.trajectories.frames.shape[1] - 1,
            "seconds": stretch.seconds,
            "device": stretch.device,
        }
        arrays = {
            "frames": stretch.trajectories.frames,
            "final": stretch.final,
            "saved": stretch.saved,
            "movie": stretch.movie,
        }
        filled = {key: array for key, array in arrays.items() if len(array)}
        self._records.write(_segment(batch, number), attributes, filled)

    def segments(self, batch: str) -> list[dict[str, Any]]:
        """The attributes of those that are done."""
        done: list[dict[str, Any]] = []
        while self._committed(name := _segment(batch, len(done))):
            done.append(self._segments[name])
        return done

    def final(self, batch: str, number: int) -> Replicas:
        """The replicas at the end of a segment."""
        return self._array(_segment(batch, number), "final")

    def movie(self, batch: str, number: int) -> Replicas:
        return self._array(_segment(batch, number), "movie")

    def trajectories(self, batch: str, segments: int) -> Trajectories:
        if batch not in self._trajectories:
            parts = []
            for name in (_segment(batch, number) for number in range(segments)):
                frames, labels = self._array(name, "frames"), self._segments[name]["labels"]
                parts.append(Trajectories(tuple(map(stored_label, labels)), frames))
            self._trajectories[batch] = join_segments(parts)
        return self._trajectories[batch]

    def saved_in(self, batch: str, segments: int, node: int) -> list[tuple[Any, Saved]]:
        """A batch's restart snapshots, each with its label."""
        return [
            (stored_label(label), Saved(node, name, row))
            for name in (_segment(batch, number) for number in range(segments))
            for row, label in enumerate(self._required(name)["saved_labels"])
        ]

    def snapshots(self, wanted: Sequence[Saved]) -> Replicas:
        return np.array([self._saved(saved.segment)[saved.row] for saved in wanted])

    def write_loss(self, loss: Loss) -> None:
        self._records.write(f"lost/{loss.batch.replace('/', '-')}", asdict(loss), {})

    def losses(self) -> dict[str, Loss]:
        """By batch. Nothing of these is counted, not even the segments before the failure."""
        for name in self._records.children("lost"):
            if name not in self._losses and (found := self._records.attributes(f"lost/{name}")):
                self._losses[name] = Loss(**{k: v for k, v in found.items() if k != "commit"})
        return {loss.batch: loss for _, loss in sorted(self._losses.items())}

    def drop_damaged(self, irreplaceable: Collection[str]) -> list[str]:
        """Cuts each batch back to its last sound segment. Returns the names of those it cut."""
        numbers: defaultdict[str, list[int]] = defaultdict(list)
        cut = []
        for group in ("batches", "checks"):
            for batch, _, number in (n.rpartition("-") for n in self._records.children(group)):
                numbers[f"{group}/{batch}"] += [int(number)] if number.isdigit() else []
        for batch in {*numbers, *irreplaceable}:
            sound, damaged = 0, False
            try:
                while self._records.is_whole(_segment(batch, sound)):
                    sound += 1
            except DamageError:
                damaged = True
            if batch in irreplaceable and not sound:
                raise DistoptError(
                    f"{self.path / _segment(batch, 0)} is damaged, and holds imported data. "
                    "Restore it from a copy, or import the data into a new run."
                )
            # The last goes first, so that no segment ever follows one that it did not start from.
            for later in sorted((n for n in numbers[batch] if n >= sound), reverse=True):
                damaged |= later > sound
                self._records.remove(_segment(batch, later))
            cut += [batch] * damaged
        return sorted(cut)

    def _committed(self, name: str) -> bool:
        if name not in self._segments and (found := self._records.attributes(name)):
            self._segments[name] = found
        return name in self._segments

    def _required(self, name: str) -> dict[str, Any]:
        if not self._committed(name):
            raise DistoptError(
                f"{self.path / name} is missing. Resume the run to simulate it again."
            )
        return self._segments[name]

    def _array(self, name: str, key: str) -> np.ndarray:
        return self._records.array(name, key, self._required(name))


def stored_label(label: str | list[int]) -> Label:
    return label if isinstance(label, str) else tuple(label)


def _segment(batch: str, number: int) -> str:
    return f"{batch}-{number:04d}"
