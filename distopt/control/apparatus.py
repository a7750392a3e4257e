"""A model of real apparatus, whose actual values trail and miss those that a protocol sets."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_banded

from distopt.arrays import Floats
from distopt.interpolation.domain import Domain

MOST_OFFSETS = 4  # each doubles the number of cases


@dataclass(frozen=True)
class Apparatus:
    """A device that follows each set value with a first-order delay, and may have a constant error.

    It begins settled at the first set values, and its actual values stop at the `bounds`. `offsets`
    are the largest errors of each parameter in either direction, and `error` is the one in the case
    at hand.
    """

    bounds: Domain
    response_times: Floats
    offsets: Floats
    error: Floats | float = 0.0

    @property
    def cases(self) -> list["Apparatus"]:
        """The apparatus without error, then a copy for each combination of its extreme errors."""
        signs = itertools.product(*([-1, 1] if offset else [0] for offset in self.offsets))
        exact = replace(self, offsets=0 * self.offsets)
        corners = [replace(exact, error=self.offsets * corner) for corner in signs if any(corner)]
        return [exact, *corners]

    def actual(self, values: Floats, interval: float) -> Floats:
        """The values that the apparatus delivers for the set `values`, as each interval's mean."""
        return self.bounds.project(self._unbounded(values, interval))

    def by_set_values(self, gradient: Floats, values: Floats, interval: float) -> Floats:
        """Converts a gradient with respect to the actual values into one for the set `values`."""
        unbounded = self._unbounded(values, interval)
        in_bounds = abs(self.bounds.offsets(self.bounds.project(unbounded), unbounded)) < 1e-9
        gradient = gradient * in_bounds
        by_jump = self._remembered(gradient[::-1], interval)[::-1]
        by_jump[0] = 0
        return gradient + np.diff(by_jump, axis=0, append=0)

    def _unbounded(self, values: Floats, interval: float) -> Floats:
        jumps = np.diff(values, axis=0, prepend=values[:1])
        return values - self._remembered(jumps, interval) + self.error

    def _remembered(self, jumps: Floats, interval: float) -> Floats:
        """How far the actual values trail the set ones, on average over each interval.

        `jumps` are the changes of the set values, and the effect of each decays exponentially.
        """
        trailing = np.zeros(jumps.shape)
        for j in np.flatnonzero(self.response_times):
            rate = interval / self.response_times[j]
            # Each interval keeps exp(−rate) of what the one before had left.
            bands = np.outer([1, -np.exp(-rate)], np.ones(len(jumps)))
            trailing[:, j] = -np.expm1(-rate) / rate * solve_banded((1, 0), bands, jumps[:, j])
        return trailing
