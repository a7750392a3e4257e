"""Local Markov state models: one count matrix per node, over one set of states."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.errors import InputError
from distopt.markov.counts import UNASSIGNED, Trajectories, count_stays, count_transitions
from distopt.markov.labels import Label, sort_labels

FOLDS = 10


@dataclass(frozen=True)
class Sample:
    """Trajectories at one node. `fresh` ones began at the system's own start."""

    node: int
    trajectories: Trajectories
    fresh: bool


@dataclass(frozen=True)
class LocalModels:
    """`counts[k]` holds the unpruned sliding-window counts at `nodes[k]`.

    `lag` is in the system's time and spans `lag_frames` frames. `start` is the distribution of
    the first frames of fresh trajectories, and is empty if there were none. `stays` (nodes, states)
    counts the separate stays in each state.
    """

    states: tuple[Label, ...]
    nodes: Floats
    lag: float
    lag_frames: int
    counts: tuple[sparse.csr_array, ...]
    start: dict[Label, float]
    stays: Integers

    def visits(self) -> Floats:
        """About how many independent windows each row has, with shape (nodes, states).

        Windows overlap, so a long stay in a state gives one per lag. A short stay gives one.
        """
        windows = np.array([counts.sum(axis=1) for counts in self.counts])
        return np.clip(self.stays, windows / self.lag_frames, windows)

    def probabilities(self) -> list[sparse.csr_array]:
        """The row-normalized counts at each node. A row without data stays empty."""
        return [
            sparse.csr_array(
                (c.data / np.repeat(c.sum(axis=1), np.diff(c.indptr)), c.indices, c.indptr), c.shape
            )
            for c in self.counts
        ]

    def pruned(self, min_count: int, min_self_count: int) -> "LocalModels":
        """Without the transitions between states that a node saw under `min_count` times.

        A state with under `min_self_count` transitions to itself loses its row and column there.
        """
        matrices = []
        for counts in self.counts:
            entries = counts.tocoo()
            lasting = counts.diagonal() >= min_self_count
            keep = lasting[entries.row] & lasting[entries.col]
            keep &= (entries.data >= min_count) | (entries.row == entries.col)
            places = entries.row[keep], entries.col[keep]
            matrices.append(sparse.csr_array((entries.data[keep], places), shape=counts.shape))
        return replace(self, counts=tuple(matrices))


def local_models(
    samples: Sequence[Sample],
    nodes: Floats,
    frame_time: float,
    lag_frames: int,
    coarsen: Callable[[Label], Label] = lambda label: label,
    leave_out: int | None = None,
) -> LocalModels:
    """Counts the samples at each node, between the states that `coarsen` maps their labels to.

    Trajectories are dealt in turn into FOLDS groups. `leave_out` names one to drop, for error
    estimates; the states stay the same.
    """
    longest = max(sample.trajectories.frames.shape[1] - 1 for sample in samples)
    if longest < lag_frames:
        raise InputError(
            f"The lag is {lag_frames * frame_time:g}, but the longest trajectory lasts only "
            f"{longest * frame_time:g}. Choose a shorter lag, or sample for longer."
        )
    coarse = [[coarsen(state) for state in sample.trajectories.states] for sample in samples]
    states = sort_labels(state for labels in coarse for state in labels)
    blocks: list[list[np.ndarray]] = [[] for _ in nodes]
    first: Counter[int] = Counter()
    dealt = 0
    for sample, labels in zip(samples, coarse, strict=True):
        frames = sample.trajectories.over(states, labels)
        folds = (dealt + np.arange(len(frames))) % FOLDS
        dealt += len(frames)
        if leave_out is not None:
            frames = frames[folds != leave_out]
        blocks[sample.node].append(frames)
        if sample.fresh:
            first.update(frames[:, 0].tolist())
    first.pop(UNASSIGNED, None)
    return LocalModels(
        states=states,
        nodes=nodes,
        lag=lag_frames * frame_time,
        lag_frames=lag_frames,
        counts=tuple(count_transitions(block, len(states), lag_frames) for block in blocks),
        start={states[i]: count / first.total() for i, count in sorted(first.items())},
        stays=np.array([count_stays(block, len(states), lag_frames) for block in blocks]),
    )
