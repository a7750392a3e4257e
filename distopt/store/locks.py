"""Keeps a run to one writer. The operating system frees the locks of a process that dies.

Where `flock` is missing, the filelock package would use marker files, which outlive their process.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from distopt.errors import DistoptError, InputError

DRIVER = ".lock"
WRITER = ".lock-store"
_PATIENCE = 0.4  # seconds; `is_running` holds the driver's lock for an instant


@contextmanager
def sole_driver(folder: Path) -> Iterator[None]:
    """Holds the driver's lock on a run's folder, or raises if another process drives that run."""
    with _lock_file(folder / DRIVER) as file:
        if not _take(file, fcntl.LOCK_EX | fcntl.LOCK_NB):
            time.sleep(_PATIENCE)
            if not _take(file, fcntl.LOCK_EX | fcntl.LOCK_NB):
                raise InputError(
                    f"Another process is writing {folder}. Wait for it, or stop it first."
                )
        yield


@contextmanager
def writers_turn(folder: Path) -> Iterator[None]:
    """Holds the lock for writing the store, after waiting for any aggregator that still has it.

    An aggregator may outlive its driver.
    """
    with _lock_file(folder / WRITER) as file:
        _take(file, fcntl.LOCK_EX)
        yield


def is_running(folder: Path) -> bool:
    """Whether a process holds the driver's lock on a run. The test needs no right to write."""
    try:
        with open(folder / DRIVER) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:  # where nothing can be locked, no run is let in
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def _lock_file(path: Path) -> Iterator[IO[str]]:
    try:
        file = path.open("a")
    except OSError as error:
        raise DistoptError(
            f"{path} cannot be written: {error.strerror}. Work on a copy of the run that you can "
            "write."
        ) from None
    with file:
        yield file
        fcntl.flock(file, fcntl.LOCK_UN)  # closing would not, if the user's code has forked


def _take(file: IO[str], how: int) -> bool:
    """Locks a file with `flock`, and returns False if another process holds the lock."""
    try:
        fcntl.flock(file, how)
    except BlockingIOError:
        return False
    except OSError as error:
        raise DistoptError(
            f"{file.name} cannot be locked ({error.strerror}), so a second writer could not be "
            "kept out. Put the run on a filesystem that supports flock."
        ) from None
    return True
