"""Finds the states that hide slow motion, and gives them the system's finer labels.

If a state has no memory, any two halves of its visits differ in where they lead only by
multinomial noise. The visits are halved in two ways: by trajectory, as in the paper, and by how
long the stay has lasted, which shows a slow motion with far less data. Runs along protocols leave
too few visits at any node for that, so a third test asks only whether new stays end as often as old
ones. A state with several labels is also tested for whether these lead to different places.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse, special

from distopt.arrays import Flags, Integers
from distopt.estimation.dataset import Dataset, Sample
from distopt.markov.labels import UNASSIGNED, Label
from distopt.markov.schedules import LEFT_OUT

_FALSE_ALARM = 0.01  # the chance of flagging any state of an exactly Markov system
_STRATUM = 0.5  # cells
_LEAST_EXPECTED = 10.0  # in each cell, for the χ² distribution to hold far into its tail


def states_to_refine(
    labelled: Dataset, coarse: Mapping[Label, Label], lag_frames: int
) -> set[Label]:
    """The states that show memory, and can be split because they hold several labels.

    The states of `labelled` are the system's labels, and `coarse` gives each one's state.
    """
    divisible = [state for state, labels in Counter(coarse.values()).items() if labels > 1]
    lumped = Dataset.of(
        labelled.samples, labelled.nodes, labelled.frame_time, coarse, labelled.lattice
    )
    index = {state: i for i, state in enumerate(lumped.states)}
    state_of = np.array([index[coarse[label]] for label in labelled.states])
    tested = np.append(np.bincount(state_of)[state_of] > 1, False)
    pairs = zip(labelled.samples, _strata(lumped, lag_frames), strict=True)
    steps = np.hstack([_steps(sample, nodes, lag_frames, tested) for sample, nodes in pairs])
    telling = _telling_labels(steps[0], state_of[steps[1]], steps[4], state_of)
    unlike = {coarse[labelled.states[label]] for label in telling.tolist()}
    return unlike | states_with_memory(lumped, lag_frames, divisible)


def _telling_labels(
    labels: Integers, arrivals: Integers, nodes: Integers, state_of: Integers
) -> Integers:
    """The labels that lead to some state more or less often than the rest of their own state.

    The first three arrays have a value for each window. Each pair of a label and an arrival gets a
    Cochran–Mantel–Haenszel test over the nodes, with Bonferroni's correction.
    """
    if not len(labels):
        return labels
    strata = np.unique(nodes * np.int64(len(state_of)) + state_of[labels], return_inverse=True)[1]
    sizes = np.bincount(strata)[:, None]

    def table(rows: Integers, columns: Integers) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)))

    def spread(counts: sparse.csr_array) -> sparse.csr_array:
        return counts * sizes - counts * counts

    by_label = table(strata, labels)
    by_arrival = table(strata, arrivals)
    excess = table(labels, arrivals) - by_label.T @ (by_arrival / sizes)
    scale = sizes**2.0 * np.maximum(sizes - 1, 1)
    variances = sparse.coo_array(spread(by_label).T @ (spread(by_arrival) / scale))
    enough = variances.data >= _LEAST_EXPECTED / 2
    label, arrival = (each[enough] for each in variances.coords)
    if not len(label):
        return label
    squares = (abs(excess[label, arrival]) - 0.5).clip(0) ** 2 / variances.data[enough]
    return label[special.chdtrc(1, squares) * len(label) < _FALSE_ALARM / 2]


def states_with_memory(
    dataset: Dataset, lag_frames: int, candidates: Sequence[Label]
) -> set[Label]:
    """The `candidates` that fail a χ² test of the Markov property over all nodes.

    Bonferroni's correction allows for the number of tests.
    """
    if not candidates:
        return set()
    tested = np.array([*map(set(candidates).__contains__, dataset.states), False])
    totals = np.zeros((len(dataset.states), 3, 2))  # by state and test: χ² and its freedom
    pairs = zip(dataset.samples, _strata(dataset, lag_frames), strict=True)
    steps = np.hstack([_steps(sample, nodes, lag_frames, tested) for sample, nodes in pairs])
    steps = steps[:, np.lexsort((steps[0], steps[4]))]
    origins, arrivals, boxes, ages, nodes = steps
    begins = np.flatnonzero(np.diff(origins, prepend=-1) | np.diff(nodes, prepend=-1))
    ends = np.append(begins[1:], len(origins))[: len(begins)]
    enough = ends - begins >= 4 * _LEAST_EXPECTED
    for rows in map(slice, begins[enough], ends[enough]):
        halves = boxes[rows] % 2 == 0, ages[rows] > np.median(ages[rows])
        totals[origins[rows.start], :2] += [_homogeneity(half, arrivals[rows]) for half in halves]
    order = np.argsort(origins, kind="stable")
    for windows in np.split(order, np.flatnonzero(np.diff(origins[order])) + 1):
        if len(windows) >= 4 * _LEAST_EXPECTED:
            totals[origins[windows[0]], 2] = _ageing(*steps[:, windows])
    states, splits = np.nonzero(totals[..., 1])
    chances = special.chdtrc(totals[states, splits, 1], totals[states, splits, 0]) * len(states)
    return {dataset.states[i] for i in states[chances < _FALSE_ALARM].tolist()}


def _strata(dataset: Dataset, lag_frames: int) -> list[Integers]:
    """For each batch of trajectories, the stratum of each window in the tests for memory.

    Windows are compared only within a stratum, which is usually their node. Nodes of the fine
    lattice have too few windows, so neighbours share one.
    """
    nodes, places = dataset.placed(lag_frames)
    listed = len(dataset.nodes)
    if not dataset.lattice or len(nodes) == listed:
        return places
    cells = np.floor(dataset.lattice.to_cells(nodes[listed:]) / _STRATUM + 0.5000001)
    together = listed + np.unique(cells, axis=0, return_inverse=True)[1]
    strata = np.concatenate([np.arange(listed), together, [LEFT_OUT]])
    return [strata[window_nodes] for window_nodes in places]


def _steps(sample: Sample, nodes: Integers, lag_frames: int, tested: Flags) -> Integers:
    """A batch's non-overlapping windows that begin in a `tested` state, with shape (5, windows).

    The rows are the state before, the state after, the simulation box, the lags already spent in
    the state before, and the node, which `nodes` gives by first frame.
    """
    frames = sample.frames[:, ::lag_frames]
    nodes = nodes[..., ::lag_frames]
    origins = frames[:, :-1]
    arrivals = frames[:, 1:]
    times = np.arange(frames.shape[1] - 1)
    entered = np.maximum.accumulate(times * (np.diff(origins, axis=1, prepend=0) != 0), axis=1)
    used = tested[origins] & (arrivals != UNASSIGNED) & (nodes != LEFT_OUT)
    boxes = np.arange(len(frames)) if sample.boxes is None else sample.boxes
    parts = np.broadcast_arrays(origins, arrivals, boxes[:, None], times - entered, nodes)
    return np.array([part[used] for part in parts], np.int32)


def _homogeneity(half: Flags, arrivals: Integers) -> tuple[float, int]:
    """Pearson's χ² for whether two halves of the windows out of a state end in the same states.

    `half` marks one half, and `arrivals` is each window's end state, of which rare ones are pooled.
    Returns χ² and its degrees of freedom.
    """
    columns = np.unique(arrivals, return_inverse=True)[1]
    table = np.array([np.bincount(columns, side) for side in (half, ~half)])
    smaller = min(half.mean(), 1 - half.mean())
    common = table.sum(axis=0) * smaller >= _LEAST_EXPECTED
    cells = np.column_stack([table[:, common], table[:, ~common].sum(axis=1)])
    cells = cells[:, cells.sum(axis=0) * smaller >= _LEAST_EXPECTED]
    if cells.shape[1] < 2 or not cells.sum(axis=1).all():
        return 0.0, 0
    expected = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / cells.sum()
    return float(((cells - expected) ** 2 / expected).sum()), cells.shape[1] - 1


def _ageing(
    origins: Integers, arrivals: Integers, boxes: Integers, ages: Integers, nodes: Integers
) -> tuple[float, int]:
    """Tests whether a state is left as often after a long stay as just after it was entered.

    Each array has a value for each window out of the state, as `_steps` gives them, and `ages` are
    the lags already spent there. At each node, an even-numbered simulation box gives its first
    window of age 0, and an odd one its first at the median age; with more windows of a box, their
    number would depend on how they ended. Returns the Cochran–Mantel–Haenszel χ², which holds
    however few windows a node has, and its degrees of freedom.
    """
    old = boxes % 2 == 1
    of_age = np.flatnonzero(ages == old * max(1, int(np.median(ages))))
    keys = nodes[of_age] * np.int64(boxes.max() + 1) + boxes[of_age]
    rows = of_age[np.unique(keys, return_index=True)[1]]
    strata = np.unique(nodes[rows], return_inverse=True)[1]
    left = (arrivals != origins)[rows]
    total, olds, leavers = (np.bincount(strata, weights) for weights in (None, old[rows], left))
    excess = (old[rows] & left).sum() - (olds * leavers / total).sum()
    spreads = olds * (total - olds) * leavers * (total - leavers)
    variance = (spreads / total**2 / np.maximum(total - 1, 1)).sum()
    return (float(excess**2 / variance), 1) if variance >= _LEAST_EXPECTED / 2 else (0.0, 0)
