"""Arrays and GSD files, each listed with its parameter values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Integers, whole_steps
from distopt.errors import InputError
from distopt.io.dialect import fold
from distopt.io.imports.collection import Collection, Pieces
from distopt.io.imports.frame_tables import parse_label
from distopt.io.imports.parameters import by_frame, logged, read_courses
from distopt.io.tables import Chunk, Reader
from distopt.markov.clusters import Clusters
from distopt.markov.counts import Observed
from distopt.markov.labels import Label, as_label
from distopt.systems.hoomd import gsd_frames

_FEW_FRAMES = 8

#: Gives the label of each frame of a GSD file.
Labeller = Callable[[Path], list[Observed]]


def read_list(reader: Reader, ignore: Sequence[str]) -> Iterator[tuple[dict[str, Any], Path]]:
    """The rows of a table with the column `file`, and perhaps `protocol`."""
    names = [name for name in reader.others if fold(name) not in map(fold, ignore)]
    courses = cache(partial(read_courses, ignore=ignore))
    for chunk in reader:
        values, protocols = list(map(chunk.numbers, names)), [None] * len(chunk.lines)
        listed = "protocol" in reader.places and "protocol" not in names
        pairs = zip(
            _paths(chunk, "file"), _paths(chunk, "protocol") if listed else protocols, strict=True
        )
        for row, (file, protocol) in enumerate(pairs):
            point = {name: float(v[row]) for name, v in zip(names, values, strict=True)}
            changing = courses(protocol) if protocol else {}
            for name in (name for name in changing if fold(name) in map(fold, names)):
                raise InputError(f"{reader.path} and {protocol} both give {name}. Remove one.")
            yield point | changing, file


def _paths(chunk: Chunk, column: str) -> Iterator[Path]:
    """They start at the table's own folder."""
    (files, which), table = chunk.texts(column), chunk.reader.path
    for file, line in zip(map(files.__getitem__, which), chunk.lines, strict=True):
        if not file:
            raise InputError(f"{table}, line {line}: the {column} is missing. Name one.")
        spellings = [table.parent / each for each in (file, file.replace("\\", "/"))]
        if not (found := [path for path in spellings if path.is_file()]):
            raise InputError(f"{table}, line {line}: {spellings[0]} is not a file.")
        yield found[0]


def read_listed(
    point: Mapping[str, Any],
    data: Any,
    collection: Collection,
    frame_time: float | None,
    labeller: Labeller | None,
) -> None:
    """`data` is a `.npy` or `.gsd` file, an array, or a list of arrays of any lengths.

    The `point` has a number for each parameter, or values that change from frame to frame.
    """
    is_file = isinstance(data, str | Path)
    numbers_only = {name: value for name, value in point.items() if np.isscalar(value)}
    source = str(data) if is_file else f"The array at {numbers_only or ', '.join(point)}"
    if frame_time is None or not 0 < frame_time < math.inf:
        raise InputError(f"{source} has no times. Give the time between frames, with --frame-time.")
    per_lag = whole_steps(collection.lag, frame_time, "The lag", "the frame time")
    blocks: list[Integers]
    if is_file and Path(data).suffix.lower() == ".gsd":
        labels = _read_gsd(Path(data), labeller, collection)
        blocks = [np.array([[collection.label_code(each, source) for each in labels]], np.int32)]
        given = {*map(fold, point), *map(fold, collection.defaults)}
        if lacking := [name for name in collection.names if fold(name) not in given]:
            logs = [frame.log for frame in gsd_frames(Path(data))]
            point = {**point, **logged(logs, lacking, Path(data))}
    else:
        blocks = [_encode(array, collection, source) for array in _arrays(data, source)]
    own = zip(collection.columns(list(point), source), collection.names, strict=True)
    values = {name: point[key] if key else collection.defaults[name] for key, name in own}
    constant, points, boxes = [], [], 0
    for block in blocks:
        collection.tally_unassigned(block)
        frames = max(1, block.shape[1] - 1)
        rows = np.column_stack(
            [by_frame(v, n, frames, frame_time, source) for n, v in values.items()]
        )
        if (rows == rows[0]).all():
            constant.append(block)
            points += [collection.point_code(rows[0].tolist(), source)] * len(block)
        else:
            collection.add_ramp(block, rows, True, per_lag, boxes + np.arange(len(block)))
            boxes += len(block)
    if constant:
        lengths = np.concatenate([np.full(*block.shape) for block in constant])
        pieces = Pieces(
            codes=np.concatenate([block.ravel() for block in constant]),
            begins=np.cumsum(lengths) - lengths,
            lengths=lengths,
            points=np.array(points),
            fresh=np.ones(len(lengths), bool),
            per_lag=np.full(len(lengths), per_lag),
            boxes=np.arange(len(lengths)),
        )
        collection.add(pieces)


