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
    """The sums by row and column in CSR form, by a counting sort on each."""
    order = np.arange(len(amounts))
    for keys in (pairs[1], pairs[0]):
        places, unsorted = np.zeros(size + 1, np.int64), order.copy()
        for n in range(len(order)):
            places[keys[n] + 1] += 1
        for state in range(size):
            places[state + 1] += places[state]
        for m in unsorted:
            order[places[keys[m]]] = m
            places[keys[m]] += 1
    sums, columns = np.zeros(len(order)), np.empty(len(order), np.int32)
    pointers, filled, first = np.zeros(size + 1, np.int32), 0, 0
    for row in range(size):
        last = UNASSIGNED
        for m in order[first : places[row]]:
            filled += pairs[1, m] != last
            columns[filled - 1] = last = pairs[1, m]
            sums[filled - 1] += amounts[m]
        pointers[row + 1], first = filled, places[row]
    return sums[:filled].copy(), columns[:filled].copy(), pointers
