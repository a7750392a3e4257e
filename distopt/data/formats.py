"""How values become JSON and CSV."""

import csv
import hashlib
import io
import json
import platform
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter

from distopt.arrays import tidy_time
from distopt.control.protocol import Protocol
from distopt.systems.hoomd import hoomd_version
from distopt.version import __version__

#: Marks a field that the JSON leaves out if it is None.
IF_ANY = Field(exclude_if=lambda value: value is None)


def _adapter(kind: Any) -> TypeAdapter[Any]:
    """A converter from a dataclass to plain JSON values and back. Arrays pass through it."""
    return TypeAdapter(kind | None, config=ConfigDict(arbitrary_types_allowed=True))


adapter: Callable[[type], TypeAdapter[Any]] = cache(_adapter)


class Plain:
    """The base of dataclasses whose JSON form is just their fields."""

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain JSON values, which is what `--json` prints."""
        return adapter(type(self)).dump_python(self, by_alias=True)


def versions() -> dict[str, str]:
    """The versions of distopt, Python, Ray and, where it is installed, HOOMD-blue."""
    installed = {"distopt": __version__, "python": platform.python_version()}
    installed["ray"] = metadata.version("ray")
    return installed | ({"hoomd": version} if (version := hoomd_version()) else {})


def with_versions(answer: Any) -> dict[str, Any]:
    """A command's result with the software's versions, as result.json and `--json` give it."""
    return {"versions": versions()} | answer.to_dict()


def digest(*parts: Any) -> str:
    """A hash of some JSON values and arrays, in sixteen hexadecimal digits."""

    def content(array: np.ndarray) -> str:
        return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()

    return hashlib.sha256(json.dumps(parts, default=content).encode()).hexdigest()[:16]


def columns(protocol: Protocol) -> dict[str, list[float]]:
    return dict(zip(protocol.names, protocol.values.T.tolist(), strict=True))


def protocol_csv(protocol: Protocol) -> str:
    times = [tidy_time(time) for time in protocol.times]
    return table_csv(["time", *protocol.names], np.column_stack([times, protocol.values]).tolist())


def table_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table as CSV text, in which numbers keep every digit.

    Text that a spreadsheet would run as a formula gets a leading quote.
    """

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
        return "" if value is None else repr(float(value)).removesuffix(".0")

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in (header, *rows))
    return text.getvalue()