def _read_gsd(path: Path, labeller: Labeller | None, collection: Collection) -> list[Observed]:
    steps = np.array([frame.configuration.step for frame in gsd_frames(path)], np.int64)
    if labeller is None:
        raise InputError(
            f"Only a system or a bond rule can label {path}. Name a config with one: --config."
        )
    gaps = np.diff(steps)
    for n in np.flatnonzero(gaps != gaps[:1])[:1]:
        raise InputError(
            f"{path} has frames {gaps[0]} steps apart, but goes from step {steps[n]} to "
            f"{steps[n + 1]} at frame {n + 1}. Was it appended to after a restart? Split it there."
        )
    if len(gaps):
        collection.check_period(int(gaps[0]), path)
    return labeller(path)


def _arrays(data: Any, source: str) -> list[np.ndarray]:
    """Each has the shape (trajectories, frames), or (trajectories, frames, fields)."""
    try:
        if isinstance(data, str | Path):
            data = np.lib.format.open_memmap(data, mode="r")
        if isinstance(data, list | tuple) and all(np.ndim(each) for each in data):
            arrays = [np.asarray(each)[None] for each in data]
        else:
            arrays = [np.atleast_2d(data)]
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"{source} is neither GSD nor a plain array of labels from numpy.save ({error})."
        ) from None
    kinds = {2: "biufU", 3: "biu"}
    others = [array for array in arrays if not _has_boxes(array)]
    if not arrays or any(not a.size or a.dtype.kind not in kinds.get(a.ndim, "") for a in others):
        raise InputError(
            f"{source} must hold integers or names with the shape (frames) or (trajectories, "
            "frames), or integers with the shape (trajectories, frames, fields)."
        )
    return arrays


def _has_boxes(array: np.ndarray) -> bool:
    kinds = set(map(type, array.flat)) if array.dtype == object and array.ndim == 2 else set()
    return kinds - {type(None)} == {Clusters}


def _encode(array: np.ndarray, collection: Collection, source: str) -> Integers:
    collection.check_room(array.shape[0] * array.shape[1], source)
    if _has_boxes(array):
        return np.array(
            [[collection.label_code(x, source) for x in box] for box in array], np.int32
        )
    flat = array.reshape(-1, *array.shape[2:])
    distinct, inverse = np.unique(flat, axis=0 if flat.ndim > 1 else None, return_inverse=True)
    codes = [collection.label_code(_label(value, source), source) for value in distinct.tolist()]
    if array.ndim == 2 and array.shape[1] <= _FEW_FRAMES and len(array) > 4 * array.shape[1]:
        collection.notes.append(
            f"{source} was read as {len(array):,} trajectories of {array.shape[1]} frames. If it "
            "is one trajectory of tuples, give it a first axis, as array[None] does."
        )
    return np.array(codes, np.int32)[inverse].reshape(array.shape[:2])


def _label(value: Any, source: str) -> Label | None:
    """A negative number is unassigned, as in deeptime."""
    if isinstance(value, str):
        return parse_label(value)
    if isinstance(value, list):
        return as_label(value)
    if not value >= 0:
        return None
    if value % 1 != 0:
        raise InputError(f"{source} holds {value:g}. A label is a whole number or a name.")
    return (int(value),)
