"""The lag check: do the local models reproduce the trajectories that they were counted from?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats
from distopt.markov.counts import UNASSIGNED, Trajectories
from distopt.markov.local import Dataset, Sample

_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Curves:
    """Populations of some sets of states at multiples of one lag, with shape (nodes, times, sets).

    `trajectories` (nodes, times) is the number that has a state then.
    """

    lag_frames: int
    sampled: Floats
    predicted: Floats
    trajectories: Floats

    def pooled(self, curves: Floats) -> Floats:
        """Over the trajectories of all nodes."""
        weights = self.trajectories[..., None]
        return (curves * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)

    @property
    def resolution(self) -> float:
        """The least gap between the pooled curves that their noise could not explain."""
        return _STANDARD_ERRORS * float(self._errors()[-1].max())

    @property
    def gap(self) -> float:
        """The largest gap between prediction and sample beyond the noise, at a node or pooled."""
        gaps = self.predicted - self.sampled
        gaps = np.concatenate([gaps, self.pooled(gaps)[None]])
        return max(0.0, float((abs(gaps) - _STANDARD_ERRORS * self._errors()).max()))

    def _errors(self) -> Floats:
        counts = np.maximum(self.trajectories, 1)[..., None]
        shares = ((self.sampled + self.predicted) / 2 * counts + 1) / (counts + 2)
        variances = shares * (1 - shares) / counts
        pooled = (variances * counts**2).sum(axis=0) / counts.sum(axis=0) ** 2
        return np.sqrt(np.concatenate([variances, pooled[None]]))


def longest_runs(dataset: Dataset) -> Dataset:
    """Without short restarts: the trajectories at least half as long as the longest, cut alike.

    Each begins at its first assigned frame.
    """
    firsts = [(sample.frames != UNASSIGNED).argmax(axis=1) for sample in dataset.samples]
    spans = [
        sample.lengths() - first for sample, first in zip(dataset.samples, firsts, strict=True)
    ]
    every = np.concatenate(spans)
    length, samples = every[2 * every >= every.max()].min(), []
    for sample, first, span in zip(dataset.samples, firsts, spans, strict=True):
        if len(rows := np.flatnonzero(span >= length)):
            frames = sample.frames[rows[:, None], first[rows, None] + np.arange(length + 1)]
            cut = Trajectories(dataset.states, frames)
            samples.append(Sample(sample.node, cut, sample.fresh, boxes=sample.groups[rows]))
    return replace(dataset, samples=tuple(samples))


def compare(dataset: Dataset, lag_frames: int, sets: Sequence[Flags]) -> Curves:
    """Propagates each node's own first frames with its model. Trajectories are equally long."""
    size, members = len(dataset.states), np.array(sets, float).T
    sampled, predicted, trajectories = [], [], []
    for node, matrix in enumerate(dataset.count(lag_frames).probabilities()):
        samples = [
            sample.frames[:, ::lag_frames] for sample in dataset.samples if sample.node == node
        ]
        if not samples:
            continue
        frames = np.concatenate(samples) - UNASSIGNED
        counts = np.array([np.bincount(frame, minlength=size + 1)[1:] for frame in frames.T])
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        matrix = matrix + sparse.diags_array((matrix.sum(axis=1) == 0).astype(float))
        path = [shares[0]]
        while len(path) < len(shares):
            path.append(path[-1] @ matrix)
        sampled.append(shares @ members)
        predicted.append(np.array(path) @ members)
        trajectories.append(counts.sum(axis=1))
    return Curves(lag_frames, np.array(sampled), np.array(predicted), np.array(trajectories, float))
