"""Keeps a run to one writer. The operating system frees the locks of a process that dies."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from distopt.errors import DistoptError, InputError

DRIVER, WRITER = ".lock", ".lock-store"


@contextmanager
def sole_driver(folder: Path) -> Iterator[None]:
    """Refuses to enter while another process drives the run in this folder."""
    lock = FileLock(folder / DRIVER)
    try:
        lock.acquire(timeout=0.4)  # `is_running` holds the lock for an instant
    except Timeout:
        raise InputError(
            f"Another process is writing {folder}. Wait for it, or stop it first."
        ) from None
    except (OSError, NotImplementedError) as error:
        raise DistoptError(
            f"{lock.lock_file} cannot be locked ({error}), so a second writer could not be kept "
            "out. Put the run on a filesystem that supports flock."
        ) from None
    try:
        yield
    finally:
        lock.release()


def writers_turn(folder: Path) -> BaseFileLock:
    """The lock on the store itself. Taking it waits for an aggregator that outlived its driver."""
    return FileLock(folder / WRITER, thread_local=False)


def is_running(folder: Path) -> bool:
    """Tries the driver's lock, which `filelock` cannot do without permission to write."""
    try:
        with open(folder / DRIVER) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (FileNotFoundError, BlockingIOError) as error:
        return isinstance(error, BlockingIOError)
    return False
