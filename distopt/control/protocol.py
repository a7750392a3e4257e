"""A protocol: parameter values that are constant within equal intervals of time."""

from dataclasses import dataclass

import numpy as np

from distopt.arrays import Floats
from distopt.errors import InputError


@dataclass(frozen=True)
class Protocol:
    """Parameter values over time, which are constant within equal intervals.

    Attributes:
        names: The controlled parameters.
        interval: The length of each interval, in the system's unit of time.
        values: `values[n, j]` is parameter `names[j]` in the interval from `n * interval` on.

    Example:
        >>> distopt.Protocol(("T",), 0.5, [[2], [2], [1]]).duration
        1.5
    """

    names: tuple[str, ...]
    interval: float
    values: Floats

    def __post_init__(self) -> None:
        values = np.array(self.values, float)
        if values.ndim != 2 or values.shape[1] != len(self.names) or not len(values):
            raise InputError(
                f"A protocol needs one row per interval and a column for each of "
                f"{', '.join(self.names)}, but its values have shape {values.shape}."
            )
        if not np.isfinite(values).all() or not 0 < self.interval < np.inf:
            raise InputError("A protocol needs finite values and a positive interval.")
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "values", values)

    @property
    def times(self) -> Floats:
        """When each interval starts."""
        return np.arange(len(self.values)) * self.interval

    @property
    def duration(self) -> float:
        return len(self.values) * self.interval
