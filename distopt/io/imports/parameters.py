"""Parameters that change along a listed trajectory: from a protocol file, a GSD log or an array."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.errors import InputError
from distopt.io.dialect import fold
from distopt.io.imports.collection import Collection
from distopt.io.tables import Reader


@dataclass(frozen=True)
class Course:
    """One parameter of a protocol file. Each value holds until the next, and the last for good."""

    times: Floats
    values: Floats

    def at(self, times: Floats) -> Floats:
        return self.values[np.searchsorted(self.times, times, side="right") - 1]


def read_courses(path: Path, collection: Collection) -> dict[str, Course]:
    reader = Reader(path, ["time"])
    names = collection.parameters_among(reader.others, str(path))
    if not names:
        raise InputError(f"{path} is a protocol, but has only times. Add each parameter's column.")
    rows = np.vstack([np.transpose([*map(chunk.numbers, ["time", *names])]) for chunk in reader])
    times, *columns = rows[np.argsort(rows[:, 0], kind="stable")].T
    if times[0] != 0 or not np.diff(times).all():
        raise InputError(
            f"{path} is a protocol, so its times must begin at 0, the trajectory's first frame, "
            "and none may occur twice."
        )
    return {name: Course(times, values) for name, values in zip(names, columns, strict=True)}


def logged(
    logs: Sequence[Mapping[str, Any]], names: Sequence[str], path: Path
) -> dict[str, Floats]:
    """Those of the `names` that a GSD file logs, under that key or one that ends in `/name`."""
    found = {}
    for name in names:
        keys = [key for key in logs[0] if fold(name) in (fold(key), fold(key.rpartition("/")[2]))]
        if len(keys) > 1:
            raise InputError(
                f"{path} logs {' and '.join(map(repr, keys))}, so it is not clear which is {name}. "
                "Give the parameter in the list of files, or by a protocol file."
            )
        for key in keys:
            if any(np.size(log.get(key, ())) != 1 for log in logs):
                raise InputError(f"{path} must log one number as {key!r} in every frame.")
            found[name] = np.array([np.ravel(log[key])[0] for log in logs])
    return found


def by_frame(
    value: Any, name: str, frames: Integers, middles: Floats, total: int, source: str
) -> Floats:
    """A parameter after some `frames` out of a `total`, in intervals that have these `middles`."""
    if isinstance(value, Course):
        return value.at(middles)
    values = np.asarray(value if isinstance(value, numbers.Real | Sequence | np.ndarray) else "")
    if values.dtype.kind not in "biuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise InputError(
            f"{source} needs a finite number for each parameter, or one for each frame."
        )
    if values.ndim and len(values) not in (max(1, total - 1), total):
        raise InputError(
            f"{source} has {total:,} frames, but {len(values):,} values of {name}. Give one "
            "for each frame."
        )
    if values.ndim:
        return values.take(frames, mode="clip").astype(float)
    return np.full(len(frames), float(values))
