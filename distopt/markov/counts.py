"""Labelled trajectories and their sliding-window transition counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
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
        arrival: dict[Label | None, int] = {}
        codes = [[arrival.setdefault(label, len(arrival)) for label in frame] for frame in frames]
        seen = [None if label is None else as_label(label) for label in arrival]
        states = sort_labels(label for label in seen if label is not None)
        index = {state: i for i, state in enumerate(states)}
        recode = np.array([UNASSIGNED if s is None else index[s] for s in seen], np.int32)
        return cls(states, np.ascontiguousarray(recode[np.array(codes, np.intp)].T))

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


def join_segments(segments: Sequence[Trajectories]) -> Trajectories:
    """Consecutive segments of the same replicas. Each repeats the last frame of the one before."""
    states = sort_labels(state for segment in segments for state in segment.states)
    parts = [segment.over(states)[:, min(i, 1) :] for i, segment in enumerate(segments)]
    return Trajectories(states, np.concatenate(parts, axis=1))


def count_transitions(
    blocks: Sequence[Integers], size: int, lag: int, weights: Sequence[Floats] | None = None
) -> sparse.csr_array:
    """Counts every window of `lag` frames in blocks of shape (replicas, frames).

    A window that holds an unassigned frame is left out, so a trajectory splits there. `weights`
    has an array for each block, with a weight for each replica.
    """
    codes = [np.empty(0, np.int64)]
    shares: list[Floats] = [np.empty(0)]
    for number, frames in enumerate(blocks):
        if frames.shape[1] <= lag:
            continue
        pairs = frames[:, :-lag].astype(np.int64) * size + frames[:, lag:]
        missing = frames == UNASSIGNED
        whole: slice | Flags = slice(None)
        if missing.any():
            gaps = np.cumsum(missing, axis=1)
            whole = ((gaps[:, lag:] == gaps[:, :-lag]) & ~missing[:, :-lag]).ravel()
        codes.append(pairs.ravel()[whole])
        if weights is not None:
            shares.append(np.repeat(weights[number], pairs.shape[1])[whole])
    everything = np.concatenate(codes)
    counts: np.ndarray
    distinct, counts = np.unique(everything, return_counts=True)
    if weights is not None:
        counts = np.bincount(np.searchsorted(distinct, everything), np.concatenate(shares))
    return sparse.csr_array((counts, np.divmod(distinct, size)), shape=(size, size))


def count_stays(
    blocks: Sequence[Integers], size: int, lag: int, weights: Sequence[Floats] | None = None
) -> Floats:
    """For each state, the number of unbroken stays in it from which a window of `lag` starts."""
    stays = np.zeros(size + 1)
    for number, frames in enumerate(blocks):
        starts = frames[:, :-lag]
        replicas, times = np.nonzero(np.diff(starts, axis=1, prepend=UNASSIGNED))
        shares = None if weights is None else weights[number][replicas]
        stays += np.bincount(starts[replicas, times] - UNASSIGNED, shares, size + 1)
    return stays[1:]
