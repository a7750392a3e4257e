"""The populations at the start of assembly, where those depend on the design parameters."""

from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.interpolation.domain import Domain

_WIDTHS = (0.05, 0.1, 0.2, 0.4, 1.6)  # of the kernel, in scaled units
_CLEARLY_BETTER = 0.8  # times the squared error of the mean over all runs
_STEP = 1e-6  # in scaled units, for the gradient


@dataclass(frozen=True)
class DesignedStart:
    """A local linear regression of the first frames' populations on the `design` parameters.

    Row k of `populations` is the mean of so many `runs[k]` that began at `points[k]`, which holds
    the design parameters in the scaled units of the `bounds`. The kernel has this `width`.
    """

    bounds: Domain
    design: Flags
    points: Floats
    populations: Floats
    runs: Floats
    width: float

    @classmethod
    def of(
        cls, bounds: Domain, design: Flags, points: Floats, amounts: Floats
    ) -> "DesignedStart | None":
        """Fits the summed first frames (`amounts`) of the batches that began at these `points`.

        Leaving out one design at a time chooses the width. None if the start does not depend on it.
        """
        seen = amounts.any(axis=1)
        scaled = bounds.to_unit(points[seen])[:, design].round(3)
        distinct, which = np.unique(scaled, axis=0, return_inverse=True)
        if len(distinct) < 3:
            return None
        sums = np.zeros((len(distinct), amounts.shape[1]))
        np.add.at(sums, which, amounts[seen])
        runs = sums.sum(axis=1)
        first = cls(bounds, design, distinct, sums / runs[:, None], runs, _WIDTHS[0])
        best = min((replace(first, width=width) for width in _WIDTHS), key=cls._error)
        others = (sums.sum(axis=0) - sums) / (runs.sum() - runs)[:, None]
        pooled = runs @ ((others - first.populations) ** 2).sum(axis=1)
        return best if best._error() < _CLEARLY_BETTER * pooled - 1e-12 else None

    def at(self, point: Floats) -> Floats:
        """The start of a protocol whose first parameters are this `point`."""
        return self._fitted(self.bounds.to_unit(point[None])[0, self.design], self.runs)

    def gradient(self, point: Floats, values: Floats) -> Floats:
        """The gradient of `at(point) @ values`."""
        steps = _STEP * self.bounds.scale * self.bounds.slopes(point)
        changes = [self.at(point + step) - self.at(point - step) for step in np.diag(steps)]
        return np.array(changes) @ values / (2 * steps)

    def _fitted(self, place: Floats, runs: Floats) -> Floats:
        offsets = (self.points - place) / self.width
        weights = runs / (1 + (offsets**2).sum(axis=1)) ** 4  # it reaches far beyond all data too
        terms = np.column_stack([np.ones(len(offsets)), offsets])
        weighted = terms.T * weights / weights.sum()
        ridge = np.diag([0, *[1e-6] * len(place)])
        start = (np.linalg.solve(weighted @ terms + ridge, weighted)[0] @ self.populations).clip(0)
        return start / start.sum()

    def _error(self) -> float:
        without = self.runs * (1 - np.eye(len(self.runs)))
        fitted = np.array([*map(self._fitted, self.points, without)])
        return float(self.runs @ ((fitted - self.populations) ** 2).sum(axis=1))
