"""Labelled trajectories."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError
from distopt.markov.clusters import ClusterFrames, Clusters, Kind, masses_of
from distopt.markov.labels import BLOWN_UP, UNASSIGNED, Label, Predicate, as_label, sort_labels

#: What a system says of one frame.
Observed = Label | Clusters | None


def as_observed(value: Any) -> Observed:
    return value if value is None or isinstance(value, Clusters) else as_label(value)


@dataclass(frozen=True)
class Trajectories:
    """Equally long trajectories. `frames[replica, frame]` indexes `states`, or is UNASSIGNED.

    Replicas that are boxes also have their `clusters`. The `states` are then all of the clusters'
    labels, and a frame has that of the kind of cluster with the most subunits. Single structures
    may have `features` (replicas, frames, features).
    """

    states: tuple[Label, ...]
    frames: Integers
    clusters: ClusterFrames | None = None
    features: Floats | None = None

    @classmethod
    def from_labels(cls, frames: Iterable[Sequence[Observed]]) -> "Trajectories":
        """Builds trajectories from one sequence per frame, with each replica's label or None."""
        numbering = Numbering()
        return numbering.trajectories([numbering.of(frame) for frame in frames])

    @classmethod
    def of_clusters(
        cls,
        clusters: ClusterFrames,
        code_of: Mapping[Kind, int] | None = None,
        states: tuple[Label, ...] = (),
    ) -> "Trajectories":
        """Builds trajectories of boxes from their clusters in each frame.

        A frame's state is that of the kind of cluster (label and size) with the most subunits. The
        states are the clusters' own labels, unless `code_of` gives each kind's index in `states`.
        """
        if code_of is None:
            states = sort_labels(kind.label for kind in clusters.kinds)
            index = {label: code for code, label in enumerate(states)}
            code_of = {kind: index[kind.label] for kind in clusters.kinds}
        codes = np.array([UNASSIGNED, *map(code_of.__getitem__, clusters.kinds)], np.int32)
        masses = np.pad(clusters.masses, ((0, 0), (0, 0), (1, 0)))
        return cls(states, codes[masses.argmax(axis=2)], clusters)

    def at(self, frames: Integers) -> "Trajectories":
        """The same trajectories with only these frames."""
        clusters = self.clusters and self.clusters.at(frames)
        features = None if self.features is None else self.features[:, frames]
        return Trajectories(self.states, self.frames[:, frames], clusters, features)

    def over(self, states: Sequence[Label], own: Sequence[Label] | None = None) -> Integers:
        """The array of frames, recoded as indices into another list of `states`.

        `own` gives new names to this object's states first. A state that is not among them is
        unassigned.
        """
        index = {state: i for i, state in enumerate(states)}
        recode = [index.get(state, UNASSIGNED) for state in (self.states if own is None else own)]
        return np.array([*recode, UNASSIGNED], np.int32)[self.frames]

    def where(self, test: Predicate) -> Flags:
        """Marks the frames whose state passes the `test`, with shape (replicas, frames)."""
        return np.array([*map(test, self.states), False])[self.frames]

    def count_blown_up(self) -> int:
        """How many of the replicas end blown up."""
        return int(self.where(lambda label: label == BLOWN_UP)[:, -1].sum())

    def shares(self, test: Predicate) -> Floats:
        """The share of subunits in clusters whose label passes the `test`, by replica and frame.

        A replica that is one structure has 0 or 1.
        """
        if not self.clusters:
            return self.where(test).astype(float)
        inside = np.array([test(kind.label) for kind in self.clusters.kinds], float)
        return self.clusters.masses @ inside / self.clusters.subunits.clip(1)[:, None]


class Numbering(dict[Observed, int]):
    """A dict that gives each new label the next integer code when it is first looked up.

    None is UNASSIGNED, and a frame of `Clusters` gets the code of the kind of cluster with the most
    subunits.
    """

    def __init__(self) -> None:
        self[None] = UNASSIGNED
        self.has_boxes, self._given = False, list[Sequence[Observed]]()

    def __missing__(self, label: Label | Clusters) -> int:
        if isinstance(label, Clusters):
            self.has_boxes = True
            masses = masses_of(label)
            return self[max(masses, key=masses.__getitem__).label]
        self[label] = number = len(self) - 1
        return number

    def of(self, labels: Sequence[Observed]) -> Integers:
        """The integer codes of the replicas' labels in the next frame. New labels get new codes."""
        numbers = np.fromiter(map(self.__getitem__, labels), np.int32, len(labels))
        self._given.append(labels if self.has_boxes else ())
        return numbers

    def labels(self) -> tuple[Label, ...]:
        return tuple(as_label(label) for label in self if label is not None)

    def trajectories(self, frames: Sequence[Integers]) -> Trajectories:
        """Builds trajectories from the label codes that the method `of` returned for each frame."""
        arrived = Trajectories(self.labels(), np.stack(frames, axis=1))
        if not self.has_boxes:
            states = sort_labels(arrived.states)
            return Trajectories(states, arrived.over(states))
        given = zip(*(frame or [None] * len(frames[0]) for frame in self._given), strict=True)
        boxes = [[each if isinstance(each, Clusters) else None for each in box] for box in given]
        whole = Trajectories.of_clusters(ClusterFrames.of(boxes))
        if ((whole.frames == UNASSIGNED) != (arrived.frames == UNASSIGNED)).any():
            raise mixed_labels()
        return whole


def mixed_labels() -> InputError:
    return InputError(
        "Some frames are labelled with Clusters, and others with one label for the whole frame. "
        "A run takes only one kind."
    )


def are_boxes(parts: Iterable[Trajectories]) -> bool:
    """Whether these trajectories are of boxes of many clusters, and not of single structures.

    Those without any label go with either kind, and a mixture raises.
    """
    kinds = {part.clusters is not None for part in parts if part.states}
    if len(kinds) > 1:
        raise mixed_labels()
    return True in kinds


def as_boxes(part: Trajectories) -> ClusterFrames:
    """The clusters in each frame of box trajectories, all unassigned if they have no labels."""
    nothing = np.full((*part.frames.shape, 1), UNASSIGNED, np.int16)
    return part.clusters or ClusterFrames((), 0 * nothing, nothing)


def join_segments(segments: Sequence[Trajectories]) -> Trajectories:
    """Joins consecutive segments of the same replicas into whole trajectories.

    Each segment begins with the last frame of the one before, which is kept once.
    """
    if are_boxes(segments):
        return Trajectories.of_clusters(ClusterFrames.joined([*map(as_boxes, segments)]))
    states = sort_labels(state for segment in segments for state in segment.states)
    parts = [segment.over(states)[:, min(i, 1) :] for i, segment in enumerate(segments)]
    features = [
        s.features[:, min(i, 1) :] for i, s in enumerate(segments) if s.features is not None
    ]
    is_described = len(features) == len(segments) and len({f.shape[2] for f in features}) == 1
    return Trajectories(
        states, np.hstack(parts), None, np.hstack(features) if is_described else None
    )
