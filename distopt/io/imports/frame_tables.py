"""Tables with one row per frame: `trajectory,time,state`, then a column for each parameter.

Rows may come in any order, so they are kept as a few numbers each and then sorted.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from distopt.arrays import Flags, Integers
from distopt.errors import InputError
from distopt.io.dialect import fold
from distopt.io.imports.clocks import SLACK, Rows, cut, sort_rows
from distopt.io.imports.collection import Collection, Pieces, names_a_replica
from distopt.io.imports.states import parse_label, whole_number
from distopt.io.tables import Chunk, Reader

COLUMNS = ("trajectory", "time", "state")
MAX_BYTES = 20e9
_LONG_HOLD = 4  # lags, from which on values within a ramp become a node
_MIXER = 6364136223846793005  # odd, so that multiplying by it loses no bit


def read_frames(reader: Reader, collection: Collection) -> None:
    code_of = cache(lambda text: collection.label_code(parse_label(text), str(reader.path)))

    def describe(chunk: Chunk) -> Integers:
        texts, states = chunk.texts("state")
        return np.array([*map(code_of, texts)], np.int32)[states]

    add_rows(read_rows(reader, collection, describe), collection)


def add_rows(rows: Rows, collection: Collection) -> None:
    """Each row is a frame, and its code one of the collection's."""
    rows.points = collection.points_as_meant(rows.points)
    goes_on = sort_rows(rows, collection)
    ramping = _ramping(rows, goes_on, collection.lag)
    held = rows.points[1:] == rows.points[:-1]
    along = ramping[1:] & ramping[:-1] & (rows.times[1:] > rows.times[:-1])
    pieces, kept = cut(rows, goes_on, goes_on & (held | along), collection)
    ramping = ramping[kept]
    collection.tally_unassigned(rows.codes)
    _add_ramps(rows, pieces.only(ramping[pieces.begins]), collection)
    collection.add(pieces.only(~ramping[pieces.begins]))


def read_rows(
    reader: Reader, collection: Collection, describe: Callable[[Chunk], Integers]
) -> Rows:
    """`describe` gives the codes of some rows."""
    source = str(reader.path)
    given = collection.parameters_among(reader.others, source)
    naming = [name for name in reader.others if name not in given and names_a_replica(name)]
    naming = [name for name in naming if not collection.ignores(name) and fold(name) != "index"]
    replicas = []
    columns = list(zip(collection.columns(given, source), collection.names, strict=True))
    parts: list[list[np.ndarray]] = [[] for _ in range(5)]
    for chunk in reader:
        collection.check_room(int(chunk.lines[-1]), source)
        ids = _combined(chunk, [*reader.places.keys() & {"trajectory"}])
        replicas += [_combined(chunk, naming)] if naming else []
        codes = describe(chunk)
        values = [
            chunk.numbers(own) if own else np.full(len(ids), collection.defaults[name])
            for own, name in columns
        ]
        changes = np.flatnonzero(np.append(True, np.any([v[1:] != v[:-1] for v in values], axis=0)))
        changed = np.column_stack([v[changes] for v in values]).tolist()
        points = [collection.point_code(row, source) for row in changed]
        read: tuple[np.ndarray, ...] = (
            ids,
            chunk.numbers("time"),
            codes,
            np.repeat(np.array(points, np.int32), np.diff(changes, append=len(ids))),
            chunk.lines.astype(np.int32),
        )
        for part, array in zip(parts, read, strict=True):
            part.append(array)
    whole: list[Any] = [np.concatenate(parts.pop(0)) for _ in range(5)]
    rows = Rows(reader.path, *whole)
    if naming and _begin_together(rows, own := np.concatenate(replicas)):
        rows.ids = rows.ids * _MIXER + own
    return rows


def _combined(chunk: Chunk, columns: Sequence[str]) -> Integers:
    ids = np.zeros(len(chunk.lines), np.int64)
    for name in columns:
        ids = ids * _MIXER + identities(chunk, name)
    return ids


def _begin_together(rows: Rows, replicas: Integers) -> bool:
    """Whether some seeds tell trajectories of one name apart, and do not just follow each other."""
    order = np.lexsort((rows.times, rows.ids))
    ids, times, replicas = rows.ids[order], rows.times[order], replicas[order]
    firsts = np.searchsorted(ids, ids)
    return bool(((times == times[firsts]) & (replicas != replicas[firsts])).any())


def identities(chunk: Chunk, column: str) -> Integers:
    """The `identity` of what each row names."""
    names, named = chunk.texts(column)
    if "" in names and column in chunk.reader.required:
        line = chunk.lines[np.argmax(named == names.index(""))]
        raise InputError(
            f"{chunk.reader.path}, line {line}: the {column} has no name. Give it one."
        )
    return np.array([*map(identity, names)], np.int64)[named]


def identity(name: str) -> int:
    """A number for a trajectory's name. A table of all names could outgrow the rows themselves."""
    if (number := whole_number(name)) is not None:
        return number
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _ramping(rows: Rows, goes_on: Flags, lag: float) -> Flags:
    """The rows, between long holds, among which the parameters keep changing for a whole lag."""
    ends = np.flatnonzero(np.append(~goes_on | (rows.points[1:] != rows.points[:-1]), True))
    since, until = rows.times[np.append(0, ends[:-1] + 1)] / lag, rows.times[ends] / lag

    def joined(shorter_than: float) -> Integers:
        """Numbers the holds. Neighbours that are both shorter than so many lags share a number."""
        short = until - since < shorter_than
        return np.append(0, np.cumsum(~(short[1:] & short[:-1] & goes_on[ends[:-1]])))

    brief, parts = joined(1 - SLACK), joined(_LONG_HOLD)
    firsts = np.searchsorted(brief, brief)
    restless = (firsts < np.arange(len(ends))) & (until - since[firsts] >= 1 - SLACK)
    return np.repeat(np.isin(parts, parts[restless]), np.diff(ends, prepend=-1))


def _add_ramps(rows: Rows, pieces: Pieces, collection: Collection) -> None:
    """Pieces with the same parameters throughout go together."""
    values = np.array(list(collection.points))
    alike: dict[tuple[bytes, bool, int], list[int]] = {}
    for n in np.flatnonzero(pieces.lengths > 1).tolist():
        points = rows.points[pieces.begins[n] :][: pieces.lengths[n] - 1]
        key = points.tobytes(), bool(pieces.fresh[n]), int(pieces.per_lag[n])
        alike.setdefault(key, []).append(n)
    for (_, fresh, per_lag), which in alike.items():
        places = pieces.begins[which, None] + np.arange(pieces.lengths[which[0]])
        schedule = values[rows.points[places[0, :-1]]]
        collection.add_ramp(rows.codes[places], schedule, fresh, per_lag, pieces.boxes[which])
