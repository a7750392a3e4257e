"""What a real apparatus makes of the values that a protocol sets."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_banded

from distopt.arrays import Floats
from distopt.interpolation.domain import Domain

MOST_OFFSETS = 4  # each doubles the number of cases


@dataclass(frozen=True)
class Apparatus:
    """It follows each set value with a first-order lag, and may be off for a whole run.

    It begins settled at the first set values, and its actual values stop at the `bounds`.
    `offsets` are the most by which each parameter may be off either way, and `error` is by how much
    it is off in the case at hand.
    """

    bounds: Domain
    response_times: Floats
    offsets: Floats
    error: Floats | float = 0.0

    @property
    def cases(self) -> list["Apparatus"]:
        """This one, and then one for each corner of the box of offsets."""
        signs = itertools.product(*([-1, 1] if offset else [0] for offset in self.offsets))
        exact = replace(self, offsets=0 * self.offsets)
        corners = [replace(exact, error=self.offsets * own) for own in signs if any(own)]
        return [exact, *corners]

    def actual(self, values: Floats, interval: float) -> Floats:
        """The mean actual values in each interval of a protocol."""
        return self.bounds.project(self._unbounded(values, interval))

    def by_set_values(self, gradient: Floats, values: Floats, interval: float) -> Floats:
        """A gradient by the actual values as one by the set `values`."""
        unbounded = self._unbounded(values, interval)
        gradient = gradient * (
            abs(self.bounds.offsets(self.bounds.project(unbounded), unbounded)) < 1e-9
        )
        by_jump = self._remembered(gradient[::-1], interval)[::-1]
        by_jump[0] = 0
        return gradient + np.diff(by_jump, axis=0, append=0)

    def _unbounded(self, values: Floats, interval: float) -> Floats:
        jumps = np.diff(values, axis=0, prepend=values[:1])
        return values - self._remembered(jumps, interval) + self.error

    def _remembered(self, jumps: Floats, interval: float) -> Floats:
        """How much of all the jumps so far is still to be made, on average over each interval."""
        left = np.zeros(jumps.shape)
        for j in np.flatnonzero(self.response_times):
            rate = interval / self.response_times[j]
            # Each interval keeps exp(−rate) of what the one before had left.
            bands = np.outer([1, -np.exp(-rate)], np.ones(len(jumps)))
            left[:, j] = -np.expm1(-rate) / rate * solve_banded((1, 0), bands, jumps[:, j])
        return left
