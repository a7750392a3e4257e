"""Local Markov state models: one count matrix per node, over one set of states."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.errors import MissingDataError
from distopt.markov.counts import UNASSIGNED, Trajectories, count_windows
from distopt.markov.labels import Label, sort_labels

GROUPS = 32


@dataclass(frozen=True)
class Sample:
    """Trajectories at one node. `fresh` ones began where assembly begins.

    The independent unit of the statistics is the simulation box. By default, each trajectory had
    one of its own. Otherwise `boxes` numbers each one's box, and samples with the same `origin`
    share those numbers.
    """

    node: int
    trajectories: Trajectories
    fresh: bool
    origin: str = ""
    boxes: Integers | None = None

    @property
    def frames(self) -> Integers:
        return self.trajectories.frames

    @property
    def groups(self) -> Integers:
        """Which of the bootstrap's groups each trajectory belongs to."""
        return (np.arange(len(self.frames)) if self.boxes is None else self.boxes) % GROUPS

    def lengths(self) -> Integers:
        """Each trajectory's, in frames. Imported ones are padded with unassigned frames."""
        last = self.frames.shape[1] - 1
        if (self.frames[:, -1] != UNASSIGNED).all():
            return np.full(len(self.frames), last)
        assigned = self.frames[:, ::-1] != UNASSIGNED
        return (last - assigned.argmax(axis=1)) * assigned.any(axis=1)


def too_long_lag(lag: float, longest: float) -> MissingDataError:
    return MissingDataError(
        f"The lag is {lag:g}, but the longest trajectory lasts only {longest:g} at constant "
        "parameters. Choose a shorter lag, or sample for longer."
    )


@dataclass(frozen=True)
class Dataset:
    """Samples whose frames all index the same `states`, and whose boxes are numbered throughout."""

    states: tuple[Label, ...]
    nodes: Floats
    frame_time: float
    samples: tuple[Sample, ...]

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        nodes: Floats,
        frame_time: float,
        state_of: Mapping[Label, Label] = {},
    ) -> "Dataset":
        """The states are the values of `state_of`, and the labels that it leaves out."""
        renamed = [[state_of.get(label, label) for label in s.trajectories.states] for s in samples]
        states = sort_labels([*state_of.values(), *(s for labels in renamed for s in labels)])
        index = {state: i for i, state in enumerate(states)}
        recoded, numbered, first_box = [], 0, dict[str, int]()
        for sample, labels in zip(samples, renamed, strict=True):
            codes = np.array([*map(index.__getitem__, labels), UNASSIGNED], np.int32)
            if sample.boxes is None:
                boxes: Integers = numbered + np.arange(len(sample.frames))
            else:
                boxes = first_box.setdefault(sample.origin, numbered) + sample.boxes
            numbered = max(numbered, int(boxes.max()) + 1)
            trajectories = Trajectories(states, codes[sample.frames])
            recoded.append(Sample(sample.node, trajectories, sample.fresh, boxes=boxes))
        return cls(states, nodes, frame_time, tuple(recoded))

    def count(self, lag_frames: int, weights: Floats | None = None) -> "LocalModels":
        """The local models at a lag. With `weights`, each group of boxes counts that many times."""
        size, counted = len(self.states), []
        first: Floats = np.zeros(size + 1)
        by_node: list[list[Sample]] = [[] for _ in self.nodes]
        for sample in self.samples:
            by_node[sample.node].append(sample)
            if sample.fresh:
                shares = None if weights is None else weights[sample.groups]
                first += np.bincount(sample.frames[:, 0] - UNASSIGNED, shares, size + 1)
        for samples in by_node:
            frames = [sample.frames for sample in samples]
            own = None if weights is None else [weights[sample.groups] for sample in samples]
            counted.append(count_windows(frames, size, lag_frames, own))
        counts, stays = zip(*counted, strict=True)
        beginnings = {s: float(n) for s, n in zip(self.states, first[1:], strict=True) if n}
        lag = lag_frames * self.frame_time
        return LocalModels(
            self.states, self.nodes, lag, lag_frames, counts, beginnings, np.array(stays)
        )

    def check_lag(self, lag_frames: int) -> None:
        """Raises unless some trajectory lasts a lag."""
        if not any((sample.lengths() >= lag_frames).any() for sample in self.samples):
            longest = max((int(sample.lengths().max()) for sample in self.samples), default=0)
            raise too_long_lag(lag_frames * self.frame_time, longest * self.frame_time)

    def too_short(self, lag_frames: int) -> int:
        """How many trajectories hold no window of the lag."""
        return sum(int((sample.lengths() < lag_frames).sum()) for sample in self.samples)

    def trajectories(self) -> Floats:
        """How many trajectories each node has."""
        nodes, counts = zip(*((s.node, len(s.frames)) for s in self.samples), strict=True)
        return np.bincount(nodes, counts, len(self.nodes)).astype(float)


@dataclass(frozen=True)
class LocalModels:
    """`counts[k]` holds the unpruned sliding-window counts at `nodes[k]`.

    `lag` is in the system's time and spans `lag_frames` frames. `beginnings` counts the fresh
    trajectories by their first state. `stays` (nodes, states) counts the separate stays in each
    state.
    """

    states: tuple[Label, ...]
    nodes: Floats
    lag: float
    lag_frames: int
    counts: tuple[sparse.csr_array, ...]
    beginnings: dict[Label, float]
    stays: Floats

    @property
    def start(self) -> dict[Label, float]:
        """The distribution that assembly begins in. It is empty without fresh trajectories."""
        total = sum(self.beginnings.values())
        return {state: count / total for state, count in self.beginnings.items()}

    def including(self, earlier: "LocalModels") -> "LocalModels":
        """With the counts of other trajectories added.

        Their nodes must be the first of these nodes, and their states among these states.
        """
        index = {state: i for i, state in enumerate(self.states)}
        places = np.array([index[state] for state in earlier.states])
        counts, stays = list(self.counts), self.stays.copy()
        for k, entries in enumerate(matrix.tocoo() for matrix in earlier.counts):
            moved = entries.data, (places[entries.row], places[entries.col])
            counts[k] = counts[k] + sparse.csr_array(moved, shape=counts[k].shape)
            stays[k, places] += earlier.stays[k]
        begun = Counter(self.beginnings) + Counter(earlier.beginnings)
        beginnings = {state: float(begun[state]) for state in sort_labels(begun)}
        return replace(self, counts=tuple(counts), beginnings=beginnings, stays=stays)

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
