"""Protocols as a thermocycler runs them: a lead-in, one cycle repeated, and an ending."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.knots import Knots
from distopt.control.limits import Limits
from distopt.errors import InputError

MOST_STEPS = 3  # holds in a cycle


@dataclass(frozen=True)
class Timing:
    """In intervals: the `lead` hold, and the `steps` of a cycle that runs `count` times.

    One more hold lasts for the rest of the `intervals`. Either of the outer holds may be missing.
    """

    lead: int
    steps: tuple[int, ...]
    count: int
    intervals: int

    @property
    def ending(self) -> int:
        return self.intervals - self.lead - self.count * sum(self.steps)

    @property
    def is_possible(self) -> bool:
        return min(self.lead, self.ending) >= 0 and min(self.count, *self.steps) >= 1

    @property
    def holds(self) -> Integers:
        """For each interval, its hold: 0 for the lead-in, then the steps, and last the ending."""
        numbers = np.arange(len(self.steps) + 2)
        cycles = np.tile(np.repeat(numbers[1:-1], self.steps), self.count)
        return np.concatenate([np.full(self.lead, 0), cycles, np.full(self.ending, numbers[-1])])

    def rows(self, values: Floats) -> Floats:
        """The parameters in each hold of a protocol. A missing hold has those of its neighbour."""
        firsts = self.lead + np.cumsum([0, *self.steps[:-1]])
        return values[[0, *firsts, -1]]

    def neighbours(self) -> Iterator["Timing"]:
        """The timings in which one length or the count differs, or a step takes another's time."""
        lengths = np.array([self.lead, *self.steps])
        unit = np.eye(len(lengths), dtype=int)
        changes = [0 * lengths, *unit, *-unit, *(a - b for a, b in itertools.permutations(unit, 2))]
        for change, size in itertools.product(changes, {1, 1 + sum(self.steps) // 4}):
            lead, *steps = (lengths + size * change).tolist()
            fitting = (self.intervals - lead) // max(sum(steps), 1)
            counts = [min(self.count, fitting)] if change.any() else [self.count - 1]
            for count in {*counts, min(self.count + 1, fitting)}:
                other = replace(self, lead=lead, steps=tuple(steps), count=count)
                if other.is_possible and other != self:
                    yield other


@dataclass(frozen=True)
class Repeats(Knots):
    """Knots that recur. `which` gives each interval's, and `first` and `last` their first use."""

    which: Integers

    @classmethod
    def of(cls, timing: Timing) -> "Repeats":
        _, first, which = np.unique(timing.holds, return_index=True, return_inverse=True)
        lengths = np.array([timing.lead, *timing.steps, timing.ending])
        return cls(first, first + lengths[lengths > 0] - 1, which)

    @cached_property
    def has_ramps(self) -> bool:
        return False

    @cached_property
    def _between(self) -> tuple[Integers, Integers, Floats]:
        return self.which, self.which, np.zeros((len(self.which), 1))

    def limits(self, limits: Limits) -> Limits:
        own = super().limits(replace(limits, trust_region=None))
        if limits.trust_region is None:
            return own
        uses = [limits.trust_region[:, self.which == knot] for knot in range(len(self.first))]
        region = np.stack([[lower.max(axis=0), upper.min(axis=0)] for lower, upper in uses], axis=1)
        if (region[0] > region[1]).any():
            raise InputError("These cycles cannot stay near the protocol that was simulated.")
        return replace(own, trust_region=region)


class Cycles:
    """The shape of the protocols that have a `Timing`."""

    def timing(self, values: Floats) -> Timing | None:
        """The timing of a protocol with the most cycles, or None if it has not this shape."""
        total = len(values)
        changes = np.flatnonzero(np.diff(values, axis=0).any(axis=1)) + 1
        if not len(changes):
            return Timing(0, (total,), 1, total)
        found = []
        # The cycles begin within the first hold, and end within the last.
        edges = [0, *changes[: MOST_STEPS + 2].tolist(), total]
        periods = {later - earlier for earlier, later in itertools.combinations(edges, 2)}
        begins = {(edge - n * p, p) for edge in edges for p in periods for n in (0, 1)}
        for lead, period in sorted(pair for pair in begins if 0 <= pair[0] <= changes[0]):
            if len(inner := changes[(lead < changes) & (changes < lead + period)]) >= MOST_STEPS:
                continue
            count = max(-((lead - int(changes[-1])) // period), 1)
            timing = Timing(
                lead, tuple(np.diff([lead, *inner, lead + period]).tolist()), count, total
            )
            for each in (timing, replace(timing, count=count + 1)):
                is_true = each.is_possible and (len(inner) or each.count == 1)
                if is_true and (each.rows(values)[each.holds] == values).all():
                    found.append(each)
        return max(found, key=lambda each: (each.count, -len(each.steps), -each.lead), default=None)

    def knots(self, values: Floats, limits: Limits) -> Knots | None:
        """The knots of a protocol, or None if it has not this shape or cannot obey the limits."""
        if not (timing := self.timing(values)):
            return None
        knots = Repeats.of(timing)
        try:
            knots.limits(limits)
        except InputError:
            return None
        return knots
