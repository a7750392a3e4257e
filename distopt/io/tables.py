"""Reads tables as spreadsheets and scripts save them, a chunk at a time."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distopt.arrays import Floats, Integers
from distopt.config.text import open_text
from distopt.errors import InputError, suggest
from distopt.io import dialect
from distopt.io.dialect import fold, is_comment, is_number, known_as, split

MAX_BYTES = 50_000_000
_CHUNK = 4_000_000  # characters
_CELLS = pa.dictionary(pa.int32(), pa.string())
_CELL_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]$")  # as in #DIV/0!, which is no comment


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table, as the cells of each column, and the line that each row came from."""

    columns: list[pa.DictionaryArray]
    lines: Integers
    reader: "Reader"

    def texts(self, name: str) -> tuple[list[str], Integers]:
        """A column's distinct cells, and which of them each row has."""
        column = self.columns[self.reader.places[name]]
        return _distinct(column).to_pylist(), column.indices.to_numpy()

    def numbers(self, name: str) -> Floats:
        column = self.columns[self.reader.places[name]]
        which = column.indices.to_numpy()
        read = self.reader.numerals.read
        return read(_distinct(column), lambda n: self.lines[np.argmax(which == n)], name)[which]


def _distinct(column: pa.DictionaryArray) -> pa.Array:
    return pc.utf8_trim_whitespace(column.dictionary)


