"""Boxes in which many clusters assemble at once: one frame of them, and many."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Integers
from distopt.compiling import compiled
from distopt.errors import InputError
from distopt.markov.labels import UNASSIGNED, Label, as_label, label_text


class Clusters:
    """The label of a frame in which many clusters assemble at once.

    Targets select the clusters' labels, and the yield is the share of the subunits in those
    clusters. A free subunit is a cluster of one. The subunits keep their order in all frames.

    Args:
        members: The cluster of each subunit. Clusters are numbered from 0, anew in each frame.
        labels: Each cluster's name, integer or tuple of integers. By default, it is `(size,)`.

    Raises:
        InputError: If a number is negative, or there is not one label for each cluster.

    Example:
        >>> distopt.Clusters([0, 0, 1, 2, 0]).labels
        ((3,), (1,), (1,))
    """

    def __init__(self, members: Any, labels: Any = None) -> None:
        numbers, own, sizes = np.unique(
            _cluster_numbers(members), return_inverse=True, return_counts=True
        )
        #: The cluster of each subunit, and the number of subunits in each cluster.
        self.members, self.sizes = own.astype(np.int32), sizes
        if labels is None:
            distinct, self._codes = np.unique(sizes, return_inverse=True)
            self._kinds = [Kind((size,), size) for size in distinct.tolist()]
            return
        if isinstance(labels, Mapping):
            labels = [labels.get(number) for number in range(numbers[-1] + 1)]
        given = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
        if isinstance(labels, str) or len(given) != numbers[-1] + 1:
            raise InputError(
                f"Clusters got clusters numbered up to {numbers[-1]}, and {len(given)} labels. "
                "Give one label for each cluster, not for each subunit."
            )
        used = (given[number] for number in numbers.tolist())
        used = (tuple(each) if isinstance(each, list | np.ndarray) else each for each in used)
        kinds, index = zip(used, sizes.tolist(), strict=True), dict[tuple[Any, int], int]()
        self._codes = np.array([index.setdefault(kind, len(index)) for kind in kinds])
        self._kinds = [Kind(as_label(label), size) for label, size in index]

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label of each cluster."""
        return tuple(self._kinds[code].label for code in self._codes.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Clusters) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> tuple[bytes, tuple[Label, ...]]:
        """A key for comparing frames, which is the same however their clusters are numbered."""
        firsts = np.unique(self.members, return_index=True)[1]
        labels = tuple(self._kinds[code].label for code in self._codes[firsts.argsort()].tolist())
        return firsts[self.members].astype(np.int32).tobytes(), labels

    def __repr__(self) -> str:
        return f"Clusters({len(self.members)} subunits in {len(self.sizes)} clusters)"


def _cluster_numbers(members: Any) -> Integers:
    numbers = np.asarray(members)
    if numbers.ndim != 1 or not len(numbers) or numbers.dtype.kind not in "iuf":
        raise InputError(
            f"Clusters needs one number for each subunit, not an array of shape {numbers.shape} "
            f"and type {numbers.dtype}."
        )
    for wrong in numbers[~((numbers >= 0) & (numbers == np.floor(numbers)))][:1]:
        raise InputError(
            f"Clusters got the cluster number {wrong:g}. Number the clusters from 0, and give each "
            "free subunit a number of its own."
        )
    return numbers.astype(np.int64)


class Kind(NamedTuple):
    """Clusters with one label and one size."""

    label: Label
    size: int

    @property
    def name(self) -> str:
        return f"{label_text(self.label)} (size {self.size})"


def masses_of(frame: Clusters) -> dict[Kind, int]:
    """How many of a frame's subunits are in clusters of each kind (label and size), sorted."""
    masses = Counter[Kind]()
    for kind, count in zip(frame._kinds, np.bincount(frame._codes).tolist(), strict=True):
        masses[kind] += count * kind.size
    return {kind: masses[kind] for kind in _in_order([*masses])}


