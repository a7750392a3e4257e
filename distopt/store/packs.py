"""Packs: records that each hold many segments, since a cluster's filesystem bears few files.

Segments are stored as they arrive, in a small pack each time. Once enough of these have
gathered, they are written again as one full pack, which supersedes them. A pack is named by the
first and the last of the running numbers that it covers.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.data.formats import adapter
from distopt.markov.clusters import ClusterFrames, Kind
from distopt.markov.labels import UNASSIGNED, Label, as_label, sort_labels
from distopt.markov.trajectories import Trajectories
from distopt.store.records import Records
from distopt.systems.jobs import SampledSegment

_FULL_SEGMENTS = 256
_FULL_BYTES = 128e6
_BLOCK_BYTES = 1 << 22  # that are read at once, since neighbouring segments are wanted together
_ARRAYS = ("final", "saved", "movie", "taken", "saved_features")
_LEVELS = 4095  # to which a segment's range of each feature is rounded


class Numbered(NamedTuple):
    """A segment, with the name of its request and its place among that request's segments."""

    request: str
    number: int
    segment: SampledSegment


@dataclass(frozen=True)
class Slot:
    """Where an array lies in the `bytes` of a pack of segments, with its type and its shape."""

    offset: int
    dtype: str
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Entry:
    """Describes one segment of `length` frames in a pack, which is a record of many segments.

    From `offset` on, the pack's `codes` hold each replica's labels, then those of the `saved`
    restart snapshots. `blown_up` lists the replicas that have blown up by the segment's end.
    """

    pack: str
    request: str
    number: int
    replicas: int
    length: int
    saved: int
    seconds: float
    device: str
    offset: int
    arrays: dict[str, Slot]
    blown_up: tuple[int, ...] = ()


