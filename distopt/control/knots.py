"""Protocols described by a few values: constants, holds and ramps, or one value per interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.limits import Limits
from distopt.errors import InputError


@dataclass(frozen=True)
class Knots:
    """The shape of a protocol that is described by a few values, called knots.

    Knot k is held from interval `first[k]` through `last[k]`, with linear ramps between the knots.
    """

    first: Integers
    last: Integers

    @classmethod
    def everywhere(cls, intervals: int) -> "Knots":
        return cls(np.arange(intervals), np.arange(intervals))

    @classmethod
    def constant(cls, intervals: int) -> "Knots":
        return cls(np.array([0]), np.array([intervals - 1]))

    @cached_property
    def has_ramps(self) -> bool:
        return bool((self.first[1:] - self.last[:-1] > 1).any())

    @cached_property
    def _between(self) -> tuple[Integers, Integers, Floats]:
        """The knots before and after each interval, and the later one's interpolation weight."""
        intervals = np.arange(self.last[-1] + 1)
        before = np.searchsorted(self.first, intervals, side="right") - 1
        after = np.searchsorted(self.last, intervals)
        length = np.maximum(self.first[after] - self.last[before], 1)
        share = np.where(after > before, (intervals - self.last[before]) / length, 0.0)
        return before, after, share[:, None]

    def expand(self, knots: Floats) -> Floats:
        before, after, share = self._between
        return knots[before] + share * (knots[after] - knots[before])

    def gather(self, gradient: Floats) -> Floats:
        """Converts a gradient with a row for each interval into one with a row for each knot."""
        before, after, share = self._between
        gathered = np.zeros((len(self.first), gradient.shape[1]))
        np.add.at(gathered, before, (1 - share) * gradient)
        np.add.at(gathered, after, share * gradient)
        return gathered

    def sample(self, values: Floats) -> Floats:
        """The knot values that approximate a protocol: its mean over each knot's intervals."""
        spans = zip(self.first, self.last + 1, strict=True)
        return np.array([values[begin:end].mean(axis=0) for begin, end in spans])

    def limits(self, limits: Limits) -> Limits:
        """Limits on the knots that make the whole protocol obey `limits`."""
        pinned = np.full((len(self.first), limits.pinned.shape[1]), np.nan)
        rows, columns = np.nonzero(~np.isnan(limits.pinned))
        values = limits.pinned[rows, columns]
        for knot in self._between[:2]:
            pinned[knot[rows], columns] = values
        if (self.expand(pinned)[rows, columns] != values).any():
            raise InputError("These holds and ramps cannot pass through all the fixed values.")
        gaps = (self.first[1:] - self.last[:-1])[:, None]
        rise, fall = (gaps * steps[self.last[:-1]] for steps in (limits.rise, limits.fall))
        assert limits.trust_region is None or len(self.first) == len(limits.pinned)
        return Limits(pinned, rise, fall, limits.trust_region)
