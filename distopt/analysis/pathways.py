"""The net flux between groups of states under a protocol, and its main reactive pathways."""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.analysis.fluxes import ReactiveFlux
from distopt.arrays import Floats, Integers

_FAINT = 1e-4  # of the yield


class Route(NamedTuple):
    """A pathway through `groups` of states to the target, and its `share` of the yield.

    `times` has the mean time of each step from one group to the next.
    """

    groups: list[int]
    share: float
    times: list[float]


def net_flux(course: ReactiveFlux, group_of: Integers, reactive: bool) -> sparse.csr_array:
    """The net flux from each group of states to each other one, summed over the protocol.

    It counts all trajectories, or only the `reactive` ones, which end in the target. `group_of`
    gives each state's group.
    """
    moves = course.moves
    size = int(group_of.max()) + 1
    sources = group_of[moves.sources]
    destinations = group_of[moves.destinations]
    between = np.flatnonzero(sources != destinations)
    amounts = (moves.reactive if reactive else moves.amounts)[between]
    gross = sparse.csr_array((amounts, (sources[between], destinations[between])), (size, size))
    return sparse.csr_array(gross - gross.T).maximum(0)


def main_routes(course: ReactiveFlux, group_of: Integers, goal: int, most: int) -> list[Route]:
    """Up to `most` routes to the group `goal`, which is the target, with their shares of the yield.

    Each is the one whose narrowest step carries most. That much is taken from all its steps before
    the next is sought (Metzner, Schütte and Vanden-Eijnden, Multiscale Model. Simul. 7, 1192
    (2009)).
    """
    flux = net_flux(course, group_of, reactive=True)
    total = course.final_yield
    reactive_start = course.populations[0] * np.nan_to_num(course.committors[0])
    supply = np.bincount(group_of, reactive_start)
    edges = flux.tocoo()
    capacities: dict[int, dict[int, float]] = {
        -1: {i: supply[i] for i in np.flatnonzero(supply).tolist()}
    }
    strong = edges.data > _FAINT * total
    for i, j, amount in zip(
        *(x[strong].tolist() for x in (*edges.coords, edges.data)), strict=True
    ):
        capacities.setdefault(i, {})[j] = amount
    paths: list[tuple[list[int], float]] = []
    while len(paths) < most and (widest := _widest(capacities, goal, _FAINT * total)):
        groups, width = widest
        for i, j in pairwise([-1, *groups]):
            capacities[i][j] -= width
        paths.append((groups, width / total))
    time_of = _times(course, group_of, {step for groups, _ in paths for step in pairwise(groups)})
    return [
        Route(groups, share, [*map(time_of.__getitem__, pairwise(groups))])
        for groups, share in paths
    ]


def _times(
    course: ReactiveFlux, group_of: Integers, steps: set[tuple[int, int]]
) -> dict[tuple[int, int], float]:
    """The mean time at which the reactive flux takes each step from one group to another.

    Only the periods in which the net flux goes the step's way count.
    """
    moves = course.moves
    size = int(group_of.max()) + 1
    count = len(course.middles)
    used = np.isin(np.arange(size), [*steps])[group_of]
    near = np.flatnonzero(used[moves.sources] & used[moves.destinations])
    pairs = group_of[moves.sources[near]] * np.int64(size) + group_of[moves.destinations[near]]
    distinct = np.unique(np.array([(i * size + j, j * size + i) for i, j in steps], int))
    on_step = np.isin(pairs, distinct)
    places = np.searchsorted(distinct, pairs[on_step]) * count + moves.periods[near[on_step]]
    sums = np.bincount(places, moves.reactive[near[on_step]], len(distinct) * count)
    by_time = sums.reshape(-1, count)
    times = {}
    for i, j in steps:
        signs = 1.0 * (distinct == i * size + j) - (distinct == j * size + i)
        times[i, j] = float(np.average(course.middles, weights=(signs @ by_time).clip(0)))
    return times


def _widest(
    capacities: dict[int, dict[int, float]], goal: int, least: float
) -> tuple[list[int], float] | None:
    """The path from the source node −1 to `goal` with the widest bottleneck, and that width.

    This is Dijkstra's search, by the narrowest step in place of the sum. Steps need a capacity
    above `least`; without such a path, the result is None.
    """
    queue = [(-np.inf, -1, -1)]
    came_from = dict[int, int]()
    while queue:
        width, node, previous = heapq.heappop(queue)
        if node in came_from:
            continue
        came_from[node] = previous
        if node == goal:
            path = [goal]
            while came_from[path[-1]] != -1:
                path.append(came_from[path[-1]])
            return path[::-1], -float(width)
        for following, capacity in capacities.get(node, {}).items():
            if capacity > least and following not in came_from:
                heapq.heappush(queue, (max(width, -capacity), following, node))
    return None


def entry_state(course: ReactiveFlux, source: int) -> int:
    """The state of the target to which most of the reactive flux from a state goes."""
    moves = course.moves
    entering = (moves.sources == source) & course.target[moves.destinations]
    arriving: Floats = np.bincount(moves.destinations[entering], moves.reactive[entering])
    return int(arriving.argmax())
