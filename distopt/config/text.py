"""Text files as editors and spreadsheets save them."""

from pathlib import Path
from typing import TextIO

from bs4 import UnicodeDammit

from distopt.errors import InputError

_BLOCK = 1 << 22  # bytes
# Python's names for the encodings with a byte order mark, under which it skips the mark.
_MARKED = {"utf-8": "utf-8-sig", "utf-16le": "utf-16", "utf-16be": "utf-16"}


def open_text(path: Path, max_bytes: float) -> TextIO:
    """Opens a file in UTF-8, in UTF-16 with its mark, or in Windows-1252, with plain newlines."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is over {max_bytes / 1e6:,.0f} MB. Is it the right file?")
        with path.open("rb") as file:
            # A table may not fit into memory, and its plain ASCII says nothing about the encoding.
            blocks = iter(lambda: file.read(_BLOCK) + file.readline(_BLOCK), b"")
            sample = next((block for block in blocks if not block.isascii() or 0 in block), b" ")
        guess = UnicodeDammit(sample, user_encodings=["utf-8", "cp1252", "latin-1"])
        marked = _MARKED.get(guess.detector.sniffed_encoding or "")
        if 0 in sample and marked != "utf-16":
            raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
        return open(path, encoding=marked or guess.original_encoding, errors="replace")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
