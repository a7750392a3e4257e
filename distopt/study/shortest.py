"""The shortest time in which a protocol, or a constant, reaches the goal's yield."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.config import build
from distopt.control.ascent import Optimum
from distopt.control.constant import best_constants
from distopt.control.objective import final_yield
from distopt.control.problem import ModelMap, Problem, propagate, stretch
from distopt.control.search import search
from distopt.data.answers import Reach
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.markov.model import Model
from distopt.study.study import Study

_CONSTANT_HORIZON = 20  # times the goal's duration
_FEWER = 6  # shorter durations that are tried if the longest falls short
_CONSTANTS = 64  # that are followed for so long


@dataclass(frozen=True)
class Durations:
    """Optimizes a `problem` over other numbers of intervals, from `guesses` and earlier optima."""

    study: Study
    run: ModelMap
    problem: Problem
    guesses: Sequence[Floats] = ()
    _optima: dict[int, Optimum | None] = field(default_factory=dict)

    def lasting(self, count: int) -> Problem:
        return replace(self.problem, limits=build.limits(self.study.config, count))

    def shortest(self, level: float) -> int | None:
        """The fewest intervals in which a protocol reaches a yield, up to the goal's duration."""
        most = build.intervals(self.study.config)
        # A target that is a passing intermediate may be reached early, and be lost again.
        fewer = np.unique(np.geomspace(1, most, _FEWER, endpoint=False).round().astype(int))
        return _least(lambda count: self._best(count) >= level, [most, *fewer.tolist()])

    def found(self) -> list[Floats]:
        return [optimum.values for optimum in self._optima.values() if optimum]

    def described(self, level: float, protocol: Floats, predicted: Yield) -> Reach:
        """How soon the yield `level` is reached, given the chosen protocol and its prediction.

        The interval has the durations at which the ends of the best yield's interval reach it.
        """
        lag = self.study.model.lag
        count = len(protocol)
        horizon = _CONSTANT_HORIZON * build.intervals(self.study.config)
        own = count if predicted.value >= level or self._best(count) >= level else None
        low, high = (
            self.shortest(level + predicted.value - end) if end != predicted.value else own
            for end in (predicted.high, predicted.low)
        )
        counts = own, low and min(low, count), high and max(high, count)
        time, soonest, latest, constant = (
            n and tidy_time(n * lag) for n in (*counts, self._by_a_constant(level, horizon))
        )
        return Reach(level, time, soonest, latest, constant, tidy_time(horizon * lag))

    def _best(self, count: int) -> float:
        """The best yield within so many intervals, which is 0 if the limits need more."""
        if count not in self._optima:
            nearest = sorted(self.found(), key=lambda values: abs(len(values) - count))[:2]
            guesses = [stretch(values, count) for values in (*self.guesses, *nearest)]
            point = guesses[0].mean(axis=0) if guesses else self.problem.domain.centre
            try:
                found = search(self.run, self.lasting(count), self.study.search, point, guesses)
            except InputError:
                found = []
            self._optima[count] = found[0] if found else None
        optimum = self._optima[count]
        return self._worst_yield(optimum) if optimum else 0.0

    def _worst_yield(self, optimum: Optimum) -> float:
        """The predicted yield, less what the apparatus's worst offsets take from it."""
        fit = self.study.fit
        cases = self.problem.cases
        yields = [propagate(fit.approximate_model, c, optimum.values).yields[-1] for c in cases]
        return fit.final_yields(self.problem, [optimum])[0] - float(yields[0] - min(yields))

    def _by_a_constant(self, level: float, horizon: int) -> int | None:
        """A scan finds a constant that gets there. Then the best for shorter times are tried."""
        domain = self.problem.domain
        config = self.study.config
        held = np.fmax.reduce(build.limits(config, build.intervals(config), constant=True).pinned)
        points = domain.project(np.where(np.isnan(held), domain.spread(_CONSTANTS), held))
        follow = partial(_peak, problem=self.problem, level=level, horizon=horizon)
        peaks = self.run(follow, [*np.unique(points, axis=0)])
        _, count, point = max(peaks, key=lambda peak: (round(peak[0], 12), -peak[1]))

        def reaches(count: int) -> bool:
            try:
                limits = build.limits(config, count, constant=True)
            except InputError:  # a hold does not fit into this duration
                return False
            plain = replace(self.problem, limits=limits, smoothing=0, terms=(final_yield,))
            best = best_constants(self.run, plain, self.study.search.method, [point])[0]
            return self._worst_yield(best) >= level

        return _least(reaches, [*dict.fromkeys([count, build.intervals(config), horizon])])


def _peak(
    model: Model, point: Floats, problem: Problem, level: float, horizon: int
) -> tuple[float, int, Floats]:
    """A constant's highest yield, capped at `level`, the interval of its first time, and itself."""
    yields = propagate(model.off_grid, problem, np.tile(point, (horizon, 1))).yields[1:]
    capped = yields.clip(max=level)
    return float(capped.max()), int(capped.argmax()) + 1, point


def _least(holds: Callable[[int], bool], tries: Sequence[int]) -> int | None:
    """Bisects for the least count at which something holds, below the first such of `tries`."""
    enough = next(filter(holds, tries), None)
    return enough and bisect_left(range(enough), True, 1, key=holds)
