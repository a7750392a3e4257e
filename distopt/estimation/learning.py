"""Learns states from features: slow coordinates by VAMP, and k-means within each state."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from distopt.arrays import Floats, Integers
from distopt.estimation.dataset import Dataset
from distopt.markov.labels import FAILURES, UNASSIGNED, sort_labels
from distopt.markov.partition import Partition, ramps
from distopt.markov.trajectories import Trajectories

_RAMPS = 4  # for each feature
_MOST_RAMPS = 400
_SLOW_COORDINATES = 20
_MOST_WINDOWS = 20_000
_FEWEST_WINDOWS = 20  # of a part
_DECIMALS = 5


def feature_count(dataset: Dataset) -> int:
    """How many features the latest trajectories have, or 0 if over half the frames lack them."""
    counts = [_count(sample.trajectories) for sample in dataset.samples]
    latest = next(filter(None, counts[::-1]), 0)
    sizes = [sample.frames.size for sample in dataset.samples]
    return latest if np.average(np.equal(counts, latest), weights=sizes) >= 0.5 else 0


def with_features(dataset: Dataset) -> Dataset:
    """The dataset without the trajectories that lack its features, such as those of older runs."""
    count = feature_count(dataset)
    return replace(
        dataset, samples=tuple(s for s in dataset.samples if _count(s.trajectories) == count)
    )


def _count(trajectories: Trajectories) -> int:
    return 0 if trajectories.features is None else trajectories.features.shape[2]


@dataclass(frozen=True)
class Learner:
    """Finds the slow coordinates of a dataset with features, and divides its states along them."""

    dataset: Dataset
    lag_frames: int
    seed: int

    def partition(self, fineness: float) -> Partition | None:
        """Parts around `fineness` times the root of the number of windows of centres, if any.

        A state takes those centres that are nearest to enough of its frames.
        """
        count = int(fineness * np.sqrt(self._windows))
        if count < 2 or not (undivided := self._coordinates):
            return None
        from sklearn.cluster import KMeans  # slow to import

        codes, before, _ = self._pairs
        slow = undivided.slow_coordinates(before)
        count = min(count, len(np.unique(slow, axis=0)))
        with threadpool_limits(1):  # the sums of several threads would round differently each time
            means = KMeans(count, n_init=1, max_iter=20, random_state=self.seed % 2**32).fit(slow)
        windows = np.zeros((len(self.dataset.states), count))
        np.add.at(windows, (codes, means.labels_), self._windows / len(codes))
        parts = {}
        for state, own in zip(self.dataset.states, windows, strict=True):
            common = np.argsort(-own, kind="stable")[: np.count_nonzero(own >= _FEWEST_WINDOWS)]
            if len(common) > 1 and state not in FAILURES:
                parts[state] = common.tolist()
        centres = means.cluster_centers_.astype(float).round(_DECIMALS)
        return replace(undivided, centres=centres, parts=parts) if parts else None

    @cached_property
    def _windows(self) -> int:
        """The number of windows that do not overlap."""
        return (
            sum(int(sample.lengths().sum()) for sample in self.dataset.samples) // self.lag_frames
        )

    @cached_property
    def _pairs(self) -> tuple[Integers, Floats, Floats]:
        """For some random windows, the first state, and the features before and after."""
        lag = self.lag_frames
        rng = np.random.default_rng(self.seed)
        share = _MOST_WINDOWS / max(self._windows * lag, 1)
        found = []
        for sample in self.dataset.samples:
            features = sample.trajectories.features
            assert features is not None
            is_whole = (sample.frames[:, :-lag] != UNASSIGNED) & (
                sample.frames[:, lag:] != UNASSIGNED
            )
            rows, times = np.nonzero(is_whole & (rng.random(is_whole.shape) < share))
            found.append(
                (sample.frames[rows, times], features[rows, times], features[rows, times + lag])
            )
        codes, before, after = map(np.concatenate, zip(*found, strict=True))
        return codes, before, after

    @cached_property
    def _coordinates(self) -> Partition | None:
        """A partition that has the slow coordinates and no parts, unless no feature varies."""
        from deeptime.decomposition import VAMP  # slow to import

        _, before, after = self._pairs
        if len(before) < 2 * _FEWEST_WINDOWS:
            return None
        count = int(np.clip(_MOST_RAMPS // before.shape[1], 1, _RAMPS))
        least, most = np.quantile(before, [0.002, 0.998], axis=0).astype(float)
        knots = np.linspace(least, most, count + 1, axis=1)
        pair = [ramps(features, knots).astype(float) for features in (before, after)]
        if not all(np.ptp(each, axis=0).any() for each in pair):
            return None
        with threadpool_limits(1):
            model = VAMP(dim=_SLOW_COORDINATES, epsilon=1e-4).fit(tuple(pair)).fetch_model()
        # Weighted by their persistence, distances say how differently two frames will go on.
        # As much of that as chance would give is taken off, so that pure noise gets no weight.
        chance = 2 * np.sqrt(
            len(model.instantaneous_coefficients) / min(len(before), self._windows)
        )
        persistence = model.singular_values[: model.instantaneous_coefficients.shape[1]]
        weights = np.sqrt((persistence**2 - chance**2).clip(0))
        if not weights.any():
            return None
        projection = (model.instantaneous_coefficients * weights)[:, weights > 0]
        return Partition(knots, projection.round(_DECIMALS), np.zeros((0, 0)), {})


def divided(dataset: Dataset, partition: Partition | None) -> Dataset:
    """The dataset over the parts of its states. Trajectories without the features are left blank.

    Their other states could be counted, but only in windows that avoid the divided ones, which
    would be a biased sample.
    """
    if not partition:
        return dataset
    by_state = [partition.parts_of(state) for state in dataset.states]
    states = sort_labels(part for parts in by_state for part in parts)
    index = {state: i for i, state in enumerate(states)}
    table = np.full((len(by_state) + 1, 1 + max(map(len, by_state))), UNASSIGNED, np.int32)
    for row, parts in zip(table, by_state, strict=False):
        row[: 1 + len(parts)] = [index[part] for part in (parts[0], *parts)]
    samples = []
    for sample in dataset.samples:
        features = sample.trajectories.features
        frames = table[sample.frames, partition.numbers(dataset.states, sample.frames, features)]
        if _count(sample.trajectories) != len(partition.knots):
            frames[:] = UNASSIGNED
        samples.append(replace(sample, trajectories=Trajectories(states, frames, None, features)))
    return replace(dataset, states=states, samples=tuple(samples))


def mean_features(dataset: Dataset) -> Floats:
    """The mean of each feature in each state, with shape (states, features)."""
    sums = np.zeros((len(dataset.states) + 1, 1 + feature_count(dataset)))
    for sample in with_features(dataset).samples:
        if (features := sample.trajectories.features) is not None:
            rows = np.insert(features.reshape(sample.frames.size, -1), 0, 1, axis=1)
            sums += sparse.eye_array(len(sums), format="csr")[sample.frames.ravel()].T @ rows
    return sums[:-1, 1:] / sums[:-1, :1].clip(1)
