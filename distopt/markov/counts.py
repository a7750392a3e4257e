"""Labelled trajectories."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from distopt.arrays import Flags, Integers
from distopt.markov.labels import Label, Predicate, as_label, sort_labels

UNASSIGNED = -1


@dataclass(frozen=True)
class Trajectories:
    """Equally long trajectories. `frames[replica, frame]` indexes `states`, or is UNASSIGNED."""

    states: tuple[Label, ...]
    frames: Integers

    @classmethod
    def from_labels(cls, frames: Iterable[Sequence[Label | None]]) -> "Trajectories":
        """From one sequence per frame, which holds each replica's label or None."""
        numbering = Numbering()
        return numbering.trajectories([numbering.of(frame) for frame in frames])

    def over(self, states: Sequence[Label], own: Sequence[Label] | None = None) -> Integers:
        """The frames as indices into other `states`. `own` renames this object's states first.

        A state that is not among them is unassigned.
        """
        index = {state: i for i, state in enumerate(states)}
        recode = [index.get(state, UNASSIGNED) for state in (self.states if own is None else own)]
        return np.array([*recode, UNASSIGNED], np.int32)[self.frames]

    def where(self, test: Predicate) -> Flags:
        """Which frames pass the test, with the shape of `frames`."""
        return np.array([*map(test, self.states), False])[self.frames]


class Numbering(dict[Label | None, int]):
    """Numbers labels as they arrive. None is UNASSIGNED."""

    def __init__(self) -> None:
        self[None] = UNASSIGNED

    def __missing__(self, label: Label) -> int:
        self[label] = number = len(self) - 1
        return number

    def of(self, labels: Sequence[Label | None]) -> Integers:
        return np.fromiter(map(self.__getitem__, labels), np.int32, len(labels))

    def labels(self) -> tuple[Label, ...]:
        return tuple(as_label(label) for label in self if label is not None)

    def trajectories(self, frames: Sequence[Integers]) -> Trajectories:
        """From the replicas' numbers in each frame."""
        arrived = Trajectories(self.labels(), np.stack(frames, axis=1))
        states = sort_labels(arrived.states)
        return Trajectories(states, arrived.over(states))


def join_segments(segments: Sequence[Trajectories]) -> Trajectories:
    """Consecutive segments of the same replicas. Each repeats the last frame of the one before."""
    states = sort_labels(state for segment in segments for state in segment.states)
    parts = [segment.over(states)[:, min(i, 1) :] for i, segment in enumerate(segments)]
    return Trajectories(states, np.concatenate(parts, axis=1))
