"""Tables with one row per frame: `trajectory,time,state`, then a column for each parameter.

Rows may come in any order, so they are kept as a few numbers each and then sorted.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.data.frames import UNNAMED, Frames
from distopt.data.plans import Provenance
from distopt.errors import InputError
from distopt.importing.labels import parse_label, whole_number
from distopt.importing.reading import Labels, Reading, is_identifier
from distopt.importing.rows import Rows
from distopt.io.dialect import fold
from distopt.io.tables import Chunk, Reader

COLUMNS = ("trajectory", "time", "state")
_MAX_POINTS = 2_000_000
_MIXER = 6364136223846793005  # odd, so that multiplying by it loses no bit


def read_frames(reader: Reader, source: Provenance, reading: Reading) -> Frames:
    labels = Labels(reader.path)
    code_of = cache(lambda text: labels[parse_label(text)])

    columns = reading.features_among(reader.others)
    if reading.features and not columns:
        raise InputError(
            f"{reader.path} has no column of numbers like {' or '.join(reading.features)}. "
            "Correct --features."
        )
    features = []

    def describe(chunk: Chunk) -> Integers:
        features.append(np.array([chunk.numbers(name) for name in columns], np.float32).T)
        texts, states = chunk.texts("state")
        return np.array([*map(code_of, texts)], np.int32)[states]

    rows, values = read_rows(reader, source, reading, describe)
    rows.features = np.vstack(features) if columns else None
    return rows.as_frames("table", labels, values, reading)


def read_rows(
    reader: Reader, source: Provenance, reading: Reading, describe: Callable[[Chunk], Integers]
) -> tuple[Rows, Floats]:
    """Reads a table's rows, and the distinct points in parameter space that they refer to.

    `describe` turns a chunk of the table into integer codes for what each row says of its frame.
    """
    columns = reading.columns(reader.others, reader.path)
    naming = [
        name
        for name in reader.others
        if is_identifier(name) and name not in columns.values()
        if not reading.ignores(name) and fold(name) != "index"
    ]
    points: dict[tuple[float, ...], int] = {}
    parts = []
    for chunk in reader:
        count = len(chunk.lines)
        reading.make_room(count, reader.path)
        values = [
            chunk.numbers(heading) if heading else np.full(count, reading.defaults[name])
            for name, heading in columns.items()
        ]
        changes = np.flatnonzero(np.append(True, np.any([v[1:] != v[:-1] for v in values], axis=0)))
        changed = zip(*(v[changes].tolist() for v in values), strict=True)
        numbers = np.array([points.setdefault(row, len(points)) for row in changed], np.int32)
        if len(points) > _MAX_POINTS:
            raise InputError(
                f"{reader.path} has over {_MAX_POINTS:,} different values of {', '.join(columns)}. "
                "If one of these columns is no parameter, leave it out with --ignore."
            )
        parts.append(
            [
                _combined(chunk, [*reader.places.keys() & {"trajectory"}]),
                chunk.numbers("time"),
                describe(chunk),
                np.repeat(numbers, np.diff(changes, append=count)),
                chunk.lines.astype(np.int32),
                *([_combined(chunk, naming)] if naming else []),
            ]
        )
    # One column at a time, to save memory.
    whole: list[Any] = [np.concatenate([part.pop(0) for part in parts]) for _ in [*parts[0]]]
    rows = Rows(source, *whole[:5])
    if naming and _begin_together(rows, whole[5]):
        rows.names = rows.names * _MIXER + whole[5]
    return rows, np.array([*points])


def _combined(chunk: Chunk, columns: Sequence[str]) -> Integers:
    names = np.full(len(chunk.lines), UNNAMED)
    for column in columns:
        names = names * _MIXER + identities(chunk, column)
    return names


def _begin_together(rows: Rows, replicas: Integers) -> bool:
    """Whether trajectories of one name begin at one time with different seeds (`replicas`).

    The seeds then tell trajectories apart, and do not just follow each other within one.
    """
    order = np.lexsort((rows.times, rows.names))
    names = rows.names[order]
    times = rows.times[order]
    replicas = replicas[order]
    firsts = np.searchsorted(names, names)
    return bool(((times == times[firsts]) & (replicas != replicas[firsts])).any())


def identities(chunk: Chunk, column: str) -> Integers:
    """For each row, the integer that `identity` gives to the name in a `column`."""
    names, named = chunk.texts(column)
    if "" in names and column in chunk.reader.required:
        line = chunk.lines[np.argmax(named == names.index(""))]
        raise InputError(
            f"{chunk.reader.path}, line {line}: the {column} has no name. Give it one."
        )
    return np.array([*map(identity, names)], np.int64)[named]


def identity(name: str) -> int:
    """A 64-bit integer for a name: its value if it is a whole number, or else its hash.

    A table of all trajectories' names could outgrow the rows themselves.
    """
    if (number := whole_number(name)) is not None:
        return number
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
