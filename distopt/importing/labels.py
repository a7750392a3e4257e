"""The many ways in which files spell a state."""

import re
import unicodedata
from decimal import Decimal

from distopt.markov.labels import Label

_NO_STATE = {"", "?", "NA", "None", "NaT", "--"}
_NO_STATE_IN_ANY_CASE = {"nan", "-nan", "n/a", "#n/a", "<na>", "null"}
# With a leading zero it is a name, such as a string of bits, whose length may matter.
_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]*)(\.[0-9]*)?([eE][+-]?[0-9]{1,3})?")
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")


def parse_label(text: str) -> Label | None:
    """Parses a table's cell into a label, or into None if the frame is unassigned.

    `7`, `7.0e+00` and `(12, 30)` are tuples of integers, as a system's labels are. Other text is a
    name.
    """
    if is_missing(text):
        return None
    fields = _NUMPY_SCALAR.sub(r"\1", text).strip()
    if fields[:1] + fields[-1:] in ("()", "[]"):  # NumPy prints an array with spaces alone
        fields = fields[1:-1] if "," in fields else ",".join(fields[1:-1].split())
    parts = [field.strip() for field in fields.removesuffix(",").split(",")]
    numbers = [number for number in map(whole_number, parts) if number is not None]
    if len(numbers) + sum(bool(part) and is_missing(part) for part in parts) == len(parts):
        return tuple(numbers) if len(numbers) == len(parts) else None
    return unicodedata.normalize("NFC", text)


def is_missing(text: str) -> bool:
    return text in _NO_STATE or text.casefold() in _NO_STATE_IN_ANY_CASE


def whole_number(text: str) -> int | None:
    """The integer that a text spells, or None if it spells none that fits into 64 bits."""
    if _NUMBER.fullmatch(text) and abs(value := Decimal(text)) < 10**18 and value == int(value):
        return int(value)
    return None
