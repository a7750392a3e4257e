"""How a table is written: where its header is, what parts its cells, and its decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distopt.arrays import Floats
from distopt.errors import InputError

HEADER_WITHIN = 200  # lines
PLUMED = "#! FIELDS"
_DELIMITERS = (",", ";", "\t", "|", " ")
_LOOK_ALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " "} | dict.fromkeys("\u200b\ufeff\x1a", "")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_UNIT = re.compile(r"(?<=\S) *(\([^()]*\)|\[[^][]*\])$")
_GROUPED = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


class HeaderError(InputError):
    """No line names all the columns that are needed."""


def find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Finds a table's header in its first `lines`: its index, the delimiter, and its cells."""
    candidates: list[tuple[bool, int, str, list[str]]] = []
    nearest: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = header_cells(line, delimiter)
            worded = (cell for cell in cells if cell[:1] not in "0123456789")
            matches = len({known_as(cell, required) for cell in worded} - {None})
            if matches == len(required):
                candidates.append((not is_comment(line), number, delimiter, cells))
                break
            if matches > nearest[0]:
                nearest = matches, number, cells
        if candidates and not is_comment(line) and number > candidates[-1][1]:
            cells = split(line, candidates[-1][2])
            if len(cells) >= len(required) and sum(map(is_number, cells)) * 2 >= len(required):
                break
    if candidates:  # a title may mention the columns too, so take the line nearest the data
        return max(candidates)[1:]
    matches, number, cells = nearest
    if not matches:
        raise HeaderError(f"{path} has no header. Begin it with the line {','.join(required)}.")
    missing = [name for name in required if not any(known_as(cell, [name]) for cell in cells)]
    raise HeaderError(
        f"{path}, line {number + 1}: the header has no column {', '.join(missing)}. "
        f"It has {', '.join(map(repr, cells))}, and needs {', '.join(required)}."
    )


def has_units(line: str, delimiter: str, header: Sequence[str]) -> bool:
    """Whether the line under a header gives units, as it does if it has no number and no file."""
    cells = dict(zip(map(fold, header), split(line, delimiter), strict=False))
    files = (cells.get(name, "").strip("-()[]") for name in ("file", "protocol"))
    has_data = any(map(is_number, cells.values())) or any(files)
    return any(cells.values()) and not (has_data or is_comment(line))


def header_cells(line: str, delimiter: str) -> list[str]:
    """Splits a header into cells, even if it is a comment, as NumPy and PLUMED write it."""
    line = line.lstrip().removeprefix(PLUMED).removeprefix("#")
    return split(re.sub(r" +(?=[(\[])", "", line) if delimiter == " " else line, delimiter)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.removesuffix("%").strip()) is not None


def plain(text: str, delimiter: str) -> str:
    """Replaces look-alike characters, and collapses runs of spaces if those part the cells."""
    for odd, usual in _LOOK_ALIKES.items():
        text = text.replace(odd, usual)
    if delimiter == " ":
        text = text.replace("\t", " ")
        while "  " in text:
            text = text.replace("  ", " ")
        text = text.replace("\n ", "\n").replace(" \n", "\n").strip(" ")
    return text


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(
            csv.reader([plain(line, delimiter)], delimiter=delimiter, skipinitialspace=True), []
        )
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


@lru_cache(4096)
def fold(name: str) -> str:
    """Normalizes a column's name, so that case, spaces and underscores make no difference."""
    name = unicodedata.normalize("NFKC", name).strip().lstrip("'").casefold()
    return re.sub(r"[\s_]+", "_", name)


def known_as(cell: str, names: Iterable[str]) -> str | None:
    """The one of `names` that a column's heading stands for, or None.

    The heading may add a unit in brackets, as `Time (min)` does.
    """
    known = {fold(name): name for name in names}
    return known.get(fold(cell)) or known.get(fold(_UNIT.sub("", cell.strip())))


class Numerals:
    """Parses the numbers of one table, whose decimal mark may be a point or a comma.

    It is an error if both occur, or if the mark could be grouping thousands instead.
    """

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path = path
        self._first: dict[str, tuple[int, str, str]] = {}  # by mark: its line, column and cell
        # A mark is beyond doubt once it has stood where it could not group thousands.
        self._doubtful = {",", "."} if delimiter == ";" else {","}

    def read(self, cells: pa.Array, line_of: Callable[[int], int], column: str) -> Floats:
        """Parses the cells of a column into numbers, or raises an error that names the line.

        `line_of` gives the first line that has the cell with some index.
        """
        for mark in ",.":
            marked = pc.match_substring(cells, mark)
            if mark not in self._first and (n := pc.index(marked, True).as_py()) >= 0:
                self._first[mark] = line_of(n), column, cells[n].as_py()
            doubtful = cells.filter(marked) if mark in self._doubtful else cells[:0]
            if pc.match_substring_regex(doubtful, _GROUPED).false_count:
                self._doubtful.remove(mark)
        if len(self._first) > 1:
            other, _, point = self._first["."]
            raise self._fault(
                *self._first[","],
                f"but line {other} has {point!r}. Use one decimal mark throughout, and no "
                "thousands separators.",
            )
        valid = pc.match_substring_regex(cells, f"^{_NUMBER.pattern} *%?$")
        texts = pc.replace_substring(pc.ascii_rtrim(cells, "% "), ",", ".")
        values = pc.if_else(valid, texts, "nan").cast(pa.float64()).to_numpy()
        if not (finite := np.isfinite(values)).all():
            n = int(finite.argmin())
            cause = "which is not a number. Write one, or remove the row."
            raise self._fault(line_of(n), column, cells[n].as_py(), cause)
        return values / np.where(pc.ends_with(cells, "%"), 100, 1)

    def finish(self) -> None:
        for mark in self._doubtful & self._first.keys():
            raise self._fault(
                *self._first[mark],
                "where the mark could separate thousands or decimals. Remove thousands separators, "
                "or write one more decimal.",
            )

    def _fault(self, line: int, column: str, cell: str, cause: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {column} is {cell[:80]!r}, {cause}")