@dataclass(frozen=True)
class ClusterFrames:
    """The clusters of some simulation boxes over time, as arrays of (boxes, frames, subunits).

    `members` has the first subunit of each subunit's cluster, and `codes` that cluster's index in
    `kinds`, the pairs of label and size. A code is UNASSIGNED in a frame without labels, and where
    a box has fewer subunits than the others.
    """

    kinds: tuple[Kind, ...]
    members: Integers
    codes: Integers

    @classmethod
    def of(cls, boxes: Sequence[Sequence[Clusters | None]]) -> "ClusterFrames":
        """Builds the arrays from equally long sequences of frames, one for each box."""
        counts = [{len(frame.members) for frame in box if frame} for box in boxes]
        for seen in (sorted(seen) for seen in counts if len(seen) > 1):
            raise InputError(
                f"One box has {seen[0]} subunits in one frame and {seen[-1]} in another. Its "
                "Clusters must list the same subunits in every frame, the free ones too."
            )
        shape = len(boxes), len(boxes[0]), max(set().union(*counts), default=1)
        members, codes = np.zeros(shape, _type_for(shape[2])), np.full(shape, UNASSIGNED, np.int32)
        index: dict[Kind, int] = {}
        for b, t in np.ndindex(shape[:2]):
            if frame := boxes[b][t]:
                firsts = np.unique(frame.members, return_index=True)[1]
                own = np.array([index.setdefault(kind, len(index)) for kind in frame._kinds])
                members[b, t, : len(frame.members)] = firsts[frame.members]
                codes[b, t, : len(frame.members)] = own[frame._codes][frame.members]
        arrived = cls(tuple(index), members, codes)
        return arrived._over(_in_order(arrived.kinds))

    @classmethod
    def joined(cls, segments: Sequence["ClusterFrames"]) -> "ClusterFrames":
        """Joins consecutive segments of the same boxes in time.

        Each segment begins with the last frame of the one before, which is kept once.
        """
        if len(segments) == 1:
            return segments[0]
        kinds = _in_order([kind for segment in segments for kind in segment.kinds])
        width = max(segment.codes.shape[2] for segment in segments)
        members, codes = [], []
        for number, segment in enumerate(segments):
            own = segment._over(kinds).at(slice(min(number, 1), None))
            missing = (0, 0), (0, 0), (0, width - own.codes.shape[2])
            members.append(np.pad(own.members, missing))
            codes.append(np.pad(own.codes, missing, constant_values=UNASSIGNED))
        return cls(kinds, np.concatenate(members, axis=1), np.concatenate(codes, axis=1))

    def at(self, frames: Integers | slice) -> "ClusterFrames":
        """The same boxes with only these frames."""
        return replace(self, members=self.members[:, frames], codes=self.codes[:, frames])

    @cached_property
    def masses(self) -> Integers:
        """How many subunits are in clusters of each kind, with shape (boxes, frames, kinds)."""
        return _count_codes(np.array(self.codes), len(self.kinds))

    @property
    def subunits(self) -> Integers:
        """The number of subunits in each simulation box."""
        return self.masses.sum(axis=2).max(axis=1)

    def _over(self, kinds: tuple[Kind, ...]) -> "ClusterFrames":
        index = {kind: code for code, kind in enumerate(kinds)}
        recode = np.array([*map(index.__getitem__, self.kinds), UNASSIGNED], _type_for(len(kinds)))
        return ClusterFrames(kinds, self.members, recode[self.codes])


def _in_order(kinds: Sequence[Kind]) -> tuple[Kind, ...]:
    return tuple(sorted(set(kinds), key=lambda kind: (isinstance(kind.label, str), kind)))


def _type_for(count: int) -> type[np.signedinteger[Any]]:
    return np.int16 if count < 2**15 else np.int32


@compiled()
def _count_codes(codes: Integers, kinds: int) -> Integers:
    counts = np.zeros((codes.shape[0], codes.shape[1], kinds), np.int32)
    for box in range(codes.shape[0]):
        for frame in range(codes.shape[1]):
            for code in codes[box, frame]:
                if code != UNASSIGNED:
                    counts[box, frame, code] += 1
    return counts
