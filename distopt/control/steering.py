"""The forward and backward equations when each observed state chooses its own parameters.

The choice is among a few protocols, the courses. Between two observations, the probability that
has taken each course moves under that course's matrices.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.problem import Problem
from distopt.markov.menu import Menu
from distopt.markov.model import Model


@dataclass(frozen=True)
class Steering:
    """A model's problem under feedback among `courses` (courses, intervals, parameters).

    The state is observed once in `every` intervals. A choice has the shape (observations, states),
    and holds the course that each state of the model takes after each observation. If the problem
    has losses for states that were hardly seen, they apply. `tolls` has, for some intervals, the
    share of each state's probability that still counts once that interval has begun.
    """

    model: Model
    problem: Problem
    courses: Floats
    every: int
    tolls: Mapping[int, Floats] = field(default_factory=dict)
    _menus: dict[bytes, Menu] = field(default_factory=dict, init=False, repr=False)

    @property
    def periods(self) -> list[range]:
        """The intervals that follow each observation."""
        count = self.problem.intervals
        return [range(n, min(n + self.every, count)) for n in range(0, count, self.every)]

    def flows(self, choice: Integers) -> Iterator[Floats]:
        """Yields the probability by state and course in each interval, and then at the end."""
        flows = self.problem.start[:, None]
        for period, taken in zip(self.periods, choice, strict=True):
            populations = flows.sum(axis=1)
            flows = np.zeros((len(populations), len(self.courses)))
            flows[np.arange(len(populations)), taken] = populations
            for n in period:
                yield flows
                flows = self.menu(n).forward(flows * self._kept(n))
        yield flows

    def populations(self, choice: Integers) -> Floats:
        """The probability of each state at each time, with shape (intervals + 1, states)."""
        return np.array([flows.sum(axis=1) for flows in self.flows(choice)])

    def yields(self, choice: Integers) -> Floats:
        return self.populations(choice) @ self.problem.target

    def back(self, period: range, later: Floats, reward: Floats | float = 0.0) -> list[Floats]:
        """The value of each state under each course, at the start of each interval of a period.

        `later` is the states' value at its end. `reward` is added for each state after each lag.
        """
        values = [np.repeat(later[:, None], len(self.courses), axis=1)]
        for n in reversed(period):
            values.append(self.menu(n).backward(values[-1] + np.c_[reward]) * self._kept(n))
        return values[:0:-1]

    def values(self, choice: Integers) -> Floats:
        """The expected final yield by time, state and course.

        At an observation the course is chosen anew, so there it is the same for all courses.
        """
        later = self.problem.target.astype(float)
        values = np.empty((self.problem.intervals + 1, len(later), len(self.courses)))
        values[-1] = later[:, None]
        for period, taken in zip(self.periods[::-1], choice[::-1], strict=True):
            values[period] = self.back(period, later)
            later = values[period.start, np.arange(len(later)), taken]
            values[period.start] = later[:, None]
        return values

    @cached_property
    def _points(self) -> tuple[Floats, Integers]:
        """The distinct parameter values, and their index by course and interval."""
        rows = self.courses.reshape(-1, self.courses.shape[2])
        points, which = np.unique(rows, axis=0, return_inverse=True)
        return points, which.reshape(self.courses.shape[:2])

    @cached_property
    def _all_matrices(self) -> Menu:
        menu = self.model.menu(self._points[0])
        assert menu
        return menu

    @cached_property
    def _all_kept(self) -> Floats | None:
        return self.problem.kept(self._points[0])

    def _kept(self, n: int) -> Floats | float:
        kept = 1.0 if self._all_kept is None else self._all_kept[self._points[1][:, n]].T
        return kept * self.tolls[n][:, None] if n in self.tolls else kept

    def menu(self, n: int) -> Menu:
        """Each course's matrix in interval n. It holds only until the next call."""
        every = self._all_matrices
        columns = self._points[1][:, n]
        # Only the first course keeps changing, so the others' matrices are gathered once.
        if (key := columns[1:].tobytes()) not in self._menus:
            entries = every.entries[:, columns]
            self._menus[key] = Menu.on_pattern(every.indptr, every.indices, entries)
        self._menus[key].entries[:, 0] = every.entries[:, columns[0]]
        return self._menus[key]
