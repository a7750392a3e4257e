"""Discrete trajectories in NumPy's containers and Python's, in files or in memory."""

import re
import zipfile
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from distopt.arrays import Integers
from distopt.config.text import open_text
from distopt.errors import InputError
from distopt.io.dialect import fold, is_comment
from distopt.io.imports.collection import Collection
from distopt.io.imports.states import parse_label
from distopt.markov.clusters import Clusters
from distopt.markov.counts import Observed
from distopt.markov.labels import UNASSIGNED

_MOST_FIELDS = 8  # in a label, where a row of numbers could also be a trajectory
_TELLING = 20  # frames
_MAX_TEXT_BYTES = 2e9


def read_arrays(data: Any, collection: Collection, source: str) -> list[Integers]:
    """The codes of all trajectories in `data`, in blocks of the shape (trajectories, frames)."""
    content = _load(Path(data)) if isinstance(data, str | Path) else data
    blocks = [_encode(array, collection, source) for array in _arrays(content, collection, source)]
    if not any(block.size for block in blocks):
        raise InputError(f"{source} holds no frames.")
    return [block for block in blocks if block.size]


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
    """A frame on each line, or a trajectory on each if the lines are long."""
    with open_text(path, _MAX_TEXT_BYTES) as file:
        lines = [
            line.strip().strip('"') or "?" for line in file if line.strip() and not is_comment(line)
        ]
    cells = {
        line: [*map(parse_label, re.split(r"[\s,;]+", line.strip("()[],")))] for line in set(lines)
    }
    names = [line for line, own in cells.items() if any(isinstance(x, str) for x in own)]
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
    """As a plain number, which is unassigned if it is negative."""
    return label[0] if isinstance(label, tuple) and len(label) == 1 else label


def _check_for_times(fields: np.ndarray, source: str) -> None:
    """`fields` has a row for each frame."""
    is_numeric = fields.dtype.kind in "iuf"
    if is_numeric and len(fields) >= _TELLING and (fields[1:] > fields[:-1]).all(axis=0).any():
        raise InputError(
            f"{source} has numbers that rise in every frame, as times or row numbers do. Save the "
            "states alone, or as a table with the columns trajectory, time and state."
        )


def _arrays(data: Any, collection: Collection, source: str) -> Iterator[np.ndarray]:
    """Each has the shape (trajectories, frames), or (trajectories, frames, fields)."""
    if isinstance(data, Mapping):
        for key, array in data.items():
            if isinstance(array, np.ndarray) and array.ndim == 1:
                _check_for_times(array, f"{source} ({key})")
            yield from _arrays(array, collection, f"{source} ({key})")
    elif isinstance(data, Iterator | deque):
        yield from _arrays(list(data), collection, source)
    elif not isinstance(data, list | tuple) and (array := np.asanyarray(data)).dtype != object:
        yield _shaped(array, collection, source)
    elif not isinstance(data, list | tuple) and not array.ndim:
        raise InputError(f"{source} is a {type(data).__name__}. Give an array or a list.")
    elif _is_trajectory(items := list(data), isinstance(data, np.ndarray), collection, source):
        yield np.fromiter(items, object)[None]
    else:
        for each in items:
            if isinstance(each, list | tuple) or np.asanyarray(each).dtype == object:
                yield np.fromiter(each, object)[None]
            else:
                each = np.asanyarray(each)
                is_column = each.ndim == 2 and each.shape[1] == 1
                yield _shaped(each[None, :, 0] if is_column else each[None], None, source)


def _is_trajectory(items: list[Any], boxed: bool, collection: Collection, source: str) -> bool:
    """Whether these are the labels of frames. Tuples could be those, or trajectories.

    Within an array of objects they are `boxed`, and so labels.
    """
    if not items or any(isinstance(each, str) or not hasattr(each, "__len__") for each in items):
        return True
    if not all(isinstance(each, tuple) and np.isscalar(each[0]) for each in items if len(each)):
        return False
    if boxed or (longest := max(map(len, items))) > _MOST_FIELDS:
        return boxed
    if are_labels := len(items) > 4 * longest:
        reading = f"one trajectory of {len(items):,} tuples. If each is a trajectory, use lists"
    else:
        reading = f"{len(items):,} trajectories. If each tuple is a frame, put their list in a list"
    collection.notes.append(f"{source} was read as {reading}.")
    return are_labels


def _shaped(array: np.ndarray, collection: Collection | None, source: str) -> np.ndarray:
    """The `collection` is told of a shape that is ambiguous."""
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
    if collection and array.ndim == 2 and columns <= _MOST_FIELDS and rows > 4 * columns:
        collection.notes.append(
            f"{source} has an ambiguous shape, and was read as {rows:,} trajectories of {columns} "
            "frames. If it is one trajectory of tuples, give it a first axis, as array[None] does."
        )
    return array


def _encode(array: np.ndarray, collection: Collection, source: str) -> Integers:
    collection.check_room(array.shape[0] * array.shape[1], source)
    if array.dtype == object:
        codes = [collection.label_code(_label(each, source), source) for each in array.flat]
        return np.array(codes, np.int32).reshape(array.shape)
    flat = array.reshape(-1, *array.shape[2:])
    shown = ~np.ma.getmaskarray(flat).any(axis=tuple(range(1, flat.ndim)))
    distinct, inverse = np.unique(
        np.ma.getdata(flat)[shown], axis=0 if flat.ndim > 1 else None, return_inverse=True
    )
    codes = [collection.label_code(_label(value, source), source) for value in distinct.tolist()]
    frames = np.full(len(flat), UNASSIGNED, np.int32)
    frames[shown] = np.array(codes, np.int32)[inverse.ravel()]
    return frames.reshape(array.shape[:2])


def _label(value: Any, source: str) -> Observed:
    """A single negative number is unassigned, as in deeptime."""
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
