"""The parameters of a listed trajectory: numbers, a value for each frame, or a protocol file."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.errors import InputError
from distopt.importing.reading import Reading
from distopt.io.protocols import protocol_rows, values_at
from distopt.io.tables import Reader, read_columns


@dataclass(frozen=True)
class Course:
    """One parameter's values over time, from a protocol file.

    Time 0 is a trajectory's first frame.
    """

    path: Path
    times: Floats
    values: Floats

    def __repr__(self) -> str:
        return f"{self.values.tolist()} from the times {self.times.tolist()}"

    def after(self, times: Floats, reading: Reading) -> Floats:
        """The parameter's value from each of the frames' `times`, which begin at 0, to the next."""
        step = times[-1] / max(len(times) - 1, 1)
        middles = np.append((times[1:] + times[:-1]) / 2, times[-1] + step / 2)
        applied = np.searchsorted(self.times, middles[:-1], side="right") - 1
        changes = np.flatnonzero(np.diff(self.values)) + 1
        if step and not reading.linear and len(skipped := np.setdiff1d(changes, applied)):
            row = skipped[0]
            what = f"{self.path} has a row at the time {self.times[row]:g} that no frame follows."
            is_far = abs(self.values[row] - self.values[row - 1]) > np.ptp(self.values) / 4
            if is_far and row == len(self.times) - 1 and self.times[row] <= times[-1] + 1.5 * step:
                raise InputError(
                    f"{what} If it is the end of a ramp, give --linear. If each row holds until "
                    "the next, remove it."
                )
            reading.notes.append(f"{what} If the rows are joined by lines, give --linear.")
        return values_at(middles, self.times, self.values, reading.linear)


def read_courses(path: Path, reading: Reading) -> dict[str, Course]:
    reader = Reader(path, ["time"])
    names = reading.parameters_among(reader.others, path)
    if not names:
        raise InputError(f"{path} is a protocol, but has only times. Add each parameter's column.")
    columns = protocol_rows(read_columns(reader, ["time", *names]), reading.linear)
    return {name: Course(path, columns["time"], columns[name]) for name in names}


def schedule(
    point: Mapping[str, Any], times: Floats, reading: Reading, source: object
) -> tuple[Floats, Integers]:
    """The distinct rows of parameter values in a trajectory, and which holds after each frame.

    `point` gives each parameter as a number, a value for each frame, or a `Course`. A constant is a
    schedule of one row.
    """
    columns = []
    for name, key in reading.columns(point, source).items():
        value = point[key] if key else reading.defaults[name]
        if isinstance(value, Course):
            distinct, which = np.unique(times - times.min(), return_inverse=True)
            value = value.after(distinct, reading)[which]
        array = np.asarray(value if isinstance(value, numbers.Real | Sequence | np.ndarray) else "")
        if array.dtype.kind not in "biuf" or array.ndim > 1 or not np.isfinite(array).all():
            raise InputError(
                f"{source} needs a finite number for each parameter, or one for each frame."
            )
        if array.ndim and len(array) not in (max(1, len(times) - 1), len(times)):
            raise InputError(
                f"{source} has {len(times):,} frames, but {len(array):,} values of {name}. Give "
                "one for each frame."
            )
        columns.append(array.take(range(len(times)), mode="clip") if array.ndim else array)
    rows = np.column_stack(np.broadcast_arrays(*columns)).astype(float) + 0.0
    values, which = np.unique(rows, axis=0, return_inverse=True)
    return values, np.broadcast_to(which.astype(np.int32), len(times))
