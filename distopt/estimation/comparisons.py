"""Compares the yield of some runs with what a model had forecast for them."""

import math
from typing import NamedTuple

_STANDARD_ERRORS = 2.5


class Comparison(NamedTuple):
    """The mean yield that some `replicas` gave, and the mean that a model gave for them.

    Each counts as `effective_size` independent outcomes, which is over 1 for a box of clusters.
    `excess` is what weights add to the variance of an outcome, over that of a proportion.
    """

    observed: float = 0.0
    predicted: float = 0.0
    replicas: int = 0
    effective_size: float = 1.0
    excess: float = 0.0

    @property
    def outcomes(self) -> float:
        return self.replicas * self.effective_size

    @property
    def variance(self) -> float:
        share = ((self.observed + self.predicted) / 2 * self.outcomes + 0.5) / (self.outcomes + 1)
        return abs(share * (1 - share) + self.excess) / max(self.outcomes, 1)

    def contradicts(self, precision: float) -> bool:
        """Whether observed and predicted yield differ by more than both noise and `precision`."""
        noise = _STANDARD_ERRORS * math.sqrt(self.variance)
        return abs(self.observed - self.predicted) > max(noise, precision)
