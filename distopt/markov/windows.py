"""Counts the sliding windows of trajectories, by their two states and their node."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import UNASSIGNED

_AT_ONCE = 200_000  # listed windows; sorting more together would outgrow the processor's cache


class Block(NamedTuple):
    """Trajectories with the shape (replicas, frames).

    `nodes` has the node of the windows that begin at each frame, or one node for all. Each
    trajectory's entry of `offsets` is added to those.
    """

    frames: Integers
    nodes: Integers
    offsets: Integers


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
    for block in blocks:
        frames, nodes, offsets = (np.ascontiguousarray(each, np.int32) for each in block)
        most = len(frames) * max(0, frames.shape[1] - lag)
        entries, amounts = np.empty((most, 3), np.int32), np.empty((most, 2))
        filled = _list_windows(frames, lag, nodes, offsets, entries, amounts)
        waiting.append(Tally(entries[:filled], amounts[:filled]))
        if (size := size + filled) > _AT_ONCE:
            sums.append(added(waiting))
            waiting, size = [], 0
    return added([*sums, *waiting])


def added(tallies: Sequence[Tally]) -> Tally:
    """Sorted, with each entry once.

    One pass groups the entries by row. A row is then short enough to be sorted within the cache.
    """
    parts = [
        (np.require(entries, np.int32, ["C", "W"]), np.require(amounts, float, ["C", "W"]))
        for entries, amounts in tallies
        if len(entries)
    ]
    size = 1 + max((int(entries.max()) for entries, _ in parts), default=0)
    ends = np.zeros(size + 1, np.int64)
    for own, _ in parts:
        ends[1:] += np.bincount(own[:, 0], minlength=size)
    ends = np.cumsum(ends)
    entries, amounts = np.empty((ends[-1], 3), np.int32), np.empty((ends[-1], 2))
    places = ends.copy()
    for part in parts:
        _group_by_row(*part, places, entries, amounts)
    filled = _merge_rows(ends, entries, amounts)
    return Tally(entries[:filled].copy(), amounts[:filled].copy())


@compiled()
def _list_windows(
    frames: Integers,
    lag: int,
    nodes: Integers,
    offsets: Integers,
    entries: Integers,
    amounts: Floats,
) -> int:
    """Equal windows in a row take one place in `entries`. Returns how many places are filled."""
    filled = 0
    for replica in range(len(frames)):
        path, offset, gap = frames[replica], offsets[replica], -1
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
                entries[filled, 0], entries[filled, 1] = origin, arrival
                entries[filled, 2], amounts[filled, 1] = node + offset, arrived
                arrived, last_arrival, last_node, repeats = False, arrival, node, 0
                filled += 1
            repeats += 1
            amounts[np.uint64(filled - 1), 0] = repeats
    return filled


@compiled()
def _group_by_row(
    entries: Integers, amounts: Floats, places: Integers, grouped: Integers, their_amounts: Floats
) -> None:
    """Copies each entry to the next of its row's `places`."""
    for n in range(len(entries)):
        row = np.uint32(entries[n, 0])
        place = np.uint64(places[row])
        places[row] += 1
        for j in range(3):
            grouped[place, j] = entries[n, j]
        their_amounts[place, 0], their_amounts[place, 1] = amounts[n, 0], amounts[n, 1]


@compiled()
def _merge_rows(ends: Integers, entries: Integers, amounts: Floats) -> int:
    """Sorts each row and adds up its equal entries, in place. Returns how many are left."""
    longest, filled = 0, 0
    for row in range(len(ends) - 1):
        longest = max(longest, ends[row + 1] - ends[row])
    keys, own = np.empty((longest, 3), np.int32), np.empty((longest, 2))
    orders, counts = np.empty((3, longest), np.uint32), np.zeros(len(ends), np.uint32)
    distinct = np.empty(len(ends), np.uint32)
    for row in range(len(ends) - 1):
        size = ends[row + 1] - ends[row]
        for n in range(size):
            e = np.uint64(ends[row] + n)
            keys[n, 1], keys[n, 2], orders[2, n] = entries[e, 1], entries[e, 2], n
            own[n, 0], own[n, 1] = amounts[e, 0], amounts[e, 1]
        for key in (2, 1):  # a stable counting sort, over the few values that this row has
            found = 0
            for n in range(size):
                value = np.uint32(keys[n, key])
                distinct[found] = value
                found += counts[value] == 0
                counts[value] += 1
            _sort(distinct, found)
            place = 0
            for k in range(found):
                place, counts[distinct[k]] = place + counts[distinct[k]], place
            for n in range(size):
                value = np.uint32(keys[orders[key, n], key])
                orders[key - 1, counts[value]] = orders[key, n]
                counts[value] += 1
            for k in range(found):
                counts[distinct[k]] = 0
        column = node = -1
        for n in range(size):
            e = orders[0, n]
            if keys[e, 1] != column or keys[e, 2] != node:
                column, node = keys[e, 1], keys[e, 2]
                entries[filled, 0], entries[filled, 1], entries[filled, 2] = row, column, node
                amounts[filled, 0], amounts[filled, 1] = 0.0, 0.0
                filled += 1
            amounts[np.uint64(filled - 1), 0] += own[e, 0]
            amounts[np.uint64(filled - 1), 1] += own[e, 1]
    return filled


@compiled(inline="always")
def _sort(values: Integers, size: int) -> None:
    """Shell's sort of the first values. For so few, Numba's own takes longer to begin."""
    gap = size
    while gap > 1:
        gap = max(gap // 5, 1)
        for n in range(gap, size):
            value, place = values[n], n
            while place >= gap and values[np.uint64(place - gap)] > value:
                values[np.uint64(place)] = values[np.uint64(place - gap)]
                place -= gap
            values[np.uint64(place)] = value
