"""Arrays and GSD files, each listed with its parameter values."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers, whole_steps
from distopt.errors import InputError
from distopt.io.dialect import fold
from distopt.io.imports.arrays import read_arrays
from distopt.io.imports.clocks import Rows, cut, sort_rows, usual_step
from distopt.io.imports.collection import Collection, Pieces
from distopt.io.imports.parameters import by_frame, logged, read_courses
from distopt.io.tables import Chunk, Reader
from distopt.markov.clusters import Clusters
from distopt.markov.counts import Observed
from distopt.systems.hoomd import gsd_frames

#: Gives the label of each frame of a GSD file.
Labeller = Callable[[Path], list[Observed]]


def read_list(reader: Reader, collection: Collection) -> Iterator[tuple[dict[str, Any], Path]]:
    """The rows of a table with the column `file`, and perhaps `protocol`."""
    names = collection.parameters_among(reader.others, str(reader.path))
    courses = cache(partial(read_courses, collection=collection))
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


class _Block(NamedTuple):
    """Trajectories with the shape (replicas, frames), out of a source with `total` frames.

    Their frames have these `numbers` and `times` in it. Unless `fresh`, they follow a gap.
    """

    codes: Integers
    numbers: Integers
    times: Floats
    total: int
    fresh: bool = True


def read_listed(
    point: Mapping[str, Any],
    data: Any,
    collection: Collection,
    frame_time: float | None,
    labeller: Labeller | None,
) -> None:
    """`data` is a GSD file, or trajectories as `read_arrays` takes them.

    The `point` has a number for each parameter, or values that change from frame to frame.
    """
    is_file = isinstance(data, str | Path)
    numbers_only = {name: value for name, value in point.items() if np.isscalar(value)}
    source = str(data) if is_file else f"The array at {numbers_only or ', '.join(point)}"
    if frame_time is None or not 0 < frame_time < math.inf:
        raise InputError(f"{source} has no times. Give the time between frames, with --frame-time.")
    per_lag = whole_steps(collection.lag, frame_time, "The lag", "the frame time")
    if is_file and Path(data).suffix.lower() == ".gsd":
        blocks = _read_gsd(Path(data), labeller, frame_time, collection)
        given = {*map(fold, point), *map(fold, collection.defaults)}
        if lacking := [name for name in collection.names if fold(name) not in given]:
            logs = [frame.log for frame in gsd_frames(Path(data))]
            point = {**point, **logged(logs, lacking, Path(data))}
    else:
        blocks = [
            _Block(codes, numbers := np.arange(codes.shape[1]), frame_time * numbers, len(numbers))
            for codes in read_arrays(data, collection, source)
        ]
    names = collection.parameters_among(point, source)
    own = zip(collection.columns(names, source), collection.names, strict=True)
    values = {name: point[key] if key else collection.defaults[name] for key, name in own}
    constant, points, boxes = [], [], 0
    for block in blocks:
        collection.tally_unassigned(block.codes)
        during = slice(max(1, len(block.numbers) - 1))
        frames = block.numbers[during], block.times[during] + frame_time / 2, block.total
        rows = np.column_stack([by_frame(v, name, *frames, source) for name, v in values.items()])
        if (rows == rows[0]).all():
            constant.append(block)
            points += [collection.point_code(rows[0].tolist(), source)] * len(block.codes)
        else:
            boxes += len(block.codes) * block.fresh
            own_boxes = max(boxes - len(block.codes), 0) + np.arange(len(block.codes))
            collection.add_ramp(block.codes, rows, block.fresh, per_lag, own_boxes)
    if constant:
        lengths = np.concatenate([np.full(*block.codes.shape) for block in constant])
        fresh = np.concatenate([np.full(len(block.codes), block.fresh) for block in constant])
        pieces = Pieces(
            codes=np.concatenate([block.codes.ravel() for block in constant]),
            begins=np.cumsum(lengths) - lengths,
            lengths=lengths,
            points=np.array(points),
            fresh=fresh,
            per_lag=np.full(len(lengths), per_lag),
            boxes=(np.cumsum(fresh) - 1).clip(0),
        )
        collection.add(pieces)


def _read_gsd(
    path: Path, labeller: Labeller | None, frame_time: float, collection: Collection
) -> list[_Block]:
    """Its steps are a clock like a table's times. A file without steps is evenly spaced."""
    steps = np.array([frame.configuration.step for frame in gsd_frames(path)], float)
    if labeller is None:
        raise InputError(
            f"Only a system or a bond rule can label {path}. Name a config with one: --config."
        )
    numbers = np.arange(len(steps))
    period = round(usual_step(np.unique(steps))[0]) if np.ptp(steps) else 0
    if len(steps) > 1:
        collection.check_period(period, path)
    times = frame_time * ((steps - steps.min()) / period if period else numbers)
    labels = labeller(path)
    _, firsts, which = np.unique(times, return_index=True, return_inverse=True)
    for n, first in enumerate(firsts[which]):
        if n != first and _same_box(labels[first], labels[n]):
            labels[n] = labels[first]
    codes = np.array([collection.label_code(each, str(path)) for each in labels], np.int32)
    rows = Rows(path, 0 * numbers, times, codes, 0 * numbers, numbers, "frame")
    goes_on = sort_rows(rows, collection)
    pieces, _ = cut(rows, goes_on, goes_on, collection)
    parts = map(slice, pieces.begins, pieces.begins + pieces.lengths)
    return [
        _Block(rows.codes[None, part], rows.lines[part], rows.times[part], len(steps), not n)
        for n, part in enumerate(parts)
    ]


def _same_box(first: Observed, second: Observed) -> bool:
    """Every box has a code of its own, so a frame that was written twice would seem to differ."""
    if not (isinstance(first, Clusters) and isinstance(second, Clusters)):
        return False
    return np.array_equal(first.members, second.members) and first.labels == second.labels