class Packs:
    """Reads and writes a store's segments in packs: records that hold many, to need few files."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._attributes: dict[str, dict[str, Any]] = {}  # a committed pack never changes
        self._entries: dict[str, list[Entry]] = {}
        self._contents = lru_cache(2 * _FULL_SEGMENTS)(self._read_codes)
        self._block = lru_cache(8)(self._read_block)
        self._gathered: list[tuple[str, list[Numbered]]] | None = None
        self._next = 0

    def entries(self, without: Collection[str] = ()) -> list[Entry]:
        """The entries of all committed segments in the order of writing, `without` some packs."""
        while True:
            listed = self._listed()
            names = self._current([name for name in listed if name not in without])
            # Otherwise the writer has merged packs meanwhile, and some may have been missed.
            if set(listed) <= set(self._listed()):
                return [entry for name in names for entry in self._entries[name]]

    def trajectories(self, entry: Entry) -> Trajectories:
        labels, codes = self._contents(entry.pack)
        if "kinds" in entry.arrays:
            kinds = (Kind(labels[code], size) for code, size in self.array(entry, "kinds").tolist())
            members = self.array(entry, "members")
            clusters = self.array(entry, "clusters")
            return Trajectories.of_clusters(ClusterFrames(tuple(kinds), members, clusters))
        frames = codes[entry.offset :][: entry.replicas * (entry.length + 1)]
        used = np.zeros(len(labels) + 1, bool)  # the last place is that of UNASSIGNED
        used[frames] = True
        recode = np.append(np.cumsum(used[:-1]) - 1, UNASSIGNED).astype(np.int32)
        states = tuple(labels[code] for code in np.flatnonzero(used[:-1]).tolist())
        return Trajectories(
            states, recode[frames].reshape(entry.replicas, -1), None, self._features(entry)
        )

    def _features(self, entry: Entry) -> Floats | None:
        if "features" not in entry.arrays:
            return None
        least, step = self.array(entry, "scales")
        features: Floats = (least + step * self.array(entry, "features")).astype(np.float32)
        return features

    def saved_labels(self, entry: Entry) -> tuple[Label, ...]:
        labels, codes = self._contents(entry.pack)
        first = entry.offset + entry.replicas * (entry.length + 1)
        return tuple(labels[code] for code in codes[first:][: entry.saved].tolist())

    def array(self, entry: Entry, key: str) -> np.ndarray:
        """Reads a segment's array `final`, `saved`, `movie` or `taken`, or one of its clusters."""
        if not (slot := entry.arrays.get(key)):
            return np.zeros(0)
        size = int(np.prod(slot.shape)) * np.dtype(slot.dtype).itemsize
        first, begin = divmod(slot.offset, _BLOCK_BYTES)
        blocks = [
            self._block(entry.pack, first + n) for n in range(-(-(begin + size) // _BLOCK_BYTES))
        ]
        content = (np.concatenate(blocks) if blocks[1:] else blocks[0])[begin : begin + size].copy()
        return content.view(slot.dtype).reshape(slot.shape)

    def whole(self, entry: Entry) -> Numbered:
        """All that is stored of a segment, to write it again elsewhere."""
        segment = SampledSegment(
            trajectories=self.trajectories(entry),
            saved_labels=self.saved_labels(entry),
            seconds=entry.seconds,
            device=entry.device,
            blown_up=entry.blown_up,
            final=self.array(entry, "final"),
            saved=self.array(entry, "saved"),
            movie=self.array(entry, "movie"),
            taken=self.array(entry, "taken"),
            saved_features=self.array(entry, "saved_features"),
        )
        return Numbered(entry.request, entry.number, segment)

    def damaged(self, thorough: bool) -> list[str]:
        """The names of the packs that no longer hold what was written.

        A run may hold many gigabytes of replicas, so only a `thorough` search reads them all.
        """
        skim = () if thorough else ("bytes",)
        return [name for name in self._listed() if not self._records.is_sound(name, skim)]

    def set_aside(self, names: Iterable[str]) -> None:
        for name in names:
            self._records.set_aside(name)
            self._forget(name)

    def _remove(self, names: Iterable[str]) -> None:
        """Deletes packs. Use it only for those whose segments another committed pack holds too."""
        for name in names:
            self._records.remove(name)
            self._forget(name)

    def _forget(self, name: str) -> None:
        self._attributes.pop(name, None)
        self._contents.cache_clear()
        self._block.cache_clear()

    def write(self, segments: Iterable[Numbered]) -> None:
        """Commits the segments, and merges packs whenever they have gathered to a full one."""
        if self._gathered is None:
            self._gathered = self._resume()
        new: list[Numbered] = []
        held = [numbered for _, pack in self._gathered for numbered in pack]
        size = sum(map(_size, held))
        for numbered in segments:
            new.append(numbered)
            size += _size(numbered)
            if len(held) + len(new) >= _FULL_SEGMENTS or size >= _FULL_BYTES:
                superseded = [name for name, _ in self._gathered]
                first = _span(superseded[0])[0] if superseded else self._next
                self._write(first, [*held, *new], full=True)
                self._remove(superseded)
                self._gathered = []
                held = []
                new = []
                size = 0
        if new:
            self._gathered.append((self._write(self._next, new, full=False), new))

    def _resume(self) -> list[tuple[str, list[Numbered]]]:
        """Clears away what a killed writer left, and reads the packs after the last full one."""
        listed = self._listed()
        current = self._current(listed)
        for name in sorted(set(listed) - set(current)):
            if any(
                _span(pack)[0] <= _span(name)[0] <= _span(name)[1] <= _span(pack)[1]
                for pack in current
            ):
                self._remove([name])
            else:  # it has no commit marker, or the filesystem does not show one just now
                self.set_aside([name])
        self._next = max((_span(name)[1] + 1 for name in listed), default=0)
        last_full = max((n for n in current if self._attributes[n]["full"]), default="")
        return [(n, [self.whole(e) for e in self._entries[n]]) for n in current if n > last_full]

    def _write(self, first: int, segments: Sequence[Numbered], full: bool) -> str:
        name = f"segments/{first:08d}-{self._next:08d}"
        self._next += 1
        sampled = [numbered.segment for numbered in segments]
        labels = sort_labels(x for s in sampled for x in (*s.trajectories.states, *s.saved_labels))
        index = {label: code for code, label in enumerate(labels)}
        entries = []
        codes = []
        contents = []
        offset = 0
        filled = 0
        for request, number, segment in segments:
            recode = np.array([*map(index.get, segment.trajectories.states), UNASSIGNED], np.int32)
            frames = recode[segment.trajectories.frames]
            saved = np.array([index[label] for label in segment.saved_labels], np.int32)
            slots = {}
            for key, given in _arrays(segment, index).items():
                if (array := np.ascontiguousarray(given)).size:
                    slots[key] = Slot(filled, array.dtype.str, array.shape)
                    contents.append(array.reshape(-1).view(np.uint8))
                    filled += array.nbytes
            entry = Entry(
                pack=name,
                request=request,
                number=number,
                replicas=len(frames),
                length=frames.shape[1] - 1,
                saved=len(saved),
                seconds=segment.seconds,
                device=segment.device,
                offset=offset,
                arrays=slots,
                blown_up=segment.blown_up,
            )
            entries.append(adapter(Entry).dump_python(entry, mode="json", exclude={"pack"}))
            codes += [frames.ravel(), saved]
            offset += frames.size + len(saved)
        arrays = {"codes": np.concatenate(codes)}
        if contents:
            arrays["bytes"] = np.concatenate(contents)
        attributes = {"labels": labels, "segments": entries, "full": full}
        self._records.write(name, attributes, arrays, lasting=full)
        return name

    def _listed(self) -> list[str]:
        return [f"segments/{name}" for name in self._records.children("segments")]

    def _current(self, listed: Iterable[str]) -> list[str]:
        """The committed packs that no other supersedes, in order."""
        names = []
        covered = -1
        for name in sorted(listed, key=lambda name: (_span(name)[0], -_span(name)[1])):
            if _span(name)[1] > covered and self._is_committed(name):
                names.append(name)
                covered = _span(name)[1]
        return names

    def _is_committed(self, name: str) -> bool:
        if name not in self._attributes and (attributes := self._records.attributes(name)):
            read = adapter(Entry).validate_python
            self._entries[name] = [
                read({**entry, "pack": name}) for entry in attributes.pop("segments")
            ]
            self._attributes[name] = attributes
        return name in self._attributes

    def _read_block(self, name: str, number: int) -> np.ndarray:
        part = slice(number * _BLOCK_BYTES, (number + 1) * _BLOCK_BYTES)
        return self._records.array(name, "bytes", self._attributes[name], part)

    def _read_codes(self, name: str) -> tuple[tuple[Label, ...], Integers]:
        attributes = self._attributes[name]
        codes = self._records.array(name, "codes", attributes)
        return tuple(map(as_label, attributes["labels"])), codes


def _arrays(segment: SampledSegment, codes: Mapping[Label, int]) -> dict[str, np.ndarray]:
    """The arrays of a segment that go into a pack's `bytes`. `codes` numbers the pack's labels."""
    arrays = {key: getattr(segment, key) for key in _ARRAYS}
    if clusters := segment.trajectories.clusters:
        kinds = np.array([(codes[label], size) for label, size in clusters.kinds], np.int32)
        arrays |= {"kinds": kinds, "members": clusters.members, "clusters": clusters.codes}
    if (features := segment.trajectories.features) is not None:
        arrays["features"], arrays["scales"] = rounded_features(features)
    return arrays


def rounded_features(features: Floats) -> tuple[Integers, Floats]:
    """A segment's features as whole numbers, and each one's least value and step."""
    least = features.min(axis=(0, 1)).astype(float)
    step = (features.max(axis=(0, 1)) - least) / _LEVELS
    levels = np.rint((features - least) / np.where(step, step, 1)).astype(np.uint16)
    return levels, np.array([least, step])


def _size(numbered: Numbered) -> int:
    arrays = _arrays(numbered.segment, defaultdict(int)).values()
    return sum(array.nbytes for array in (*arrays, numbered.segment.trajectories.frames))


def _span(name: str) -> tuple[int, int]:
    first, last = name.removeprefix("segments/").split("-")
    return int(first), int(last)
