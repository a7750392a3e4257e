"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path
from typing import TextIO

from distopt.errors import InputError

_BLOCK = 1 << 22  # bytes; also the longest line


def open_text(path: Path, max_bytes: float) -> TextIO:
    """With plain newlines. The encoding is UTF-8, UTF-16 with its mark, or else Windows-1252."""
    try:
        if path.stat().st_size > max_bytes:
            raise InputError(f"{path} is over {max_bytes / 1e6:,.0f} MB. Is it the right file?")
        return open(path, encoding=_encoding(path), errors="replace")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _encoding(path: Path) -> str:
    decoder: codecs.IncrementalDecoder
    encoding, decoder = "utf-8-sig", codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        if file.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return "utf-16"
        while block := file.read(_BLOCK):
            endless = len(block) == _BLOCK and b"\n" not in block and b"\r" not in block
            if b"\0" in block or endless:
                raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
            try:
                decoder.decode(block, final=len(block) < _BLOCK)
            except UnicodeDecodeError:
                encoding, decoder = "cp1252", codecs.getincrementaldecoder("latin-1")()
    return encoding
