"""Notices the files that a system reads while it simulates, since they are part of its physics."""

import hashlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from distopt.errors import is_installed

#: Begins the name of a worker's folder for copies of the driver's files.
COPIES = "distopt-files-"
_OF_THE_MACHINE = ("/proc/", "/sys/", "/etc/", "/run/", "/usr/", f"{Path.home()}/.")
_CODE = (".py", ".pyc", ".nbi", ".nbc")
_CLOCK_TICK = 0.02  # seconds, by which a file's time may lag

_watch = threading.local()


@contextmanager
def files_used() -> Iterator[dict[str, str | None]]:
    """Records the data files that this thread opens within the block.

    Afterwards, the dictionary maps each path to the file's digest, or to None if the thread wrote
    it. Any other file that changed within the block is left out, since that is how the output of
    another program looks.
    """
    _install_hook()
    used: dict[str, str | None] = {}
    opened: dict[str, bool] = {}
    began = time.time()
    _watch.opened = opened
    try:
        yield used
    finally:
        _watch.opened = None
    for path, written in opened.items():
        if os.path.isfile(path) and _is_data(path):
            if written:
                used[path] = None
            elif os.stat(path).st_mtime < began - _CLOCK_TICK:
                used[path] = file_digest(Path(path))


def file_digest(path: Path) -> str:
    status = path.stat()
    return _digest(path, status.st_mtime_ns, status.st_ctime_ns, status.st_size)


def input_name(path: str | Path, folder: str | Path) -> str:
    """The name under which a run records a file: relative to `folder` if it lies there.

    That is the config's folder, so the two can be moved together.
    """
    return str(Path(path).relative_to(folder) if Path(path).is_relative_to(folder) else path)


@lru_cache(1024)
def _digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _is_data(path: str) -> bool:
    is_other = path.startswith(_OF_THE_MACHINE) or path.endswith(_CODE) or COPIES in path
    return not is_other and not is_installed(path)


@cache
def _install_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watch, "opened", None)) is not None:
            with suppress(TypeError):  # it is a descriptor
                path = os.path.abspath(os.fsdecode(arguments[0]))
                opened[path] = opened.get(path) or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))

    sys.addaudithook(note)
