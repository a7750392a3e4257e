"""Sorts frames that come in any order by their trajectories and times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.data.frames import Frames
from distopt.data.plans import Provenance
from distopt.errors import InputError
from distopt.importing.reading import Labels, Reading

_COLUMNS = "names", "times", "codes", "points", "lines"


@dataclass
class Rows:
    """A file's frames in any order, as arrays with an element for each frame.

    `names` identifies each frame's trajectory, `codes` its label and `points` its parameter values.
    `lines` gives its line, or other `unit`, in the file.
    """

    source: Provenance
    names: Integers
    times: Floats
    codes: Integers
    points: Integers
    lines: Integers
    unit: str = "line"
    features: Floats | None = None

    def keep(self, which: Integers | Flags) -> None:
        for name in _COLUMNS:  # one at a time, to save memory
            setattr(self, name, getattr(self, name)[which])
        self.features = None if self.features is None else self.features[which]

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.source.path}, {self.unit} {self.lines[row]}: {cause}")

    def as_frames(self, kind: Any, labels: Labels, values: Floats, reading: Reading) -> Frames:
        """Sorts the rows into trajectories, drops repeats, and returns them as `Frames`.

        `values` has a row for each point, and a column for each of the reading's parameters.
        """
        self.points = _as_typed(values)[self.points]
        firsts = np.flatnonzero(np.append(True, ~self._sort(reading)))
        lengths = np.diff(firsts, append=len(self.times))
        catalogues = tuple(reading.names), labels.in_order(), values
        trajectories = self.names[firsts], lengths, self.lines[firsts]
        return Frames(
            self.source,
            kind,
            *catalogues,
            *trajectories,
            self.times,
            self.codes,
            self.points,
            self.features,
        )

    def _sort(self, reading: Reading) -> Flags:
        """Sorts the rows by trajectory and time, and drops repeated frames.

        Returns whether each row but the last is followed by one of the same trajectory.
        """
        goes_on = self.names[1:] == self.names[:-1]
        names = self.names[np.append(True, ~goes_on)]
        is_scattered = len(np.unique(names)) < len(names)
        if is_scattered or (goes_on & (self.times[1:] < self.times[:-1])).any():
            self.keep(np.lexsort((self.times, self.names)))
            goes_on = self.names[1:] == self.names[:-1]
        twice = goes_on & (self.times[1:] == self.times[:-1])
        # One time at two points marks a change of the parameters. At a trajectory's first time, or
        # at two times running, it can only mean that trajectories are numbered anew at each node.
        shared = twice & (self.points[1:] != self.points[:-1])
        if (shared & np.append(True, ~goes_on[:-1])).any() or (shared[2:] & shared[:-2]).any():
            self.keep(np.lexsort((self.points, self.names)))
            goes_on = (self.names[1:] == self.names[:-1]) & (self.points[1:] == self.points[:-1])
            twice = goes_on & (self.times[1:] == self.times[:-1])
        else:
            twice &= ~shared
        if (conflicts := twice & (self.codes[1:] != self.codes[:-1])).any():
            row = conflicts.argmax()
            raise self.fault(
                row + 1,
                f"this trajectory has the time {self.times[row]:.12g} in {self.unit} "
                f"{self.lines[row]} too, with another state. If two runs share a name or a file, "
                "part them. If the times are rounded, write more digits.",
            )
        if twice.any():
            reading.tally["Repeated frames, counted once"] += int(twice.sum())
            self.keep(np.append(True, ~twice))
        return goes_on[~twice]


def _as_typed(values: Floats) -> Integers:
    """Merges the rows of parameter `values` that are equal in single precision.

    Returns for each row the index of the one that stands for it: the first with the fewest digits,
    as a user would have typed it.
    """
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32) + 0.0
    order = np.argsort((singles == values).sum(axis=1), kind="stable")
    _, firsts, which = np.unique(singles[order], axis=0, return_index=True, return_inverse=True)
    return order[firsts][which][np.argsort(order)].astype(np.int32)
