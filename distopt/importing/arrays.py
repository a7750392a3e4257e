"""Reads discrete trajectories from NumPy arrays and Python lists, in files or in memory."""

import re
import zipfile
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from distopt.arrays import Floats, Integers
from distopt.config.text import open_text
from distopt.data.frames import Frames
from distopt.data.plans import Provenance
from distopt.errors import InputError
from distopt.importing.labels import parse_label
from distopt.importing.reading import Labels, Reading, checked_features
from distopt.importing.schedules import schedule
from distopt.io.dialect import fold, is_comment
from distopt.markov.clusters import Clusters
from distopt.markov.labels import UNASSIGNED
from distopt.markov.trajectories import Observed

_MOST_FIELDS = 8  # in a label, where a row of numbers could also be a trajectory
_TELLING = 20  # frames
_MAX_TEXT_BYTES = 2e9


def read_arrays(
    point: Mapping[str, Any], data: Any, file: Provenance, reading: Reading, features: Any = None
) -> Frames:
    """Reads discrete trajectories from arrays or lists, or from a file of them.

    `point` has a number for each parameter, or values that change from frame to frame.
    `features` has an array (frames, features) for each trajectory, or is just one.
    """
    source = file.path or file.name
    frame_time = reading.time_between_frames(source)
    labels = Labels(source)
    codes = []
    lengths = []
    for array in _arrays(_load(data) if isinstance(data, Path) else data, reading, source):
        reading.make_room(array.shape[0] * array.shape[1], source)
        block = _encode(array, labels, source)
        unpadded = _unpadded(array, block, source)
        reading.tally["Masked frames or NaN that pad a trajectory"] += int(
            block.size - unpadded.sum()
        )
        codes.append(block[np.arange(block.shape[1]) < unpadded[:, None]])
        lengths += unpadded[unpadded > 0].tolist()
    if not lengths:
        raise InputError(f"{source} holds no frames.")
    times = frame_time * np.arange(max(lengths))
    values, points = schedule(point, times, reading, source)
    names = np.zeros(len(lengths), int)
    return Frames(
        *(file, "array", tuple(reading.names), labels.in_order(), values),
        *(names, np.array(lengths), names),
        times=np.concatenate([times[:length] for length in lengths]),
        codes=np.concatenate(codes),
        points=np.concatenate([points[:length] for length in lengths]),
        features=None if features is None else _joined_features(features, lengths, source),
    )


def _joined_features(given: Any, lengths: list[int], source: str) -> Floats:
    """The features of all frames, without those that pad a trajectory."""
    by_trajectory = [given] if np.ndim(given[0]) < 2 else list(given)
    rows = [
        row for own, length in zip(by_trajectory, lengths, strict=False) for row in own[:length]
    ]
    return checked_features(
        rows if len(by_trajectory) == len(lengths) else [], sum(lengths), source
    )


def _unpadded(array: np.ndarray, codes: Integers, source: str) -> Integers:
    """Each trajectory's length without its padding, which is masked frames or NaN at its end."""
    if not (codes[:, -1:] == UNASSIGNED).any():
        return np.full(len(codes), codes.shape[1])
    is_nan = np.ma.filled(
        np.frompyfunc(str, 1, 1)(array) == "nan" if array.dtype == object else array != array, True
    )
    padding = is_nan.reshape(*codes.shape, -1).any(axis=2)
    padding = np.logical_and.accumulate(padding[:, ::-1], axis=1)[:, ::-1]
    missing = (codes == UNASSIGNED) & ~padding
    returns = (missing[:, :-1] & (codes[:, 1:] != UNASSIGNED)).any()
    if (
        array.dtype.kind in "if"
        and missing[:, -2:].all(axis=1).any()
        and len(codes) > 1
        and not returns
    ):
        raise InputError(
            f"{source} has rows that end in negative numbers, which occur nowhere else. If those "
            "are padding, mask them or make them NaN. If they stand for what has no state and "
            "never gets one again, give that a state of its own."
        )
    return (~padding).sum(axis=1)


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        is_numpy = file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04"))
    if not is_numpy and path.suffix.lower() not in (".npy", ".npz"):
        return _load_text(path)
    try:
        loaded = np.load(path, mmap_mode="r")
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is cut short, or holds pickled objects, which could run any code. Save "
            "trajectories of different lengths with numpy.savez(path, *trajectories)."
        ) from None


