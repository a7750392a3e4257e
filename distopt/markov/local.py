"""Local Markov state models: one count matrix per node, over one set of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.errors import InputError
from distopt.markov.counts import UNASSIGNED, Trajectories, count_windows
from distopt.markov.labels import Label, sort_labels

GROUPS = 32


@dataclass(frozen=True)
class Sample:
    """Trajectories at one node. `fresh` ones began at the system's own start."""

    node: int
    trajectories: Trajectories
    fresh: bool


@dataclass(frozen=True)
class Block:
    """A sample's frames as indices of states, and the group that each trajectory is dealt to."""

    node: int
    frames: Integers
    fresh: bool
    groups: Integers

    def lengths(self) -> Integers:
        """Each trajectory's, in frames. Imported ones are padded with unassigned frames."""
        last = self.frames.shape[1] - 1
        if (self.frames[:, -1] != UNASSIGNED).all():
            return np.full(len(self.frames), last)
        assigned = self.frames[:, ::-1] != UNASSIGNED
        return (last - assigned.argmax(axis=1)) * assigned.any(axis=1)


def too_long_lag(lag: float, longest: float) -> InputError:
    return InputError(
        f"The lag is {lag:g}, but the longest trajectory lasts only {longest:g} at constant "
        "parameters. Choose a shorter lag, or sample for longer."
    )


@dataclass(frozen=True)
class Dataset:
    """All samples over one set of `states`. Whole trajectories are dealt to GROUPS groups."""

    states: tuple[Label, ...]
    nodes: Floats
    frame_time: float
    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        nodes: Floats,
        frame_time: float,
        state_of: Mapping[Label, Label] = {},
    ) -> "Dataset":
        """A label that `state_of` leaves out is a state of its own."""
        renamed = [[state_of.get(label, label) for label in s.trajectories.states] for s in samples]
        states = sort_labels(state for labels in renamed for state in labels)
        blocks, dealt = [], 0
        for sample, labels in zip(samples, renamed, strict=True):
            frames = sample.trajectories.over(states, labels)
            groups = (dealt + np.arange(len(frames))) % GROUPS
            blocks.append(Block(sample.node, frames, sample.fresh, groups))
            dealt += len(frames)
        return cls(states, nodes, frame_time, tuple(blocks))

    def count(self, lag_frames: int, weights: Floats | None = None) -> "LocalModels":
        """The local models at a lag. With `weights`, each group counts that many times."""
        if not any((block.lengths() >= lag_frames).any() for block in self.blocks):
            longest = max(int(block.lengths().max()) for block in self.blocks)
            raise too_long_lag(lag_frames * self.frame_time, longest * self.frame_time)
        size, counted = len(self.states), []
        first: Floats = np.zeros(size + 1)
        by_node: list[list[Block]] = [[] for _ in self.nodes]
        for block in self.blocks:
            by_node[block.node].append(block)
            if block.fresh:
                shares = None if weights is None else weights[block.groups]
                first += np.bincount(block.frames[:, 0] - UNASSIGNED, shares, size + 1)
        for blocks in by_node:
            frames = [block.frames for block in blocks]
            own = None if weights is None else [weights[block.groups] for block in blocks]
            counted.append(count_windows(frames, size, lag_frames, own))
        counts, stays = zip(*counted, strict=True)
        start = {
            s: float(n / first[1:].sum()) for s, n in zip(self.states, first[1:], strict=True) if n
        }
        lag = lag_frames * self.frame_time
        return LocalModels(self.states, self.nodes, lag, lag_frames, counts, start, np.array(stays))

    def too_short(self, lag_frames: int) -> int:
        """How many trajectories hold no window of the lag."""
        return sum(int((block.lengths() < lag_frames).sum()) for block in self.blocks)

    def trajectories(self) -> Floats:
        """How many each node has."""
        nodes, counts = zip(
            *((block.node, len(block.frames)) for block in self.blocks), strict=True
        )
        return np.bincount(nodes, counts, len(self.nodes)).astype(float)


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
    stays: Floats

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
        if min_count <= 1 and not min_self_count:
            return self
        matrices = []
        for counts in self.counts:
            entries = counts.tocoo()
            lasting = counts.diagonal() >= min_self_count
            keep = lasting[entries.row] & lasting[entries.col]
            keep &= (entries.data >= min_count) | (entries.row == entries.col)
            places = entries.row[keep], entries.col[keep]
            matrices.append(sparse.csr_array((entries.data[keep], places), shape=counts.shape))
        return replace(self, counts=tuple(matrices))
