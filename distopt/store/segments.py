"""A run's trajectories, by the requests that asked for them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.data.plans import Request
from distopt.errors import DistoptError
from distopt.markov.labels import Label
from distopt.markov.trajectories import Trajectories, join_segments
from distopt.store.packs import Entry, Numbered, Packs
from distopt.store.records import DamageError
from distopt.systems.base import Replicas, stack_replicas

T = TypeVar("T")

_CACHED_SEGMENTS = 64  # whose snapshots stay in memory; each has 4 MB at most


class Saved(NamedTuple):
    """Where a restart snapshot is stored: its batch, its segment, and its index in that segment."""

    request: str
    segment: int
    row: int


class Segments:
    """Reads and writes a run's simulated segments, by request.

    It sees those that were committed when it was first used, or last refreshed.
    """

    def __init__(self, packs: Packs, place: str) -> None:
        self._packs = packs
        self._place = place
        self._index: dict[str, list[Entry]] | None = None
        self._joined: dict[str, Trajectories] = {}
        self._taken: dict[str, Integers] = {}
        self._saved_features: dict[str, Floats | None] = {}
        self._saved = lru_cache(_CACHED_SEGMENTS)(partial(self.array, key="saved"))

    def refresh(self) -> None:
        self._index = None

    @property
    def index(self) -> dict[str, list[Entry]]:
        """Each request's finished segments, in order."""
        if self._index is None:
            self._index = _by_request(self._packs.entries())
        return self._index

    def done(self, request: Request) -> list[Entry]:
        return self.index.get(request.name, [])

    def frames_left(self, request: Request) -> int:
        return request.frames - sum(entry.length for entry in self.done(request))

    def blown_up(self, request: Request) -> tuple[int, ...]:
        """The indices of the replicas in a batch whose simulation has blown up so far."""
        return next((entry.blown_up for entry in reversed(self.done(request))), ())

    def trajectories(self, request: Request) -> Trajectories:
        """The labels of a finished request, from its first frame to its last."""
        if request.name not in self._joined:
            read = partial(self._read, self._packs.trajectories, request.name)
            self._joined[request.name] = join_segments([*map(read, range(request.segments))])
        return self._joined[request.name]

    def taken(self, request: Request) -> Integers:
        """The course of its policy that each replica of a finished request took in each frame."""
        if request.name not in self._taken:
            parts = [self.array(request.name, n, "taken") for n in range(request.segments)]
            self._taken[request.name] = np.hstack(parts)
        return self._taken[request.name]

    def array(self, request: str, number: int, key: str) -> Replicas:
        """A segment's `final` replicas, its `saved` snapshots, or its `movie`."""
        return self._read(partial(self._packs.array, key=key), request, number)

    def saved(self, request: Request) -> list[tuple[Label, Saved]]:
        """The restart snapshots of a finished request, each with its label."""
        return [
            (label, Saved(request.name, number, row))
            for number in range(request.segments if request.snapshots else 0)
            for row, label in enumerate(self._read(self._packs.saved_labels, request.name, number))
        ]

    def saved_features(self, request: Request) -> Floats | None:
        """The features of those snapshots, if they have any."""
        if request.name not in self._saved_features:
            parts = [self.array(request.name, n, "saved_features") for n in range(request.segments)]
            parts = [part for part in parts if part.size]
            self._saved_features[request.name] = np.vstack(parts) if parts else None
        return self._saved_features[request.name]

    def snapshots(self, places: Sequence[Saved]) -> Replicas:
        return stack_replicas(
            self._saved(saved.request, saved.segment)[saved.row] for saved in places
        )

    def copies(self) -> Iterator[Numbered]:
        """Yields all that is stored of every segment, one at a time, to write it elsewhere."""
        return (self._packs.whole(entry) for entries in self.index.values() for entry in entries)

    def write(self, segments: Iterable[Numbered]) -> None:
        self._packs.write(segments)
        self.refresh()

    def set_damaged_aside(self, irreplaceable: Collection[str], thorough: bool) -> list[str]:
        """Sets damaged packs aside, unless some `irreplaceable` requests would go with them."""
        damaged = self._packs.damaged(thorough)
        left = _by_request(self._packs.entries(without=damaged))
        for name in set(irreplaceable) - left.keys():
            raise DistoptError(
                f"{self._place} is damaged, and has lost the imported data {name}. Restore it from "
                "a copy, or import the data into a new run."
            )
        self._packs.set_aside(damaged)
        self._index = left
        return damaged

    def _read(self, read: Callable[[Entry], T], request: str, number: int) -> T:
        """Applies `read` to a segment's entry, again if its pack was merged away meanwhile."""
        entry = self._entry(request, number)
        try:
            return read(entry)
        except DamageError:
            self.refresh()
            if self._entry(request, number) == entry:
                raise
            return self._read(read, request, number)

    def _entry(self, request: str, number: int) -> Entry:
        if number >= len(self.index.get(request, ())):
            self.refresh()
        if number >= len(self.index.get(request, ())):
            raise DistoptError(
                f"{self._place} lacks segment {number} of {request}. Resume the run to simulate it "
                "again."
            )
        return self.index[request][number]


def _by_request(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    """Groups the segments' entries by request, in order, and drops those that are out of date.

    A segment counts only if it was written after the one that it goes on from. So when a damaged
    segment is simulated again, all that followed it is too.
    """
    index: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.number <= len(index.get(entry.request, ())):
            index.setdefault(entry.request, [])[entry.number :] = [entry]
    return index
