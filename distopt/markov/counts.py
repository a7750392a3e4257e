"""Labelled trajectories and their sliding-window transition counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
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


def count_windows(
    blocks: Sequence[Integers], size: int, lag: int, weights: Sequence[Floats] | None = None
) -> tuple[sparse.csr_array, Floats]:
    """Counts every window of `lag` frames in blocks of shape (replicas, frames).

    A window that holds an unassigned frame is left out, so a trajectory splits there. `weights`
    has an array for each block, with a weight for each replica. The second result has, for each
    state, the number of unbroken stays in it from which a window starts.
    """
    most = sum(len(frames) * max(0, frames.shape[1] - lag) for frames in blocks)
    pairs, amounts, stays, filled = np.empty((2, most), np.int32), np.empty(most), np.zeros(size), 0
    for number, frames in enumerate(blocks):
        shares = np.ones(len(frames)) if weights is None else weights[number]
        frames = np.ascontiguousarray(frames, np.int32)
        filled = _list_windows(frames, lag, shares, pairs, amounts, stays, filled)
    counts, columns, pointers = _add_up(pairs, amounts[:filled], size)
    counts = counts.astype(np.int64) if weights is None else counts
    return sparse.csr_array((counts, columns, pointers), shape=(size, size)), stays


@njit(cache=True)
def _list_windows(
    frames: Integers,
    lag: int,
    weights: Floats,
    pairs: Integers,
    amounts: Floats,
    stays: Floats,
    filled: int,
) -> int:
    """Equal windows in a row take one place in `pairs`. Returns how many places are filled."""
    for replica in range(len(frames)):
        path, weight, gap = frames[replica], weights[replica], -1
        before, last_origin, last_arrival, repeats = UNASSIGNED, UNASSIGNED, UNASSIGNED, 0
        for t in range(len(path)):
            arrival = path[t]
            if arrival == UNASSIGNED:
                gap = t
            if t < lag:
                continue
            origin = path[np.uint64(t - lag)]
            if origin != before:
                before = origin
                if origin != UNASSIGNED:
                    stays[origin] += weight
            if gap >= t - lag:
                continue
            if origin != last_origin or arrival != last_arrival:
                last_origin, last_arrival, repeats = origin, arrival, 0
                pairs[0, filled], pairs[1, filled] = origin, arrival
                filled += 1
            repeats += 1
            amounts[np.uint64(filled - 1)] = repeats * weight
    return filled


@njit(cache=True)
def _add_up(pairs: Integers, amounts: Floats, size: int) -> tuple[Floats, Integers, Integers]:
    """The sums by row and column in CSR form.

    Two counting sorts carry each pair along, since fetching it by an index would miss the
    processor's cache. Equal pairs are merged after the first, which leaves few for the second.
    """
    ends, rows, sums = _sort_by(pairs[1, : len(amounts)], pairs[0], amounts, size)
    columns, places, filled = np.empty_like(rows), np.full(size, -1), 0
    for column in range(size):
        first = filled
        for n in range(ends[column], ends[column + 1]):
            row, amount = rows[n], sums[n]
            if places[row] < first:
                places[row], rows[filled], columns[filled], sums[filled] = filled, row, column, 0.0
                filled += 1
            sums[places[row]] += amount
    pointers, columns, sums = _sort_by(rows[:filled], columns, sums, size)
    return sums, columns, pointers.astype(np.int32)


@njit(cache=True)
def _sort_by(
    keys: Integers, others: Integers, amounts: Floats, size: int
) -> tuple[Integers, Integers, Floats]:
    """Where each key begins, and the other two arrays in the keys' order."""
    places = np.zeros(size + 2, np.int64)
    for key in keys:
        places[key + 2] += 1
    for key in range(size):
        places[key + 2] += places[key + 1]
    moved_others, moved_amounts = np.empty(len(keys), np.int32), np.empty(len(keys))
    for n, key in enumerate(keys):
        place = places[key + 1]
        moved_others[place], moved_amounts[place], places[key + 1] = (
            others[n],
            amounts[n],
            place + 1,
        )
    return places[:-1], moved_others, moved_amounts
