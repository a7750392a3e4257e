"""Reads tables of numbers as spreadsheets and scripts save them, and writes them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.config.load import read_text
from distopt.errors import InputError, suggest

MAX_BYTES = 50_000_000
_HEADER_WITHIN = 200  # lines
_DELIMITERS = (",", ";", "\t", "|", " ")
_LOOK_ALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""})
_CELL_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]$")  # as in #DIV/0!, which is no comment
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """`lines[i]` is the line of the file that row i came from."""

    path: Path
    columns: dict[str, Floats]
    lines: list[int]

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """The named columns, in any order and letter case.

    Titles, comments, blank rows and columns of remarks are skipped. Another column of numbers is
    an error, since it may be a misspelt one that matters.
    """
    lines = read_text(path, MAX_BYTES).split("\n")
    start, delimiter, header = _find_header(path, lines, required)
    known = {_fold(name): name for name in (*required, *optional)}
    places: dict[str, int] = {}
    for place, cell in enumerate(header):
        if _fold(cell) in known and places.setdefault(known[_fold(cell)], place) != place:
            raise InputError(f"{path}, line {start + 1}: {cell!r} heads two columns. Remove one.")
    rows: dict[int, list[str]] = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, delimiter)
        if (
            not any(cells)
            or (_is_comment(line) and not _CELL_ERROR.match(cells[0]))
            or cells == header
        ):
            continue
        unnamed = [
            cell for place, cell in enumerate(cells) if place and not any(header[place : place + 1])
        ]
        if any(unnamed) or len(cells) <= max(places.values()):
            hint = " With decimal commas, separate columns by semicolons." * (delimiter == ",")
            raise InputError(
                f"{path}, line {number}: this row has {len(cells)} cells, but the header names "
                f"{sum(map(bool, header))}.{hint if any(unnamed) else ' Complete or remove it.'}"
            )
        rows[number] = cells
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    for place, name in enumerate(header):
        cells = [cell.replace(",", ".") for row in rows.values() for cell in row[place : place + 1]]
        if name and _fold(name) not in known and any(map(_NUMBER.fullmatch, cells)):
            raise InputError(
                f"{path}, line {start + 1}: the column {name!r} is not expected here. "
                f"Remove or rename it. {suggest(name, known.values())}"
            )
    cells_of = {(n, name): row[place] for n, row in rows.items() for name, place in places.items()}
    numbers = _numbers(path, cells_of, delimiter)
    columns = {name: np.array([numbers[number, name] for number in rows]) for name in places}
    return Table(path, columns, list(rows))


def table_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers keep every digit. Text that a spreadsheet would run as a formula gets a quote."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value is None else repr(float(value)).removesuffix(".0")

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (header, *rows))
    return text.getvalue()


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    wanted = {_fold(name): name for name in required}
    found: list[tuple[bool, int, str, list[str]]] = []
    nearest: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            # NumPy's savetxt writes the header as a comment.
            cells = _split(
                line.lstrip().removeprefix("#") if _is_comment(line) else line, delimiter
            )
            matches = len(wanted.keys() & map(_fold, cells))
            if matches == len(wanted):
                found.append((not _is_comment(line), number, delimiter, cells))
                break
            if matches > nearest[0]:
                nearest = matches, number, cells
        if found and any(
            _NUMBER.fullmatch(c.replace(",", ".")) for c in _split(line, found[-1][2])[:1]
        ):
            break
    if found:  # a title may mention the columns too, so take the line nearest the data
        return max(found)[1:]
    matches, number, cells = nearest
    if not matches:
        raise InputError(f"{path} has no header. Begin it with the line {','.join(required)}.")
    missing = [name for key, name in wanted.items() if key not in map(_fold, cells)]
    raise InputError(
        f"{path}, line {number + 1}: the header has no column {', '.join(missing)}. "
        f"It has {', '.join(map(repr, cells))}, and needs {', '.join(required)}."
    )


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.translate(_LOOK_ALIKES)
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _fold(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip().lstrip("'").casefold()
    return re.sub(r"[\s_]+", "_", name)


def _numbers(
    path: Path, cells: dict[tuple[int, str], str], delimiter: str
) -> dict[tuple[int, str], float]:
    """A file has one decimal mark. Where a mark may group thousands instead, that is an error."""

    def fault(key: tuple[int, str], cause: str) -> InputError:
        return InputError(f"{path}, line {key[0]}: {key[1]} is {cells[key]!r}, {cause}")

    commas = [key for key, cell in cells.items() if "," in cell]
    points = [key for key, cell in cells.items() if "." in cell]
    if commas and points:
        raise fault(
            commas[0],
            f"but line {points[0][0]} has {cells[points[0]]!r}. Use one decimal mark throughout, "
            "and no thousands separators.",
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(_GROUPED.fullmatch(cells[key]) for key in doubtful):
        raise fault(
            doubtful[0],
            "where the mark could separate thousands or decimals. Remove thousands separators, "
            "or write one more decimal.",
        )
    numbers = {}
    for key, cell in cells.items():
        text = cell.replace(",", ".").removesuffix("%").strip()
        if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
            raise fault(key, "which is not a number. Write one, or remove the row.")
        numbers[key] = float(text) / (100 if cell.endswith("%") else 1)
    return numbers
