"""Decides how finely to divide a run's states, and learns their parts."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distopt.data.formats import digest
from distopt.data.rounds import Fineness
from distopt.estimation.dataset import Dataset
from distopt.estimation.forecasts import Folds, simplest_best
from distopt.estimation.learning import Learner, with_features
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import feasibility_set
from distopt.markov.labels import Label
from distopt.markov.partition import Partition

#: The candidates, as centres over the root of the number of windows.
FINENESSES = (0.0, 0.5)


@dataclass(frozen=True)
class Learning:
    """What learning depends on, besides the data: the goal's `target` and `duration`, and so on."""

    target: tuple[str, ...]
    duration: float
    bounds: Domain
    seed: int

    def folds(self, dataset: Dataset, target: set[Label], stride: int) -> Folds:
        domain = feasibility_set(dataset.nodes, self.bounds, math.inf)
        frames = round(self.duration / dataset.frame_time)
        return Folds(dataset, domain, target.__contains__, frames, stride)

    def errors(self, folds: Folds, lag_frames: int) -> list[np.ndarray]:
        """The errors of held-out forecasts, for each of the `FINENESSES`."""
        learners = [Learner(half, lag_frames, self.seed) for half in folds.halves]
        return [
            folds.errors(lag_frames, [learner.partition(fineness) for learner in learners])
            for fineness in FINENESSES
        ]

    def fineness(
        self, dataset: Dataset, target: set[Label], lag_frames: int, earlier: Fineness | None
    ) -> Fineness:
        """How finely to divide the states of a dataset with features.

        That is decided anew only when the data have doubled, so an `earlier` decision may hold.
        """
        dataset = with_features(dataset)
        sizes = np.cumsum([sample.frames.size for sample in dataset.samples])
        count = np.searchsorted(sizes, 2 ** math.floor(math.log2(sizes[-1]))) + 1
        dataset = replace(dataset, samples=dataset.samples[:count])
        codes, counts = np.unique(
            np.concatenate([s.frames.ravel() for s in dataset.samples]), return_counts=True
        )
        seen = [(dataset.states[i], dataset.states[i] in target) for i in codes[codes >= 0]]
        basis = digest(seen, counts, lag_frames, self.duration, self.seed)
        if earlier and earlier.basis == basis:
            return earlier
        errors = self.errors(self.folds(dataset, target, lag_frames), lag_frames)
        return Fineness(FINENESSES[simplest_best(errors)], basis)

    def partition(self, dataset: Dataset, lag_frames: int, fineness: float) -> Partition | None:
        return Learner(with_features(dataset), lag_frames, self.seed).partition(fineness)
