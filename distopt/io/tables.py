"""Reads tables as spreadsheets and scripts save them, a chunk at a time."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.config.text import open_text
from distopt.errors import InputError, suggest
from distopt.io import dialect
from distopt.io.dialect import clean, fold, is_comment, is_number, split

MAX_BYTES = 50_000_000
_CHUNK = 1_000_000  # characters
_CELL_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]$")  # as in #DIV/0!, which is no comment


@dataclass(frozen=True)
class Chunk:
    """Some rows of a table, as the cells of each column, and the line that each row came from."""

    columns: list[Sequence[str]]
    lines: Integers
    reader: "Reader"

    def texts(self, name: str) -> tuple[list[str], Integers]:
        """A column's distinct cells, and which of them each row has."""
        cells = self.columns[self.reader.places[name]]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        return list(map(clean, codes)), np.fromiter(map(codes.__getitem__, cells), int, len(cells))

    def numbers(self, name: str) -> Floats:
        texts, codes = self.texts(name)
        lines = self.lines[np.unique(codes, return_index=True)[1]].tolist()
        read = self.reader.numerals.read
        return np.array([read(*pair, name) for pair in zip(texts, lines, strict=True)])[codes]


class Reader:
    """Finds the named columns, in any order and letter case.

    Titles, comments, blank rows, repeated headers and columns of remarks are skipped. `others`
    names the columns of numbers that were not asked for, which may be misspelt ones that matter.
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
        self.path, self.numerals = path, dialect.Numerals(path, self._delimiter)
        self.required, known = required, {fold(name): name for name in (*required, *optional)}
        self.places: dict[str, int] = {}
        for place, cell in enumerate(self._header):
            name = known.setdefault(fold(cell), cell)
            if cell and self.places.setdefault(name, place) != place:
                raise self.header_fault(f"{cell!r} heads two columns. Remove one.")
        asked = self.places.keys() & {*required, *optional}
        self._least = 1 + max(self.places[name] for name in asked)
        first = next(self._chunks(), None)
        if first is None:
            raise InputError(f"{path} has a header but no rows.")
        self.others = [
            name
            for name in self.places
            if name not in asked and any(map(is_number, first.texts(name)[0]))
        ]
        self.remarks = [name for name in self.places if name not in {*asked, *self.others}]

    def header_fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self._start + 1}: {cause}")

    def __iter__(self) -> Iterator[Chunk]:
        yield from self._chunks()
        self.numerals.finish()

    def _chunks(self) -> Iterator[Chunk]:
        with open(self.path, encoding=self._encoding, errors="replace") as file:
            done = len(list(islice(file, self._start + 1)))
            while lines := file.readlines(_CHUNK):
                numbers = np.arange(done + 1, done + 1 + len(lines))
                done += len(lines)
                if not (columns := self._tidy(lines)):
                    rows = list(map(self._row, lines, numbers.tolist()))
                    numbers = numbers[[bool(row) for row in rows]]
                    columns = list(zip(*filter(None, rows), strict=True))
                if columns:
                    yield Chunk(columns, numbers, self)

    def _tidy(self, lines: list[str]) -> list[Sequence[str]] | None:
        """The columns, quickly, unless some line needs a closer look."""
        header, delimiter = self._header, self._delimiter
        if delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return None
        if len(rows) < len(lines) or set(map(len, rows)) != {len(header)} or not all(header[1:]):
            return None
        columns: list[Sequence[str]] = list(zip(*rows, strict=True))
        firsts = {clean(cell).lstrip("\ufeff") for cell in set(columns[0])}
        return None if firsts & {"", header[0]} or any(map(is_comment, firsts)) else columns

    def _row(self, line: str, number: int) -> list[str]:
        """A cell for each column, or none if the line is to be skipped."""
        header = self._header
        cells = split(line.rstrip("\n").lstrip("\ufeff"), self._delimiter)
        if is_comment(line) and not _CELL_ERROR.match(cells[0]):
            if fold(header[0]) == "state" and len(cells) == len(header) and line[1:2] != " ":
                raise InputError(
                    f"{self.path}, line {number}: this could be a comment or the state "
                    f"{cells[0]!r}. Put a space after the #, or quotes around the state."
                )
            return []
        if not any(cells) or cells == header:
            return []
        stray = any(cell and not any(header[p : p + 1]) for p, cell in enumerate(cells) if p)
        if stray or len(cells) < self._least:
            hint = " With decimal commas, separate columns by semicolons."
            hint = hint * (self._delimiter == ",") if stray else " Complete or remove it."
            raise InputError(
                f"{self.path}, line {number}: this row has {len(cells)} cells, but the header "
                f"names {sum(map(bool, header))}.{hint}"
            )
        return (cells + [""] * len(header))[: len(header)]


@dataclass(frozen=True)
class Columns:
    """`lines[i]` is the line of the file that row i came from."""

    path: Path
    columns: dict[str, Floats]
    lines: Integers

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Columns:
    """A table of numbers, whole."""
    reader, known = Reader(path, required, optional), [*required, *optional]
    for name in reader.others:
        raise reader.header_fault(
            f"the column {name!r} is not expected here. Remove or rename it. {suggest(name, known)}"
        )
    names = [name for name in reader.places if name in known]
    parts = [[chunk.lines, *map(chunk.numbers, names)] for chunk in reader]
    lines, *columns = map(np.concatenate, zip(*parts, strict=True))
    return Columns(path, dict(zip(names, columns, strict=True)), lines)
