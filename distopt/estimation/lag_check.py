"""Whether a run's lag is long enough for the question that is asked of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from distopt.arrays import Flags, Floats, tidy_time
from distopt.data.lag_curves import Curves
from distopt.data.studies import LagCheck
from distopt.data.yields import yield_text
from distopt.errors import InputError
from distopt.estimation.dataset import Dataset
from distopt.estimation.lag_comparison import Episodes, compare, longest_runs
from distopt.markov.labels import label_text
from distopt.markov.local import LocalModels
from distopt.markov.model import Model

_TOLERANCE = 0.02
_YIELD_TOLERANCE = 0.2  # of the yield, which is the stricter for a small one
_COARSEST_RESOLUTION = 0.15
_MAIN_STATES = 3
_FEW_FRESH = 30  # trajectories; with fewer, later visits to the start's states stand in for them


@dataclass(frozen=True)
class LagChecker:
    """Tests the lag by comparing sampled and predicted populations of the target and main states.

    `local` are the `dataset`'s models at the run's own lag. With `estimated_start`, only
    trajectories that began where assembly begins count as starting there, and otherwise any visit
    to the starting states does. `interpolate` fits a model across the nodes, which trajectories
    under changing parameters need.
    """

    dataset: Dataset
    local: LocalModels
    estimated_start: bool
    interpolate: Callable[[LocalModels], Model]

    #: Of the run's lag, for the other lags that are tried.
    factors: ClassVar[tuple[float, ...]] = (0.2, 0.5, 2, 4, 5, 10, 25)

    def judge(self, start: Flags, target: Flags, intervals: int, target_name: str) -> LagCheck:
        """Compares models and data from the `start` states, at the run's lag and at others."""
        own = self.local.lag_frames
        duration = intervals * self.local.lag_frames
        if self._length < 2 * own:
            raise InputError(
                "The lag check needs trajectories of two lags or more. Sample for longer."
            )
        lags = sorted({own, *self._other_lags(duration)})
        lags = [lag for lag in lags if lag == own or len(self._models(lag)[0].windows)]
        curves = [self._curves(lag, start, target, duration) for lag in lags]
        current = curves[lags.index(own)]
        verdict, usable = self._verdict(curves, duration)
        if verdict == "good" and _is_blind(current):
            verdict = "inconclusive"
            usable = []
        states = self.dataset.states
        return LagCheck(
            lag=tidy_time(self.local.lag),
            verdict=verdict,
            suggested=tidy_time(usable[0] * self.dataset.frame_time) if usable else None,
            frame_time=self.dataset.frame_time,
            names=[target_name, *(label_text(states[i]) for i in self._main_states(target))],
            curves=curves,
        )

    def by_region(self, start: Flags, target: Flags, intervals: int, regions: Floats) -> Curves:
        """The curves at the run's lag, with runs along protocols grouped by the nearest point."""
        local, model = self._models(self.local.lag_frames)
        episodes = self._episodes(start, intervals * local.lag_frames)
        return compare(self._runs, local, self._sets(target), episodes, model, regions)

    def warnings(self, start: Flags, target: Flags, intervals: int) -> list[str]:
        """Says if the run's own lag fails the check, and how much of that is in the yield."""
        own = self.local.lag_frames
        if self._length < 2 * own:
            return []
        curves = self._curves(own, start, target, intervals * own)
        if not fails(curves):
            return []
        in_yield = "but not the yield"
        if curves.yield_gap:
            in_yield = f"and the yield by up to {yield_text(curves.yield_gap)}"
        return [
            f"The lag check fails. Beyond the noise, the local models miss the sampled populations "
            f"by up to {yield_text(curves.gap)}, {in_yield}. Under a changing protocol the error "
            "may be larger, and no interval allows for it. `distopt check-lag` says where, and "
            "what would do better."
        ]

    def _verdict(self, curves: Sequence[Curves], duration: int) -> tuple[str, list[int]]:
        """The verdict on the run's own lag, and the lags in frames to suggest, best first.

        `curves` compare the sampled and predicted populations at each lag that was tried.
        """
        passing = [c.lag_frames for i, c in enumerate(curves) if not any(map(fails, curves[i:]))]
        current = next(each for each in curves if each.lag_frames == self.local.lag_frames)
        # A lag that the duration is a multiple of can be used as it stands.
        usable = [lag for lag in passing if duration % lag == 0] or passing
        return "too short" if fails(current) else "good", usable

    def _other_lags(self, duration: int) -> set[int]:
        """Multiples of the run's lag, each moved to a divisor of the duration if one is near."""
        divisors = np.flatnonzero(duration % np.arange(1, duration + 1) == 0) + 1
        lags = set()
        for wanted in (max(1, round(self.local.lag_frames * each)) for each in self.factors):
            distances = abs(np.log(divisors / wanted))
            lags.add(int(divisors[distances.argmin()]) if distances.min() < 0.3 else wanted)
        return {lag for lag in lags if lag <= min(duration, self._length) // 2}

    @cached_property
    def _runs(self) -> Dataset:
        return longest_runs(self.dataset)

    @property
    def _interpolates(self) -> bool:
        return any(sample.schedule for sample in self._runs.samples)

    def _models(self, lag: int) -> tuple[LocalModels, Model | None]:
        if lag not in self._by_lag:
            is_own = self._runs is self.dataset and lag == self.local.lag_frames
            local = self.local if is_own else self._runs.count(lag)
            model = self.interpolate(local) if self._interpolates and len(local.windows) else None
            self._by_lag[lag] = local, model
        return self._by_lag[lag]

    @cached_property
    def _by_lag(self) -> dict[int, tuple[LocalModels, Model | None]]:
        return {}

    @property
    def _length(self) -> int:
        return self._runs.samples[0].frames.shape[1] - 1

    def _populations(self) -> Floats:
        return self.local.visits.sum(axis=1)

    def _sets(self, target: Flags) -> list[Flags]:
        return [target, *(np.arange(len(target)) == i for i in self._main_states(target))]

    def _main_states(self, target: Flags) -> list[int]:
        population = self._populations() * ~target
        order = np.argsort(-population, kind="stable")[:_MAIN_STATES].tolist()
        return [i for i in order if population[i]]

    def _episodes(self, start: Flags, frames: int) -> Episodes:
        fresh = sum(len(sample.frames) for sample in self._runs.samples if sample.fresh)
        return Episodes(frames, start, not self.estimated_start or fresh < _FEW_FRESH)

    def _curves(self, lag: int, start: Flags, target: Flags, frames: int) -> Curves:
        if (question := (lag, start.tobytes(), target.tobytes(), frames)) not in self._answers:
            (local, model) = self._models(lag)
            episodes = self._episodes(start, frames)
            self._answers[question] = compare(
                self._runs, local, self._sets(target), episodes, model
            )
        return self._answers[question]

    @cached_property
    def _answers(self) -> dict[tuple[int, bytes, bytes, int], Curves]:
        """A cache of compared curves, since all predictions and the report ask for the same."""
        return {}


def fails(curves: Curves) -> bool:
    return curves.gap > _TOLERANCE or curves.yield_gap > _YIELD_TOLERANCE * curves.peak_yield


def _is_blind(curves: Curves) -> bool:
    """Whether the lag check has too little data to tell whether the model is right.

    That is so if the pieces of trajectory that begin in the starting states are too few, or reach
    the target too rarely.
    """
    too_few = not curves.from_start.any() or curves.resolution > _COARSEST_RESOLUTION
    return too_few or curves.yield_resolution > curves.peak_yield / 2
