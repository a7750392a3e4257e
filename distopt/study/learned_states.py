"""Decides whether to divide a run's states, and learns their parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Floats
from distopt.data.formats import digest
from distopt.data.rounds import Decision
from distopt.estimation.dataset import Dataset
from distopt.estimation.forecasts import Folds, simplest_best
from distopt.estimation.learning import Learner, with_features
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import feasibility_set
from distopt.markov.labels import Label
from distopt.markov.partition import Partition

#: The number of centres, over the root of the number of windows.
_FINE, _COARSE = 0.5, 0.125
_LARGE_GAIN = 0.08  # of the forecasts' error, which need not be significant


@dataclass(frozen=True)
class Learning:
    """What learning depends on, besides the data: the goal's `target` and `duration`, and so on.

    If the user `insists`, states are divided whatever the forecasts say.
    """

    target: tuple[str, ...]
    duration: float
    bounds: Domain
    seed: int
    insists: bool = False

    def folds(self, dataset: Dataset, target: set[Label], stride: int) -> Folds:
        domain = feasibility_set(dataset.nodes, self.bounds, math.inf)
        frames = round(self.duration / dataset.frame_time)
        return Folds(dataset, domain, target.__contains__, frames, stride)

    def errors(self, folds: Folds, lag_frames: int, fineness: float = _FINE) -> Floats:
        """The errors of held-out forecasts, when each half of the data learns its own parts."""
        partitions = [self.partition(half, lag_frames, fineness) for half in folds.halves]
        return folds.errors(lag_frames, partitions)

    def decide(
        self,
        dataset: Dataset,
        rounds: Sequence[int],
        target: set[Label],
        lag_frames: int,
        earlier: Decision | None,
    ) -> Decision:
        """How finely to divide: not at all, unless parts forecast clearly better than the states.

        `rounds` has the round of each sample. The rounds up to the one in which the data last
        doubled decide, so an `earlier` decision may hold.
        """
        described = {id(sample) for sample in with_features(dataset).samples}
        kept = [(n, s) for n, s in zip(rounds, dataset.samples, strict=True) if id(s) in described]
        sizes = np.cumsum([sample.frames.size for _, sample in kept])
        last, _ = kept[np.searchsorted(sizes, 2 ** math.floor(math.log2(sizes[-1])))]
        dataset = replace(dataset, samples=tuple(s for number, s in kept if number <= last))
        frames = np.concatenate([sample.frames.ravel() for sample in dataset.samples])
        codes, counts = np.unique(frames, return_counts=True)
        seen = [(dataset.states[i], dataset.states[i] in target) for i in codes[codes >= 0]]
        basis = digest(seen, counts, lag_frames, self.duration, self.seed, self.insists)
        if earlier and earlier.basis == basis:
            return earlier
        folds = self.folds(dataset, target, lag_frames)
        plain, fine = folds.errors(lag_frames), self.errors(folds, lag_frames)
        # Needless parts only cost precision, while hidden memory gives a wrong yield.
        may_matter = fine.sum() < (1 - _LARGE_GAIN) * plain.sum()
        if not (self.insists or may_matter or simplest_best([plain, fine], dataset)):
            return Decision(0, basis)
        coarse = self.errors(folds, lag_frames, _COARSE)
        return Decision(_COARSE if coarse.sum() < fine.sum() else _FINE, basis)

    def partition(self, dataset: Dataset, lag_frames: int, fineness: float) -> Partition | None:
        return Learner(with_features(dataset), lag_frames, self.seed).partition(fineness)
