"""The curves of a lag check: populations as sampled and as predicted, and how far they differ."""

from dataclasses import dataclass

import numpy as np

from distopt.arrays import Flags, Floats

_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Curves:
    """Sampled and predicted populations of some sets of states, at multiples of one lag.

    Both have the shape (groups, times, sets), and the first set is the target. A group pools pieces
    of trajectories: those at one node, or all those along protocols. Pieces that begin at the start
    have groups of their own, which `from_start` marks. `trajectories` (groups, times) is the number
    of pieces that have a state at each time. `points` has each group's mean parameters, if known.
    """

    lag_frames: int
    sampled: Floats
    predicted: Floats
    trajectories: Floats
    from_start: Flags
    points: Floats | None = None

    def pooled(self, curves: Floats) -> Floats:
        """Averages population `curves` over the groups of trajectories, weighted by their sizes.

        The shape goes from (groups, times, sets of states) to (times, sets of states). Only the
        groups that begin at the start count, unless there are none.
        """
        return self._pool(curves, self._kinds[0])

    @property
    def resolution(self) -> float:
        """The least gap between mean predicted and sampled populations that exceeds the noise."""
        return float(self._pooled_noise(self._kinds[0]).max())

    @property
    def peak_yield(self) -> float:
        """The highest mean yield of the trajectories at any time, sampled or predicted."""
        return float(self.pooled(np.maximum(self.sampled, self.predicted))[:, 0].max())

    @property
    def yield_resolution(self) -> float:
        """The least gap between the mean predicted and sampled yields that exceeds the noise."""
        return float(self._pooled_noise(self._kinds[0])[:, 0].max())

    @property
    def gap(self) -> float:
        """The largest gap between a predicted and a sampled population, less the sampling noise.

        It is taken over each group of trajectories and over their means.
        """
        return float(self._gaps().max())

    @property
    def yield_gap(self) -> float:
        """The largest gap between the predicted and the sampled yield, beyond the noise."""
        return float(self._gaps()[0])

    def departures(self) -> list[tuple[int, int, int]]:
        """For each group whose gap exceeds the noise: the group, the time and the set of its worst.

        The worst groups come first. Many gaps are tested, so each must be one error more than
        usual.
        """
        errors = abs(self.predicted - self.sampled) / np.sqrt(self._variances())
        worst = errors.max(axis=(1, 2))
        groups = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > _STANDARD_ERRORS + 1)]
        return [(int(g), *divmod(int(errors[g].argmax()), int(errors.shape[2]))) for g in groups]

    @property
    def _kinds(self) -> list[Flags]:
        return [groups for groups in (self.from_start, ~self.from_start) if groups.any()]

    def _pool(self, curves: Floats, groups: Flags) -> Floats:
        weights = self.trajectories[groups, :, None]
        return (curves[groups] * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)

    def _gaps(self) -> Floats:
        """For each set of states, the largest gap between its predicted and sampled populations.

        The noise is subtracted. It is taken over each group of trajectories and over their means.
        """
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