def _load_text(path: Path) -> Any:
    """Reads labels from a text file: a frame per line, or a trajectory if the lines are long."""
    with open_text(path, _MAX_TEXT_BYTES) as file:
        lines = [
            line.strip().strip('"') or "?" for line in file if line.strip() and not is_comment(line)
        ]
    cells = {
        line: [*map(parse_label, re.split(r"[\s,;]+", line.strip("()[],")))] for line in set(lines)
    }
    names = [line for line, fields in cells.items() if any(isinstance(x, str) for x in fields)]
    first = lines[0] if len(lines) > 1 and lines.count(lines[0]) == 1 else ""
    if first in names and (len(names) == 1 or fold(first).removesuffix("s") in ("state", "label")):
        names.remove(lines.pop(0))  # a column's heading
    if names:
        return np.array(lines)
    if len(lines) == 1 or any(len(cells[line]) > _MOST_FIELDS for line in set(lines)):
        return [np.fromiter(map(_single, cells[line]), object) for line in lines]
    labels = {line: parse_label(f"[{line.strip('()[]').replace(';', ',')}]") for line in set(lines)}
    rows = [labels[line] for line in lines]
    if len(widths := {len(row) for row in rows if row}) == 1 and widths != {1}:
        _check_for_times(np.array([row for row in rows if row]), str(path))
    return np.fromiter(map(_single, rows), object)


def _single(label: Any) -> Any:
    """Unwraps a label of one field to a plain number, and turns a missing one into NaN.

    Such a number is unassigned if it is negative or NaN.
    """
    label = np.nan if label is None else label
    return label[0] if isinstance(label, tuple) and len(label) == 1 else label


def _check_for_times(fields: np.ndarray, source: str) -> None:
    """Raises if a column of `fields` rises in every frame, and so holds times and not states."""
    is_numeric = fields.dtype.kind in "iuf"
    if is_numeric and len(fields) >= _TELLING and (fields[1:] > fields[:-1]).all(axis=0).any():
        raise InputError(
            f"{source} has numbers that rise in every frame, as times or row numbers do. Save the "
            "states alone, or as a table with the columns trajectory, time and state."
        )


def _arrays(data: Any, reading: Reading, source: str) -> Iterator[np.ndarray]:
    """Yields the trajectories in any container as arrays of shape (trajectories, frames).

    Labels with several fields may add a third axis.
    """
    if isinstance(data, Mapping):
        for key, array in data.items():
            if isinstance(array, np.ndarray) and array.ndim == 1:
                _check_for_times(array, f"{source} ({key})")
            yield from _arrays(array, reading, f"{source} ({key})")
    elif isinstance(data, Iterator | deque):
        yield from _arrays(list(data), reading, source)
    elif not isinstance(data, list | tuple) and (array := np.asanyarray(data)).dtype != object:
        yield _shaped(array, reading, source)
    elif not isinstance(data, list | tuple) and not array.ndim:
        raise InputError(f"{source} is a {type(data).__name__}. Give an array or a list.")
    elif _is_trajectory(items := list(data), isinstance(data, np.ndarray), reading, source):
        yield np.fromiter(items, object)[None]
    else:
        for trajectory in items:
            if isinstance(trajectory, list | tuple) or np.asanyarray(trajectory).dtype == object:
                yield np.fromiter(trajectory, object)[None]
            else:
                trajectory = np.asanyarray(trajectory)
                is_column = trajectory.ndim == 2 and trajectory.shape[1] == 1
                yield _shaped(
                    trajectory[None, :, 0] if is_column else trajectory[None], None, source
                )


