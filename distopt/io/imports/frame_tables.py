"""Tables with one row per frame: `trajectory,time,state`, then a column for each parameter.

Rows may come in any order, so they are kept as a few numbers each and then sorted.
"""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError
from distopt.io.dialect import fold
from distopt.io.imports.collection import Collection, Pieces
from distopt.io.tables import Chunk, Reader
from distopt.markov.labels import Label

COLUMNS = ("trajectory", "time", "state")
MAX_BYTES = 20e9
_NO_STATE = {"", "?", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"}
_INTEGER = r"-?(?:0|[1-9]\d{0,17})"
_WHOLE = re.compile(rf"({_INTEGER})(?:\.0+)?")
_TUPLE = re.compile(rf"[(\[]?\s*{_INTEGER}(\s*,\s*{_INTEGER})*,?\s*[)\]]?")
_SLACK = 0.02  # of a frame time, by which a rounded time may be off
_LONG_HOLD = 4  # lags, from which on values within a ramp become a node


def parse_label(text: str) -> Label | None:
    """`7` and `12,30` are tuples of integers, as a system's labels are. Other text is a name."""
    if text in _NO_STATE:
        return None
    if whole := _WHOLE.fullmatch(text):  # pandas writes 7.0 in a column with gaps
        return (int(whole[1]),)
    if _TUPLE.fullmatch(text):
        return tuple(map(int, re.findall(_INTEGER, text)))
    return unicodedata.normalize("NFC", text)


@dataclass
class Rows:
    path: Path
    ids: Integers
    times: Floats
    codes: Integers
    points: Integers
    lines: Integers

    def keep(self, which: Integers | Flags) -> None:
        for name in ("ids", "times", "codes", "points", "lines"):  # one at a time, to save memory
            setattr(self, name, getattr(self, name)[which])

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")


def read_frames(reader: Reader, collection: Collection, ignore: Sequence[str]) -> None:
    def describe(chunk: Chunk) -> Integers:
        texts, states = chunk.texts("state")
        codes = [collection.label_code(parse_label(text), str(reader.path)) for text in texts]
        return np.array(codes, np.int32)[states]

    add_rows(read_rows(reader, collection, ignore, describe), collection)


def add_rows(rows: Rows, collection: Collection) -> None:
    """Each row is a frame, and its code one of the collection's."""
    goes_on = _sort(rows, collection)
    ramping = _ramping(rows, goes_on, collection.lag)
    held = rows.points[1:] == rows.points[:-1]
    along = ramping[1:] & ramping[:-1] & (rows.times[1:] > rows.times[:-1])
    pieces = _cut(rows, goes_on, goes_on & (held | along), collection)
    collection.tally_unassigned(rows.codes)
    _add_ramps(rows, pieces.only(ramping[pieces.begins]), collection)
    collection.add(pieces.only(~ramping[pieces.begins]))


def read_rows(
    reader: Reader,
    collection: Collection,
    ignore: Sequence[str],
    describe: Callable[[Chunk], Integers],
) -> Rows:
    """`describe` gives the codes of some rows."""
    source, skipped = str(reader.path), set(map(fold, ignore))
    given = [name for name in reader.others if fold(name) not in skipped]
    columns = list(zip(collection.columns(given, source), collection.names, strict=True))
    parts: list[list[np.ndarray]] = [[] for _ in range(5)]
    for chunk in reader:
        collection.check_room(int(chunk.lines[-1]), source)
        names, named = chunk.texts("trajectory")
        if "" in names:
            line = chunk.lines[np.argmax(named == names.index(""))]
            raise InputError(f"{source}, line {line}: the trajectory has no name. Give it one.")
        codes = describe(chunk)
        values = np.column_stack(
            [
                chunk.numbers(own) if own else np.full(len(named), collection.defaults[name])
                for own, name in columns
            ]
        )
        changes = np.append(True, (values[1:] != values[:-1]).any(axis=1))
        points = [collection.point_code(row, source) for row in values[changes].tolist()]
        read: tuple[np.ndarray, ...] = (
            np.array([identity(name) for name in names], np.int64)[named],
            chunk.numbers("time"),
            codes,
            np.array(points, np.int32)[np.cumsum(changes) - 1],
            chunk.lines.astype(np.int32),
        )
        for part, array in zip(parts, read, strict=True):
            part.append(array)
    return Rows(reader.path, *(np.concatenate(parts.pop(0)) for _ in range(5)))


def identity(name: str) -> int:
    """A number for a trajectory's name. A table of all names could outgrow the rows themselves."""
    if whole := _WHOLE.fullmatch(name):
        return int(whole[1])
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _sort(rows: Rows, collection: Collection) -> Flags:
    """Orders the rows by trajectory and time. Says which are followed by one of their own."""
    rows.keep(np.lexsort((rows.times, rows.ids)))
    goes_on = rows.ids[1:] == rows.ids[:-1]
    twice = goes_on & (rows.times[1:] == rows.times[:-1])
    # One time at two points marks a change of the parameters. At a trajectory's first time, or at
    # two times running, it can only mean that trajectories are numbered anew at each node.
    shared = twice & (rows.points[1:] != rows.points[:-1])
    if (shared & np.append(True, ~goes_on[:-1])).any() or (shared[2:] & shared[:-2]).any():
        rows.keep(np.lexsort((rows.points, rows.ids)))
        goes_on = (rows.ids[1:] == rows.ids[:-1]) & (rows.points[1:] == rows.points[:-1])
        twice = goes_on & (rows.times[1:] == rows.times[:-1])
    else:
        twice &= ~shared
    for row in np.flatnonzero(twice & (rows.codes[1:] != rows.codes[:-1]))[:1]:
        raise rows.fault(
            row + 1,
            f"this trajectory has the time {rows.times[row]:g} in line {rows.lines[row]} too, with "
            "another state. Give each trajectory a name of its own.",
        )
    if twice.any():
        collection.tally["Repeated rows, counted once"] += int(twice.sum())
        rows.keep(np.append(True, ~twice))
    rows.ids = np.zeros(len(rows.ids), np.int8)  # they have served, and would take much memory
    return goes_on[~twice]


def _ramping(rows: Rows, goes_on: Flags, lag: float) -> Flags:
    """The rows, between long holds, among which the parameters keep changing for a whole lag."""
    ends = np.flatnonzero(np.append(~goes_on | (rows.points[1:] != rows.points[:-1]), True))
    since, until = rows.times[np.append(0, ends[:-1] + 1)] / lag, rows.times[ends] / lag

    def joined(shorter_than: float) -> Integers:
        """Numbers the holds. Neighbours that are both shorter than so many lags share a number."""
        short = until - since < shorter_than
        return np.append(0, np.cumsum(~(short[1:] & short[:-1] & goes_on[ends[:-1]])))

    brief, parts = joined(1 - _SLACK), joined(_LONG_HOLD)
    firsts = np.searchsorted(brief, brief)
    restless = (firsts < np.arange(len(ends))) & (until - since[firsts] >= 1 - _SLACK)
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


def _cut(rows: Rows, goes_on: Flags, steady: Flags, collection: Collection) -> Pieces:
    """Into pieces, after each row that is not `steady`, and wherever rows are missing."""
    steady = np.append(steady, False)
    begins = np.flatnonzero(np.append(True, ~steady[:-1]))
    lengths = np.diff(begins, append=len(steady))
    steps = np.diff(rows.times, append=np.inf)
    steps[~steady] = np.inf
    per_lag = _frames_per_lag(rows, steps, begins, lengths, collection.lag)
    steps[~steady] = 0
    steps *= np.repeat((per_lag / collection.lag).astype(np.float32), lengths)
    steps[np.repeat(per_lag == 0, lengths)] = 2
    for row in np.flatnonzero(abs(steps - steps.round()) > _SLACK + 1e-6 * steps)[:1]:
        raise rows.fault(
            row + 1,
            f"the time {rows.times[row + 1]:g} follows {rows.times[row]:g}, which is off this "
            "trajectory's spacing. Frames must be evenly spaced: correct or resample them.",
        )
    gaps = steady & (steps > 1.5)
    collection.tally["Gaps in time, at which trajectories split"] += int(gaps.sum())
    cuts = np.flatnonzero(np.append(True, (gaps | ~steady)[:-1]))
    fresh = np.append(True, ~goes_on)[cuts]
    return Pieces(
        codes=rows.codes,
        begins=cuts,
        lengths=np.diff(cuts, append=len(steady)),
        points=rows.points[cuts],
        fresh=fresh,
        per_lag=np.maximum(per_lag, 1)[np.searchsorted(begins, cuts, "right") - 1],
        boxes=np.cumsum(fresh) - 1,
    )


def _frames_per_lag(
    rows: Rows, steps: Floats, begins: Integers, lengths: Integers, lag: float
) -> Integers:
    """For each stretch at one point. It is 0 for one or two frames that fit no spacing."""
    least = np.minimum.reduceat(steps, begins)
    per_lag, waiting = np.zeros(len(begins), np.int32), np.isfinite(least)
    while waiting.any():
        # Rounding makes one spacing look like several, which are measured together.
        alike = waiting & (least <= least[waiting].min() * (1 + _SLACK))
        waiting &= ~alike
        single = np.repeat(alike, lengths) & (steps <= (1 + 3 * _SLACK) * least[alike].min())
        spacing = float(steps.mean(where=single))
        count = round(lag / spacing)
        if count and abs(lag / spacing - count) <= min(_SLACK / 4 * count, 0.25):
            per_lag[alike] = count
        elif (telling := alike & ((lengths > 2) | (not per_lag.any()))).any():
            below = max(1, int(lag / spacing))
            raise rows.fault(
                begins[telling.argmax()],
                f"this trajectory's frames are {spacing:.6g} apart, and the lag ({lag:g}) is no "
                f"multiple of that. Use {below * spacing:.6g} or {(below + 1) * spacing:.6g}.",
            )
        elif not (waiting & (lengths > 2)).any() and least[alike].min() > lag:
            break
    return per_lag
