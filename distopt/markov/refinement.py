"""Finds the states that hide slow motion, and gives them the system's finer labels.

If a state has no memory, disjoint groups of trajectories differ in how they leave it only by
multinomial noise. A slow motion within it makes each trajectory's visits alike, and so makes the
groups differ more.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from distopt.arrays import Floats
from distopt.markov.counts import UNASSIGNED
from distopt.markov.labels import Label
from distopt.markov.local import GROUPS, Dataset, Sample

_FALSE_ALARM = 0.01  # the chance of flagging any state of an exactly Markov system
_LEAST_EXPECTED = 10.0  # in each cell, for the χ² distribution to hold far into its tail


def refined_dataset(
    samples: Sequence[Sample],
    nodes: Floats,
    frame_time: float,
    coarse: Mapping[Label, Label],
    lag_frames: int,
    refine: bool,
) -> tuple[Dataset, dict[Label, Label]]:
    """The samples over the states that a model should use, and the state of each label."""
    dataset = Dataset.of(samples, nodes, frame_time, coarse)
    divisible = [state for state, labels in Counter(coarse.values()).items() if labels > 1]
    flagged = states_with_memory(dataset, lag_frames, divisible) if refine else set()
    if not flagged:
        return dataset, dict(coarse)
    state_of = {label: label if state in flagged else state for label, state in coarse.items()}
    return Dataset.of(samples, nodes, frame_time, state_of), state_of


def states_with_memory(
    dataset: Dataset, lag_frames: int, candidates: Sequence[Label]
) -> set[Label]:
    """The `candidates` that fail a χ² test over all nodes, with Bonferroni's correction."""
    if not candidates:
        return set()
    size = len(dataset.states)
    tested = np.array([*map(set(candidates).__contains__, dataset.states), False])
    statistic, freedom = np.zeros(size), np.zeros(size)
    for node in range(len(dataset.nodes)):
        steps = [np.empty((3, 0), int)]
        for block in (block for block in dataset.blocks if block.node == node):
            frames = block.frames[:, ::lag_frames]  # windows that do not overlap are independent
            used = tested[frames[:, :-1]] & (frames[:, 1:] != UNASSIGNED)
            groups = np.broadcast_to(block.groups[:, None], used.shape)
            steps.append(np.array([frames[:, :-1][used], frames[:, 1:][used], groups[used]]))
        origins, arrivals, groups = np.concatenate(steps, axis=1)
        order = np.argsort(origins, kind="stable")
        states, begins = np.unique(origins[order], return_index=True)
        for state, rows in zip(states, np.split(order, begins[1:]), strict=False):
            if len(rows) >= 4 * _LEAST_EXPECTED:
                columns = np.unique(arrivals[rows], return_inverse=True)[1]
                table = np.zeros((GROUPS, columns.max() + 1))
                np.add.at(table, (groups[rows], columns), 1)
                chi_squared, degrees = _homogeneity(table)
                statistic[state] += chi_squared
                freedom[state] += degrees
    states = np.flatnonzero(freedom)
    chances = stats.chi2.sf(statistic[states], freedom[states]) * len(states)
    return {dataset.states[i] for i in states[chances < _FALSE_ALARM].tolist()}


def _homogeneity(table: Floats) -> tuple[float, int]:
    """Pearson's χ² and its degrees of freedom, for counts by group and destination.

    Groups are merged in pairs, at most down to two halves, until the cells are full enough. Rare
    destinations are pooled.
    """
    while len(table) >= 2:
        totals, sizes = table.sum(axis=0), table.sum(axis=1)
        smallest = sizes.min() / sizes.sum()
        common = totals * smallest >= _LEAST_EXPECTED
        cells = table[:, common]
        if totals[~common].sum() * smallest >= _LEAST_EXPECTED:
            cells = np.column_stack([cells, table[:, ~common].sum(axis=1)])
        if cells.shape[1] >= 2:
            expected = np.outer(cells.sum(axis=1), cells.sum(axis=0)) / cells.sum()
            terms = (cells - expected) ** 2 / np.maximum(expected, 1e-300)
            return float(terms.sum()), (cells.shape[0] - 1) * (cells.shape[1] - 1)
        table = table[: len(table) // 2] + table[len(table) // 2 : len(table) // 2 * 2]
    return 0.0, 0
