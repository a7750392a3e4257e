"""Counts the sliding windows of trajectories, by their two states and their node."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import UNASSIGNED

_BATCH = 200_000  # listed windows that are added up together, which bounds the memory


class Block(NamedTuple):
    """A batch of trajectories to count, as state indices in `frames` (replicas, frames).

    `nodes` has the node index of the windows that begin at each frame, or one index for all. It
    may have a row for each trajectory. Each trajectory's entry of `offsets` is added to those
    indices, which keeps the counts of the bootstrap's groups apart.
    """

    frames: Integers
    nodes: Integers
    offsets: Integers


class Tally(NamedTuple):
    """Transition counts at all nodes, in coordinate format.

    `entries` (n, 3) holds the state before, the state after and the node. `amounts` (n, 2) holds
    each entry's number of windows, and how many of them are the first window of an unbroken stay
    in the state before.
    """

    entries: Integers
    amounts: Floats


def count_windows(blocks: Iterable[Block], lag: int) -> Tally:
    """Counts every window of `lag` frames that has a node and holds no unassigned frame."""
    sums = []
    batch = []
    batch_size = 0
    for block in blocks:
        frames, nodes, offsets = (np.ascontiguousarray(array, np.int32) for array in block)
        batch.append(Tally(*_list_windows(frames, lag, np.atleast_2d(nodes), offsets)))
        batch_size += len(batch[-1].entries)
        if batch_size > _BATCH:
            sums.append(added(batch))
            batch = []
            batch_size = 0
    return added([*sums, *batch])


def added(tallies: Sequence[Tally]) -> Tally:
    """The sum of some tallies of transition counts.

    Its entries are distinct, and sorted by state before, state after and node.
    """
    entries = np.concatenate([np.empty((0, 3), np.int32), *(tally.entries for tally in tallies)])
    amounts = np.concatenate([np.empty((0, 2)), *(tally.amounts for tally in tallies)])
    shape = [column.max(initial=0) + 1 for column in entries.T]
    keys, which = np.unique(np.ravel_multi_index(tuple(entries.T), shape), return_inverse=True)
    return Tally(
        np.stack(np.unravel_index(keys, shape), axis=1, dtype=np.int32),
        np.stack([np.bincount(which, column) for column in amounts.T], axis=1, dtype=float),
    )


@compiled()
def _list_windows(
    frames: Integers, lag: int, nodes: Integers, offsets: Integers
) -> tuple[Integers, Floats]:
    """Lists the windows of `lag` frames in some trajectories, as the arrays of an unsorted `Tally`.

    `frames` (replicas, frames) holds state indices, `nodes` the node index of the windows by
    replica and first frame (or one for all), and `offsets` a number that each replica adds to its
    node indices. Successive equal windows share one entry.
    """
    most = len(frames) * max(0, frames.shape[1] - lag)
    entries = np.empty((most, 3), np.int32)
    amounts = np.empty((most, 2))
    last = -1
    for replica, path in enumerate(frames):
        last_gap = -1
        new_stay = True
        for end in range(len(path)):
            if path[end] == UNASSIGNED:
                last_gap = end
            begin = end - lag
            if begin < 0:
                continue
            if begin > 0 and path[begin] != path[begin - 1]:
                new_stay = True
            node = nodes[min(replica, len(nodes) - 1), min(begin, nodes.shape[1] - 1)]
            if last_gap >= begin or node < 0:
                continue
            node += offsets[replica]
            if new_stay or path[end] != entries[last, 1] or node != entries[last, 2]:
                last += 1
                entries[last] = path[begin], path[end], np.int32(node)
                amounts[last] = 0.0, 1.0 if new_stay else 0.0
                new_stay = False
            amounts[last, 0] += 1
    return entries[: last + 1], amounts[: last + 1]
