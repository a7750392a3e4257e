"""The lag check: do the local models reproduce the trajectories that they were counted from?"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.markov.counts import UNASSIGNED, Trajectories
from distopt.markov.local import Dataset, LocalModels, Sample

_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Episodes:
    """Which pieces of the trajectories are compared: those of `frames` frames, laid end to end.

    Those that begin in one of the `start` states are followed apart from the others. Unless they
    may begin `anywhere`, only the first piece of a fresh trajectory is among them.
    """

    frames: int
    start: Flags
    anywhere: bool


@dataclass(frozen=True)
class Curves:
    """Populations of some sets of states at multiples of one lag, with shape (groups, times, sets).

    The first set is the target. A group is one node's episodes `from_start`, or its others.
    `trajectories` (groups, times) is the number of episodes that have a state then.
    """

    lag_frames: int
    sampled: Floats
    predicted: Floats
    trajectories: Floats
    from_start: Flags

    def pooled(self, curves: Floats) -> Floats:
        """Over the episodes from the start at all nodes, or over the others if there are none."""
        return self._pool(curves, self._kinds[0])

    @property
    def resolution(self) -> float:
        """The least gap between the pooled curves that their noise could not explain."""
        return float(self._pooled_noise(self._kinds[0]).max())

    @property
    def peak_yield(self) -> float:
        """The highest pooled yield, sampled or predicted."""
        return float(self.pooled(np.maximum(self.sampled, self.predicted))[:, 0].max())

    @property
    def yield_resolution(self) -> float:
        """The same as `resolution`, for the target alone."""
        return float(self._pooled_noise(self._kinds[0])[:, 0].max())

    @property
    def gap(self) -> float:
        """The largest gap between prediction and sample beyond the noise, at a node or pooled."""
        return float(self._gaps().max())

    @property
    def yield_gap(self) -> float:
        """The same as `gap`, for the target alone."""
        return float(self._gaps()[0])

    @property
    def _kinds(self) -> list[Flags]:
        return [groups for groups in (self.from_start, ~self.from_start) if groups.any()]

    def _pool(self, curves: Floats, groups: Flags) -> Floats:
        weights = self.trajectories[groups, :, None]
        return (curves[groups] * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)

    def _gaps(self) -> Floats:
        """By set."""
        gaps = self.predicted - self.sampled
        beyond = [
            *(abs(gaps) - _STANDARD_ERRORS * np.sqrt(self._variances())),
            *(abs(self._pool(gaps, groups)) - self._pooled_noise(groups) for groups in self._kinds),
        ]
        return np.max(beyond, axis=(0, 1)).clip(0)

    def _variances(self) -> Floats:
        counts = np.maximum(self.trajectories, 1)[..., None]
        shares = ((self.sampled + self.predicted) / 2 * counts + 1) / (counts + 2)
        return shares * (1 - shares) / counts

    def _pooled_noise(self, groups: Flags) -> Floats:
        counts = np.maximum(self.trajectories[groups], 1)[..., None]
        variance = (self._variances()[groups] * counts**2).sum(axis=0) / counts.sum(axis=0) ** 2
        return _STANDARD_ERRORS * np.sqrt(variance)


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


def compare(
    dataset: Dataset, local: LocalModels, sets: Sequence[Flags], episodes: Episodes
) -> Curves:
    """Propagates the first frames of each node's episodes with its model.

    The `local` models are those of the `dataset`, whose trajectories are equally long.
    """
    size, members = len(dataset.states), np.array(sets, float).T
    by_node = defaultdict(list)
    for sample in dataset.samples:
        by_node[sample.node].append(_cut(sample, local.lag_frames, episodes))
    matrices, groups = local.probabilities(), []
    for node, pieces in sorted(by_node.items()):
        frames, from_start = map(np.concatenate, zip(*pieces, strict=True))
        absorbing = sparse.diags_array((matrices[node].sum(axis=1) == 0).astype(float))
        matrix = matrices[node] + absorbing
        for kind in np.unique(from_start):
            codes = frames[from_start == kind] - UNASSIGNED
            counts = np.array([np.bincount(frame, minlength=size + 1)[1:] for frame in codes.T])
            shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
            path = [shares[0]]
            while len(path) < len(shares):
                path.append(path[-1] @ matrix)
            groups.append((shares @ members, np.array(path) @ members, counts.sum(axis=1), kind))
    return Curves(local.lag_frames, *map(np.array, zip(*groups, strict=True)))


def _cut(sample: Sample, lag_frames: int, episodes: Episodes) -> tuple[Integers, Flags]:
    """A sample's episodes with one frame for each lag, and which of them are from the start."""
    frames = sample.frames[:, ::lag_frames]
    lags = min(frames.shape[1] - 1, max(1, episodes.frames // lag_frames))
    pieces = np.lib.stride_tricks.sliding_window_view(frames, lags + 1, axis=1)[:, ::lags]
    origins = pieces[..., 0]
    allowed = episodes.anywhere | (sample.fresh & (np.arange(origins.shape[1]) == 0))
    known = origins != UNASSIGNED
    return pieces[known], (episodes.start[origins] & allowed)[known]
