"""A protocol: parameter values that are constant within equal intervals of time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.errors import InputError


@dataclass(frozen=True)
class Protocol:
    """Parameter values over time, which are constant within equal intervals.

    Attributes:
        names: The controlled parameters.
        interval: The length of each interval, in the system's unit of time.
        values: `values[n, j]` is parameter `names[j]` in the interval from `n * interval` on.
        fixed: The values of the parameters that are not controlled.

    Example:
        >>> distopt.Protocol(("T",), 0.5, [[2], [2], [1]]).duration
        1.5
    """

    names: tuple[str, ...]
    interval: float
    values: Floats
    fixed: dict[str, float] = field(default_factory=dict)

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

    def __repr__(self) -> str:
        count = len(self.values)
        return f"<Protocol of {', '.join(self.names)}: {count} intervals of {self.interval:g}>"

    @property
    def times(self) -> Floats:
        """When each interval starts."""
        return np.arange(len(self.values)) * self.interval

    @property
    def duration(self) -> float:
        return len(self.values) * self.interval

    def holds(self) -> Iterator[tuple[float, dict[str, float]]]:
        """Each stretch without a change, as its duration and all parameters, the fixed ones too.

        Example:
            >>> [*distopt.Protocol(("T",), 0.5, [[2], [2], [1]], {"pH": 7}).holds()]
            [(1.0, {'T': 2.0, 'pH': 7}), (0.5, {'T': 1.0, 'pH': 7})]
        """
        changes = np.flatnonzero(np.diff(self.values, axis=0).any(axis=1)) + 1
        for rows in np.split(self.values, changes):
            values = dict(zip(self.names, rows[0].tolist(), strict=True))
            yield tidy_time(len(rows) * self.interval), values | self.fixed
