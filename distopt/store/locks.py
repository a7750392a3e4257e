"""Keeps a run to one writer. The operating system frees the locks of a process that dies."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from distopt.errors import DistoptError, InputError

DRIVER, WRITER = ".lock", ".lock-store"


@contextmanager
def sole_driver(folder: Path) -> Iterator[None]:
    with open(folder / DRIVER, "a") as lock:
        # `is_running` takes the lock for an instant, so one refusal proves nothing.
        if not any(_try(lock, fcntl.LOCK_EX, wait) for wait in (0, 0.1, 0.3)):
            raise InputError(f"Another process is writing {folder}. Wait for it, or stop it first.")
        yield


def writers_turn(folder: Path) -> IO[str]:
    """Waits for an aggregator that has outlived its driver. The turn ends when the file closes."""
    lock = open(folder / WRITER, "a")  # noqa: SIM115
    fcntl.flock(lock, fcntl.LOCK_EX)
    return lock


def is_running(folder: Path) -> bool:
    if not (folder / DRIVER).exists():
        return False
    with open(folder / DRIVER) as lock:
        return not _try(lock, fcntl.LOCK_SH, 0)


def _try(lock: IO[str], kind: int, wait: float) -> bool:
    time.sleep(wait)
    try:
        fcntl.flock(lock, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        raise DistoptError(
            f"{lock.name} cannot be locked ({error.strerror}), so a second writer could not be "
            "kept out. Put the run on a filesystem that supports flock."
        ) from None
    return True
