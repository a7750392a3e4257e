"""Scores a choice of states and a lag by its forecasts of boxes that it was not fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.boxes.dataset import Box, BoxDataset
from distopt.boxes.fit import BoxFit
from distopt.boxes.lag_check import replayed
from distopt.boxes.model import BoxModel
from distopt.boxes.network import BoxModels
from distopt.estimation.estimators import CountsEstimator
from distopt.estimation.forecasts import Folds

_STARTS = 3  # of forecasts in each box
_MOST_BOXES = 32  # of a half


@dataclass(frozen=True)
class BoxFolds(Folds):
    """Two halves of the batches of boxes. Each forecasts the other's mass in the target."""

    dataset: BoxDataset

    def errors(self, lag_frames: int, partitions: object = None) -> Floats:
        """The mean squared error of the forecasts for each box."""
        halves = [replace(self.dataset, samples=self.dataset.samples[n::2]) for n in (0, 1)]
        tests = [[b for b in half.boxes() if np.ptp(b.assigned) >= self.stride] for half in halves]
        if not all(tests):
            return np.zeros(0)
        target = np.array([*map(self.in_target, self.dataset.wholes)])
        errors = []
        for half, boxes in zip(halves, tests[::-1], strict=True):
            model = self._model(half.count(lag_frames))
            some = boxes[:: 1 + len(boxes) // (_MOST_BOXES + 1)]
            errors += [self._error(model, target, box, lag_frames) for box in some]
        return np.array(errors)

    def _model(self, local: BoxModels) -> BoxModel:
        model = BoxFit.interpolate(CountsEstimator(), local, self.domain, {}).anywhere
        assert isinstance(model, BoxModel)
        return model

    def _error(self, model: BoxModel, target: Flags, box: Box, lag_frames: int) -> float:
        strides = np.ptp(box.assigned) // self.stride
        last = box.assigned[0] + strides * self.stride
        compared = slice(self.stride // lag_frames, None, self.stride // lag_frames)
        errors = []
        for first in box.assigned[0] + np.arange(_STARTS) * strides // _STARTS * self.stride:
            if first in box.assigned:
                times = np.arange(first, min(last, first + self.duration) + 1, lag_frames)
                sampled = box.populations[times][compared]
                gaps = (replayed(model, self.dataset, box, times, 0)[compared] - sampled) @ target
                errors += [*gaps[sampled.any(axis=1)] ** 2]
        return float(np.mean(errors or [0]))