class Reader:
    """Reads a table in chunks, and finds its named columns in any order and letter case.

    Titles, comments, blank rows, repeated headers, a row of units, and columns that are empty or
    hold remarks are skipped. `others` names the columns of numbers that were not asked for, which
    may be misspelt ones that matter.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        max_bytes: float = MAX_BYTES,
    ) -> None:
        with open_text(path, max_bytes) as file:
            head = [line.rstrip("\n") for line in islice(file, dialect.HEADER_WITHIN)]
            self._encoding = file.encoding
        self._start, self._delimiter, self._header = dialect.find_header(path, head, required)
        self.path = path
        self.numerals = dialect.Numerals(path, self._delimiter)
        self.from_plumed = head[self._start].startswith(dialect.PLUMED)
        below = "".join(head[self._start + 1 : self._start + 2])
        self._skipped = self._start + 1 + dialect.has_units(below, self._delimiter, self._header)
        self.required = required
        known = [*required, *optional]
        self.places: dict[str, int] = {}
        for place, cell in enumerate(self._header):
            name = known_as(cell, known) or {fold(n): n for n in self.places}.get(fold(cell), cell)
            if cell and self.places.setdefault(name, place) != place:
                raise self.header_fault(f"{cell!r} heads two columns. Remove one.")
        self._least = 1 + max(self.places[name] for name in required)
        first = next(self._chunks(), None)
        if first is None:
            raise InputError(f"{path} has a header but no rows.")
        for name in self.places.keys() - required:
            if not any(any(chunk.texts(name)[0]) for chunk in chain([first], self._chunks())):
                del self.places[name]
        asked = self.places.keys() & {*required, *optional}
        self.others = [
            name
            for name in self.places
            if name not in asked and any(map(is_number, first.texts(name)[0]))
        ]
        self.remarks = [name for name in self.places if name not in {*asked, *self.others}]

    def heading(self, name: str) -> str:
        return self._header[self.places[name]]

    def header_fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._start + 1}: {cause}")

    def __iter__(self) -> Iterator[Chunk]:
        chunks = self._chunks()
        with ThreadPoolExecutor(1) as thread:  # reads the next while the caller works on one
            ahead = thread.submit(next, chunks, None)
            while chunk := ahead.result():
                ahead = thread.submit(next, chunks, None)
                yield chunk
        self.numerals.finish()

    def _chunks(self) -> Iterator[Chunk]:
        with open(self.path, encoding=self._encoding, errors="replace") as file:
            done = len(list(islice(file, self._skipped)))
            while text := file.read(_CHUNK) + file.readline():
                text = dialect.plain(text, self._delimiter).removesuffix("\n")
                numbers = np.arange(done + 1, done + 2 + text.count("\n"))
                done += len(numbers)
                if not (columns := self._tidy(text, len(numbers))):
                    rows = list(map(self._row, text.split("\n"), numbers.tolist()))
                    numbers = numbers[[bool(row) for row in rows]]
                    columns = [pa.array(c, _CELLS) for c in zip(*filter(None, rows), strict=True)]
                if columns:
                    yield Chunk(columns, numbers, self)

    def _tidy(self, text: str, lines: int) -> list[pa.DictionaryArray] | None:
        """Splits a chunk of text into columns with Arrow; None if a line needs a closer look."""
        header = self._header
        keys = [*map(str, range(len(header)))]
        try:
            table = csv.read_csv(
                pa.BufferReader(text.encode()),
                csv.ReadOptions(column_names=keys, block_size=1 << 19),
                csv.ParseOptions(delimiter=self._delimiter),
                csv.ConvertOptions(column_types=dict.fromkeys(keys, _CELLS)),
            )
        except pa.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.unify_dictionaries().columns]
        odd = [r'^"' if name or not place else "." for place, name in enumerate(header)]
        odd[0] += f"|^#|^(\\Q{header[0]}\\E)?$"
        matches = map(pc.match_substring_regex, map(_distinct, columns), odd)
        is_tidy = len(table) == lines and not any(match.true_count for match in matches)
        return columns if is_tidy else None

    def _row(self, line: str, number: int) -> list[str]:
        """Splits a line into a cell for each column, or into none if it is to be skipped."""
        header = self._header
        cells = split(line, self._delimiter)
        if is_comment(line) and not _CELL_ERROR.match(cells[0]):
            if fold(header[0]) == "state" and len(cells) == len(header) and line[1:2] != " ":
                raise InputError(
                    f"{self.path}, line {number}: this could be a comment or the state "
                    f"{cells[0]!r}. Put a space after the #, or quotes around the state."
                )
            cells = dialect.header_cells(line, self._delimiter)
            if cells != header and (line.startswith(dialect.PLUMED) or {*cells} == {*header}):
                raise InputError(f"{self.path}, line {number}: the columns change. Split it there.")
            return []
        if not any(cells) or cells == header:
            return []
        stray = any(cell and not any(header[p : p + 1]) for p, cell in enumerate(cells) if p)
        if stray or len(cells) < self._least:
            hint = "" if stray else " Complete or remove it."
            if stray and self._delimiter == ",":
                hint = " With decimal commas, separate columns by semicolons."
            raise InputError(
                f"{self.path}, line {number}: this row has {len(cells)} cells, but the header "
                f"names {sum(map(bool, header))}.{hint}"
            )
        return (cells + [""] * len(header))[: len(header)]


@dataclass(frozen=True)
class Columns:
    """A table's columns of numbers, by name. Row i came from the line `lines[i]` of the file."""

    path: Path
    columns: dict[str, Floats]
    lines: Integers

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), shares: Sequence[str] = ()
) -> Columns:
    """Reads a whole table of numbers, and refuses columns that are not expected.

    The columns in `shares` are divided by 100 if their headings say that they are in percent.
    """
    reader = Reader(path, required, optional)
    known = [*required, *optional]
    for name in reader.others:
        raise reader.header_fault(
            f"the column {name!r} is not expected here. Remove or rename it. {suggest(name, known)}"
        )
    table = read_columns(reader, [name for name in reader.places if name in known])
    for name in table.columns.keys() & shares:
        if "%" in reader.heading(name) and "%" not in "".join(next(iter(reader)).texts(name)[0]):
            table.columns[name] /= 100
    return table


def read_columns(reader: Reader, names: Sequence[str]) -> Columns:
    parts = [[chunk.lines, *map(chunk.numbers, names)] for chunk in reader]
    lines, *columns = map(np.concatenate, zip(*parts, strict=True))
    return Columns(reader.path, dict(zip(names, columns, strict=True)), lines)
