"""Scores a choice of states and a lag by its forecasts of trajectories that it was not fitted to.

From each frame, the model forecasts how much of its remaining time the trajectory will spend in the
target. A state that hides what decides this forecasts badly, and so does one with too few counts.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats
from distopt.control.equations import backward
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.estimators import CountsEstimator
from distopt.estimation.learning import divided
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.labels import UNASSIGNED, Predicate, whole_of
from distopt.markov.model import Model
from distopt.markov.partition import Partition
from distopt.markov.trajectories import Trajectories

_MOST_SCHEDULES = 48  # each needs a matrix for every lag
_MOST_FRAMES = 400_000  # that a model is fitted to
_WORTHWHILE = 0.05  # of the error
_STANDARD_ERRORS = 2


@dataclass(frozen=True)
class Folds:
    """Two halves of a dataset's trajectories, each of which tests the models of the other.

    A forecast reaches `duration` frames at most, and one is made once in `stride` frames.
    """

    dataset: Dataset
    domain: FeasibilitySet
    in_target: Predicate
    duration: int
    stride: int

    @cached_property
    def halves(self) -> list[Dataset]:
        samples = self.dataset.samples
        step = 1 + sum(sample.frames.size for sample in samples) // (2 * _MOST_FRAMES)
        halves = []
        for parity in (0, 1):
            own = [_rows(s, s.groups % 2 == parity) for s in samples[::-step][::-1]]
            halves.append(replace(self.dataset, samples=tuple(s for s in own if len(s.frames))))
        return halves if all(half.samples for half in halves) else []

    def errors(
        self, lag_frames: int, partitions: Sequence[Partition | None] = (None, None)
    ) -> Floats:
        """The mean squared error of the forecasts for each trajectory.

        `partitions` are those that each half has learned.
        """
        errors: list[Floats] = [np.zeros(0)]
        for number, half in enumerate(self.halves):
            local = divided(half, partitions[number]).count(lag_frames)
            tests = divided(self._tests[1 - number], partitions[number])
            target = np.array([self.in_target(whole_of(state)) for state in tests.states], float)
            model = CountsEstimator().interpolate(local, self.domain).anywhere
            for sample in tests.samples:
                errors.append(self._errors(model, target, sample, lag_frames))
        return np.concatenate(errors)

    def _errors(self, model: Model, target: Floats, sample: Sample, lag_frames: int) -> Floats:
        frames = sample.frames[:, :: self.stride]
        values = self.dataset.window_means(sample, np.arange(0, sample.frames.shape[1], lag_frames))
        lags = self.stride // lag_frames
        rewards = np.outer(np.arange(len(values) + 1) % lags == 0, target)
        expected = [own for _, own, _ in backward(model, 0 * target, values, None, [rewards])]
        forecasts = np.array(expected[::-1][::lags])[np.arange(len(values) // lags), frames[:, :-1]]
        outcomes = np.cumsum(target[frames[:, :0:-1]], axis=1)[:, ::-1]
        return np.mean(
            ((forecasts - outcomes) / np.arange(frames.shape[1] - 1, 0, -1)) ** 2, axis=1
        )

    @cached_property
    def _tests(self) -> list[Dataset]:
        """The longer trajectories of each half, in pieces without a gap and without feedback."""
        pieces = [[*self._pieces(half)] for half in self.halves]
        longest = max((sample.frames.shape[1] for own in pieces for sample in own), default=0)
        tests = []
        for half, own in zip(self.halves, pieces, strict=True):
            long = [sample for sample in own if 2 * sample.frames.shape[1] >= longest]
            largest = sorted(long, key=lambda sample: -len(sample.frames))[:_MOST_SCHEDULES]
            tests.append(replace(half, samples=tuple(largest)))
        return tests

    def _pieces(self, half: Dataset) -> Iterator[Sample]:
        for sample in (sample for sample in half.samples if not sample.steered):
            length = min(self.duration, int(np.median(sample.lengths())))
            length -= length % self.stride
            if not length:
                continue
            last = 0 if sample.schedule else sample.frames.shape[1] - 1 - length
            times = np.arange(0, last + 1, length)[:, None] + np.arange(length + 1)
            frames = np.vstack([*sample.frames[:, times]])
            features = sample.trajectories.features
            if features is not None:
                features = np.concatenate([*features[:, times]])
            pieces = Trajectories(half.states, frames, None, features)
            is_whole = (frames[:, :: self.stride] != UNASSIGNED).all(axis=1)
            if is_whole.any():
                yield _rows(Sample(sample.node, pieces, False, schedule=sample.schedule), is_whole)


def simplest_best(errors: Sequence[Floats], dataset: Dataset) -> int:
    """The first of some candidates that no later one beats clearly, given each one's `errors`.

    A small gain is passed over only if the `dataset` has runs along protocols. Constant
    runs hardly show the memory that ruins the prediction for a protocol.
    """
    along = any(sample.schedule for sample in dataset.samples)
    best = 0
    for number, own in enumerate(errors):
        if len(gains := errors[best] - own) > 1:
            noise = _STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))
            if gains.mean() > max(noise, along * _WORTHWHILE * errors[best].mean()):
                best = number
    return best


def _rows(sample: Sample, which: np.ndarray) -> Sample:
    """Some of a batch's trajectories."""
    own = sample.trajectories
    features = None if own.features is None else own.features[which]
    return replace(
        sample,
        trajectories=Trajectories(own.states, own.frames[which], None, features),
        boxes=None if sample.boxes is None else sample.boxes[which],
        ends=None if sample.ends is None else sample.ends[which],
        steered=sample.steered and replace(sample.steered, taken=sample.steered.taken[which]),
    )
