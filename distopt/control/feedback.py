"""Finds the best feedback policy by dynamic programming, also where states look alike."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.control.problem import Problem
from distopt.control.steering import Steering

_MOST_PASSES = 12
_MOST_SETTINGS = 24
_ERAS = 16  # parts of the duration, for judging which settings can be spared
_TRACE = 1e-9  # of probability, by which even a state that is never reached gets a sound choice


class Decisions(NamedTuple):
    """The course `chosen` for each observation and observed state, and the `objective` of that.

    `populations` are those that the choice was made for. `regrets` (eras, observed states,
    courses) says how much each course would lose in place of the best, in each part of the
    duration.
    """

    chosen: Integers
    objective: float
    populations: Floats
    regrets: Floats


@dataclass(frozen=True)
class PolicySearch:
    """Chooses a course for each time and each state that can be observed.

    Attributes:
        observed: For each state of the model, the index of what is observed of it.
        price: What one more setting must add to the yield. All needless switching between
            courses costs no more than this either.
        haste: The weight of the mean yield over time, beside the final yield. Without it, a policy
            would put off every repair for as long as its model deems safe.
    """

    steering: Steering
    observed: Integers
    price: float = 0.0
    haste: float = 0.0

    def best(self) -> Decisions:
        """The best choices that were found. They are no worse than keeping to the first course.

        Where states look alike, the best choice depends on which of them are likely, so the search
        is local. It then begins from that course, and also from the best policy with full sight.
        """
        steering = self.steering
        first = replace(steering, courses=steering.courses[:1])
        starts = [first.populations(np.zeros((len(first.periods), len(self.observed)), int))]
        if len(np.unique(self.observed)) < len(self.observed):
            sighted = replace(self, observed=np.arange(len(self.observed)))
            starts.append(steering.populations(sighted.improved(starts[0]).chosen))
        return max(map(self.climb, starts), key=lambda found: round(found.objective, 9))

    def with_few_settings(self) -> tuple[Floats, Integers]:
        """The courses that are worth their price, and the best choices among those.

        A few settings gather their data quickly, fit less noise, and can be followed by hand.
        """
        wide = self.best()
        cases = wide.regrets[wide.regrets.max(axis=2) > 1e-6 * wide.regrets.max()]
        kept = [0]
        options = []
        while len(kept) <= _MOST_SETTINGS:
            courses = self.steering.courses[kept]
            narrow = replace(self, steering=replace(self.steering, courses=courses))
            found = narrow.climb(wide.populations)
            options.append((found.objective - self.price * len(kept), courses, found.chosen))
            # No further setting could pay, even if it made up for all that is missing.
            if wide.objective - self.price * (len(kept) + 1) <= max(net for net, *_ in options):
                break
            regrets = cases[:, kept].min(axis=1, keepdims=True)
            kept.append(int(np.minimum(cases, regrets).sum(axis=0).round(12).argmin()))
        return max(options, key=lambda option: round(option[0], 9))[1:]

    def climb(self, populations: Floats) -> Decisions:
        """Improves the choices pass by pass, beginning with the best for these `populations`."""
        found = self.improved(populations)
        for _ in range(_MOST_PASSES):
            before = found.objective
            found = self.improved(self.steering.populations(found.chosen[:, self.observed]))
            if found.objective <= before + max(self.price / 10, 1e-9 * before):
                break
        return found

    def improved(self, populations: Floats) -> Decisions:
        """One backward pass, which gives each observation its best course for these populations.

        If every state can be told from the others, the result is optimal for any populations.
        """
        problem = self.steering.problem
        periods = self.steering.periods
        members = self._members
        rows = np.arange(members.shape[0])
        chosen = np.zeros((len(periods) + 1, len(rows)), np.int32)
        regrets = np.zeros((self.eras[-1] + 1, len(rows), len(self.steering.courses)), np.float32)
        usual = _TRACE * (populations.mean(axis=0) + _TRACE)
        reward = self.haste / problem.intervals * problem.target
        slack = max(self.price / len(periods), 1e-9)
        value = problem.target.astype(float)
        for p, period in reversed([*enumerate(periods)]):
            by_course = self.steering.back(period, value, reward)[0]
            weights = populations[period.start] + usual
            scores = members @ (weights[:, None] * by_course)
            best = scores.max(axis=1, keepdims=True)
            is_good = scores >= best * (1 - slack)
            # The next period's course is kept while it is about as good, so that rules last.
            later = chosen[p + 1]
            first_best = (scores >= best * (1 - 1e-9)).argmax(axis=1)
            chosen[p] = np.where(is_good[rows, later], later, first_best)
            regrets[self.eras[p]] += best - scores
            value = by_course[np.arange(len(value)), chosen[p, self.observed]]
        return Decisions(chosen[:-1], float(problem.start @ value), populations, regrets)

    @cached_property
    def eras(self) -> Integers:
        """The part of the duration that each observation belongs to."""
        count = len(self.steering.periods)
        return np.arange(count) * min(_ERAS, count) // count

    @cached_property
    def _members(self) -> sparse.csr_array:
        """Marks the model's states that give each observation, as (observed states, states)."""
        count = len(self.observed)
        return sparse.csr_array((np.ones(count), (self.observed, np.arange(count))))


def courses_of(problem: Problem, protocol: Floats, settings: Floats) -> Floats:
    """The `protocol`, and then each of the `settings` held throughout but for the fixed values."""
    pinned = problem.limits.pinned
    courses = np.empty((1 + len(settings), *protocol.shape))
    courses[0] = protocol
    kinds, which = np.unique(np.nan_to_num(pinned, nan=np.inf), axis=0, return_inverse=True)
    for number, kind in enumerate(kinds):
        intervals = which == number
        points = np.where(np.isinf(kind), settings, kind)
        # A fixed value may put a setting outside the feasibility set. There, the protocol holds.
        inside = problem.domain.contains(points)[:, None, None]
        courses[1:, intervals] = np.where(inside, points[:, None], protocol[intervals])
    return courses
