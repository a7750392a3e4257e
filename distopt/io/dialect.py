"""How a table is written: where its header is, what parts its cells, and its decimal mark."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from distopt.errors import InputError

HEADER_WITHIN = 200  # lines
_DELIMITERS = (",", ";", "\t", "|", " ")
_LOOK_ALIKES = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\x1a": ""}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class HeaderError(InputError):
    """No line names all the columns that are needed."""


def find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The header's index among the first `lines`, the delimiter, and the header's cells."""
    wanted = {fold(name): name for name in required}
    found: list[tuple[bool, int, str, list[str]]] = []
    nearest: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            # NumPy's savetxt writes the header as a comment.
            cells = split(line.lstrip().removeprefix("#"), delimiter)
            matches = len(wanted.keys() & map(fold, cells))
            if matches == len(wanted):
                found.append((not is_comment(line), number, delimiter, cells))
                break
            if matches > nearest[0]:
                nearest = matches, number, cells
        if found and not is_comment(line) and number > found[-1][1]:
            cells = split(line, found[-1][2])
            if len(cells) >= len(wanted) and sum(map(is_number, cells)) * 2 >= len(wanted):
                break
    if found:  # a title may mention the columns too, so take the line nearest the data
        return max(found)[1:]
    matches, number, cells = nearest
    if not matches:
        raise HeaderError(f"{path} has no header. Begin it with the line {','.join(required)}.")
    missing = [name for key, name in wanted.items() if key not in map(fold, cells)]
    raise HeaderError(
        f"{path}, line {number + 1}: the header has no column {', '.join(missing)}. "
        f"It has {', '.join(map(repr, cells))}, and needs {', '.join(required)}."
    )


def is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace(",", ".").removesuffix("%").strip()) is not None


def split(line: str, delimiter: str) -> list[str]:
    line = line.translate(_LOOK_ALIKES)
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def clean(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_LOOK_ALIKES)).strip(" \t\x1a")


def fold(name: str) -> str:
    """What two spellings of a column's name have in common."""
    name = unicodedata.normalize("NFKC", name).strip().lstrip("'").casefold()
    return re.sub(r"[\s_]+", "_", name)


class Numerals:
    """A file has one decimal mark. Where a mark may group thousands instead, that is an error."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path = path
        self._first: dict[str, tuple[int, str, str]] = {}  # by mark: its line, column and cell
        # A mark is beyond doubt once it has stood where it could not group thousands.
        self._doubtful = {",", "."} if delimiter == ";" else {","}

    def read(self, cell: str, line: int, column: str) -> float:
        if cell.isascii() and cell.isdigit() and len(cell) < 300:
            return float(cell)
        for mark in ",.":
            if mark in cell:
                self._first.setdefault(mark, (line, column, cell))
                if mark in self._doubtful and not _GROUPED.fullmatch(cell):
                    self._doubtful.remove(mark)
        if len(self._first) > 1:
            other, _, point = self._first["."]
            raise self._fault(
                *self._first[","],
                f"but line {other} has {point!r}. Use one decimal mark throughout, and no "
                "thousands separators.",
            )
        text = cell.replace(",", ".").removesuffix("%").strip()
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            cause = "which is not a number. Write one, or remove the row."
            raise self._fault(line, column, cell, cause)
        return value / 100 if cell.endswith("%") else value

    def finish(self) -> None:
        for mark in self._doubtful & self._first.keys():
            raise self._fault(
                *self._first[mark],
                "where the mark could separate thousands or decimals. Remove thousands separators, "
                "or write one more decimal.",
            )

    def _fault(self, line: int, column: str, cell: str, cause: str) -> InputError:
        return InputError(f"{self._path}, line {line}: {column} is {cell[:80]!r}, {cause}")
