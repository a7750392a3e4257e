"""Counts the sliding windows of trajectories, by their two states and their node."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import UNASSIGNED

_AT_ONCE = 200_000  # listed windows; sorting more together would outgrow the processor's cache


class Block(NamedTuple):
    """Trajectories with the shape (replicas, frames), and a weight for each.

    `nodes` has the node of the windows that begin at each frame, or one node for all.
    """

    frames: Integers
    nodes: Integers
    weights: Floats


class Tally(NamedTuple):
    """`entries` (n, 3) holds the state before, the state after and the node, in that order.

    `amounts` (n, 2) holds each entry's windows, and the unbroken stays in the first state of which
    one of them is the first window.
    """

    entries: Integers
    amounts: Floats


def count_windows(blocks: Iterable[Block], lag: int) -> Tally:
    """Counts every window of `lag` frames that has a node and holds no unassigned frame."""
    sums, waiting, size = [], [], 0
    for frames, nodes, weights in blocks:
        most = len(frames) * max(0, frames.shape[1] - lag)
        entries, amounts = np.empty((most, 3), np.int32), np.empty((most, 2))
        frames, nodes = (np.ascontiguousarray(each, np.int32) for each in (frames, nodes))
        filled = _list_windows(frames, lag, nodes, weights, entries, amounts)
        waiting.append(Tally(entries[:filled], amounts[:filled]))
        if (size := size + filled) > _AT_ONCE:
            sums.append(added(waiting))
            waiting, size = [], 0
    return added([*sums, *waiting])


def added(tallies: Sequence[Tally]) -> Tally:
    """Sorted, with each entry once."""
    entries = np.concatenate([np.empty((0, 3), np.int32), *(each.entries for each in tallies)])
    amounts = np.concatenate([np.empty((0, 2)), *(each.amounts for each in tallies)])
    entries = entries.astype(np.int32, copy=False)
    for key in (2, 1, 0):
        if (entries[1:, key] < entries[:-1, key]).any():
            entries, amounts = _sort_by(key, entries, amounts)
    filled = _merge(entries, amounts)
    return Tally(entries[:filled].copy(), amounts[:filled].copy())


@compiled()
def _list_windows(
    frames: Integers, lag: int, nodes: Integers, weights: Floats, entries: Integers, amounts: Floats
) -> int:
    """Equal windows in a row take one place in `entries`. Returns how many places are filled."""
    filled = 0
    for replica in range(len(frames)):
        path, weight, gap = frames[replica], weights[replica], -1
        before, arrived, last_arrival, last_node, repeats = UNASSIGNED, False, 0, 0, 0
        for t in range(len(path)):
            arrival = path[t]
            if arrival == UNASSIGNED:
                gap = t
            if t < lag:
                continue
            origin, node = path[np.uint64(t - lag)], nodes[np.uint64(min(t - lag, len(nodes) - 1))]
            if origin != before:
                before, arrived = origin, True
            if gap >= t - lag or node < 0:
                continue
            if arrived or arrival != last_arrival or node != last_node:
                entries[filled, 0], entries[filled, 1], entries[filled, 2] = origin, arrival, node
                amounts[filled, 1] = weight * arrived
                arrived, last_arrival, last_node, repeats = False, arrival, node, 0
                filled += 1
            repeats += 1
            amounts[np.uint64(filled - 1), 0] = repeats * weight
    return filled


@compiled()
def _sort_by(key: int, entries: Integers, amounts: Floats) -> tuple[Integers, Floats]:
    """A stable counting sort. It carries all along, as fetching by index would miss the cache."""
    places = np.zeros(entries[:, key].max() + 2, np.int64)
    for n in range(len(entries)):
        places[entries[n, key] + 1] += 1
    places = np.cumsum(places)
    moved_entries, moved_amounts = np.empty_like(entries), np.empty_like(amounts)
    for n in range(len(entries)):
        place = np.uint64(places[entries[n, key]])
        places[entries[n, key]] += 1
        for j in range(3):
            moved_entries[place, j] = entries[n, j]
        moved_amounts[place, 0], moved_amounts[place, 1] = amounts[n, 0], amounts[n, 1]
    return moved_entries, moved_amounts


@compiled()
def _merge(entries: Integers, amounts: Floats) -> int:
    """Adds up equal neighbours in place. Returns how many entries are left."""
    last = -1
    for n in range(len(entries)):
        row, column, node = entries[n, 0], entries[n, 1], entries[n, 2]
        windows, stays = amounts[n, 0], amounts[n, 1]
        if last < 0 or (row, column, node) != (
            entries[last, 0],
            entries[last, 1],
            entries[last, 2],
        ):
            last += 1
            entries[last, 0], entries[last, 1], entries[last, 2] = row, column, node
            amounts[last, 0], amounts[last, 1] = 0.0, 0.0
        amounts[last, 0] += windows
        amounts[last, 1] += stays
    return last + 1
