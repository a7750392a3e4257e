"""A feedback policy: parameter values that depend on the time and on the state last observed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.protocol import Protocol
from distopt.errors import InputError
from distopt.markov.labels import STRANDED, Label, as_label
from distopt.markov.partition import Partition

#: Gives what can be observed of a label.
Observer = Callable[[Label], Label]


@dataclass(frozen=True, eq=False)
class Policy:
    """Chooses among a few protocols, its `courses`, each time that the state is observed.

    The first course is the best protocol without feedback. It is followed in any state that the
    policy has never seen. Each of the others holds one setting of the parameters.

    Attributes:
        names: The controlled parameters.
        interval: The length of each interval, which is the model's lag.
        courses: The parameters, with shape (courses, intervals, parameters).
        states: The observations that it knows.
        chosen: `chosen[p, i]` is the course to follow after observation p has shown `states[i]`.
        every: The number of intervals from one observation to the next.
        fine: The labels that it tells apart from the rest of their state.
        observer: The name of the function that makes observations of labels, if there is one.
        learned: The rule by which it divides states by their features, if it does.
        attempts: Into how many parts it divides the duration. After each but the last, it melts
            what has not nearly reached the target.

    Example:
        >>> policy = distopt.feedback("runs/quick", points=9, replicas=0).policy
        >>> policy.knows("a new state"), [*policy.at(0.3, "a new state")]
        (False, ['E_RB', 'E_BB'])
    """

    names: tuple[str, ...]
    interval: float
    courses: Floats = field(repr=False)
    states: tuple[Label, ...] = field(repr=False)
    chosen: Integers = field(repr=False)
    every: int = 1
    fine: frozenset[Label] = field(default=frozenset(), repr=False)
    observer: str | None = None
    learned: Partition | None = field(default=None, repr=False)
    attempts: int = 1

    def at(
        self, time: float, state: Any, label: Any = None, features: Any = None
    ) -> dict[str, float]:
        """The parameters to apply during the interval that holds `time`.

        Args:
            time: Since the start of assembly.
            state: What the latest observation showed: the value of `feedback.observe`, or else
                the state of the model. None stands for a frame without a label.
            label: The system's label then. It matters only in states that the model has split.
            features: The system's features then. A policy on learned states needs them.

        Raises:
            InputError: If the time lies outside the policy's duration, or features are missing.
        """
        if not 0 <= time < self.otherwise.duration:
            raise InputError(
                f"The policy lasts from time 0 to {self.otherwise.duration:g}, and has no values "
                f"for {time:g}."
            )
        n = min(math.floor(time / self.interval + 1e-9), self.courses.shape[1] - 1)
        if label is not None and as_label(label) in self.fine:
            state = label
        if self.learned and state is not None:
            count = len(self.learned.knots)
            if np.shape(features) != (count,) or not np.isfinite(features).all():
                raise InputError(
                    f"This policy's states were learned. Give it the system's {count} features "
                    "too, as finite numbers in the argument `features`."
                )
            (state,) = self.learned.divided([as_label(state)], np.array([features]))
        course = (
            self.chosen[n // self.every, self._rows[as_label(state)]] if self.knows(state) else 0
        )
        return dict(zip(self.names, self.courses[course, n].tolist(), strict=True))

    def knows(self, state: Any) -> bool:
        """Whether it has a rule for this observation. If not, it follows `otherwise`."""
        divided = self.learned.parts if self.learned else ()
        return state is not None and (as_label(state) in self._rows or as_label(state) in divided)

    @property
    def otherwise(self) -> Protocol:
        """The protocol that is followed in a state that the policy does not know."""
        return Protocol(self.names, self.interval, self.courses[0])

    @property
    def values(self) -> Floats:
        """`values[n, i]` are the parameters in interval n, if `states[i]` was last observed."""
        intervals = np.arange(self.courses.shape[1])
        return self.courses[self.chosen[intervals // self.every], intervals[:, None]]

    def setting(self, course: int) -> dict[str, float] | None:
        """The parameters that a course holds where none is fixed, or None for the first course."""
        points, counts = np.unique(self.courses[course], axis=0, return_counts=True)
        return (
            dict(zip(self.names, points[counts.argmax()].tolist(), strict=True)) if course else None
        )

    def rows(
        self, labels: Sequence[Label | None], observe: Observer, features: Floats | None = None
    ) -> Integers:
        """For each frame, the index in `states` of what is observed, or −1 if that is unknown."""
        seen = {x: x if x in self.fine else observe(x) for x in set(labels) if x is not None}
        states = [STRANDED if label is None else seen[label] for label in labels]
        if self.learned:
            states = self.learned.divided(states, features)
        return np.array([self._rows.get(state, -1) for state in states], int)

    def courses_for(self, rows: Integers) -> Integers:
        """The course after each observation, as (observations, rows), for `rows` as above."""
        return np.where(rows < 0, 0, self.chosen[:, rows])

    def part(self, first: int, count: int) -> "Policy":
        """The policy for `count` intervals, from an interval `first` that begins by observing."""
        observations = slice(first // self.every, math.ceil((first + count) / self.every))
        courses = self.courses[:, first : first + count]
        return replace(self, courses=courses, chosen=self.chosen[observations])

    @cached_property
    def _rows(self) -> dict[Label, int]:
        return {state: row for row, state in enumerate(self.states)}