def _is_trajectory(items: list[Any], boxed: bool, reading: Reading, source: str) -> bool:
    """Whether `items` are the labels of one trajectory, and not several trajectories.

    Tuples could be either. `boxed` says that they came in a NumPy array of objects, which makes
    them labels.
    """
    if not items or any(isinstance(item, str) or not hasattr(item, "__len__") for item in items):
        return True
    if not all(isinstance(item, tuple) and np.isscalar(item[0]) for item in items if len(item)):
        return False
    if boxed or (longest := max(map(len, items))) > _MOST_FIELDS:
        return boxed
    if are_labels := len(items) > 4 * longest:
        meaning = f"one trajectory of {len(items):,} tuples. If each is a trajectory, use lists"
    else:
        meaning = f"{len(items):,} trajectories. If each tuple is a frame, put their list in a list"
    reading.notes.append(f"{source} was read as {meaning}.")
    return are_labels


def _shaped(array: np.ndarray, reading: Reading | None, source: str) -> np.ndarray:
    """Validates an array of labels, and shapes it as (trajectories, frames[, fields]).

    If the shape is ambiguous, a note is added to the `reading`.
    """
    if array.dtype.names and array.ndim:
        array = structured_to_unstructured(np.atleast_2d(array))
        _check_for_times(array[0], source)
        return _shaped(array, None, source)
    if array.dtype.kind not in {1: "biufUS", 2: "biufUS", 3: "biuf"}.get(array.ndim, ""):
        raise InputError(
            f"{source} has the shape {array.shape} and the type {array.dtype}. It must hold "
            "integers or names with the shape (frames) or (trajectories, frames), or integers with "
            "the shape (trajectories, frames, fields)."
        )
    if array.ndim == 1 or array.shape[1:] == (1,):
        return array.reshape(1, -1)
    rows, columns = array.shape[:2]
    if reading and array.ndim == 2 and columns <= _MOST_FIELDS and rows > 4 * columns:
        reading.notes.append(
            f"{source} has an ambiguous shape, and was read as {rows:,} trajectories of {columns} "
            "frames. If it is one trajectory of tuples, give it a first axis, as array[None] does."
        )
    return array


def _encode(array: np.ndarray, labels: Labels, source: str) -> Integers:
    if array.dtype == object:
        codes = [labels[_label(item, source)] for item in array.flat]
        return np.array(codes, np.int32).reshape(array.shape)
    flat = array.reshape(-1, *array.shape[2:])
    shown = ~np.ma.getmaskarray(flat).any(axis=tuple(range(1, flat.ndim)))
    distinct, inverse = np.unique(
        np.ma.getdata(flat)[shown], axis=0 if flat.ndim > 1 else None, return_inverse=True
    )
    codes = [labels[_label(value, source)] for value in distinct.tolist()]
    frames = np.full(len(flat), UNASSIGNED, np.int32)
    frames[shown] = np.array(codes, np.int32)[inverse.ravel()]
    return frames.reshape(array.shape[:2])


def _label(value: Any, source: str) -> Observed:
    """Converts an array's element to a label, or to None if the frame is unassigned.

    A single negative number is unassigned, as in deeptime.
    """
    if value is None or isinstance(value, Clusters):
        return value
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    is_single = not isinstance(value, list | tuple)
    if is_single and not isinstance(value, int | float):  # text, or pandas's missing value
        label = parse_label(value.decode(errors="replace") if type(value) is bytes else str(value))
        if isinstance(value, str | bytes) or not isinstance(label, str):
            return label
    fields = [value] if is_single else value
    if all(isinstance(field, int | float | np.number | np.bool_) for field in fields):
        if any(field != field for field in fields) or (is_single and value < 0):
            return None
        if all(field % 1 == 0 for field in fields):
            return tuple(map(int, fields))
    raise InputError(
        f"{source} holds {str(value)[:80]}. A label is a name, a whole number or a tuple of those."
    )
