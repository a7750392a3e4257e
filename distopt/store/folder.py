"""A run's folder: its lock, config, log and results."""

import fcntl
import filecmp
import json
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from distopt.config.load import differences, read_config
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.store.run import RunStore

STORE, CONFIG, LOG, LOCK = "store.zarr", "config.toml", "run.log", ".lock"
RESULT = "result.json"
# These leave all stored data and decisions valid.
_RESUMABLE = ("budget.", "resources.", "verification.", "folder")


def is_run(folder: Path) -> bool:
    return (folder / STORE).is_dir()


def open_run(folder: Path) -> tuple[Config, RunStore]:
    if not is_run(folder):
        raise InputError(f"{folder} is not a run: it has no {STORE}. Give the folder of `--out`.")
    store = RunStore(folder / STORE)
    return read_config(_latest_config(folder, store)), store


@contextmanager
def own_run(folder: Path, config: Config, frame_time: float, source: str) -> Iterator[RunStore]:
    """Creates or resumes a run, and keeps other writers out. The system frees a dead one's lock."""
    if not is_run(folder):
        require_empty(folder, ignoring={LOCK, STORE + ".new"})
    make_folder(folder)
    with open(folder / LOCK, "a") as lock:
        # `is_running` takes the lock for an instant, so one refusal proves nothing.
        if not any(_try_lock(lock.fileno(), fcntl.LOCK_EX, wait) for wait in (0, 0.1, 0.3)):
            raise InputError(f"Another process is writing {folder}. Wait for it, or stop it first.")
        if is_run(folder):
            store = RunStore(folder / STORE)
            _check_resumable(folder, store, config)
            if store.source != source:
                raise InputError(
                    f"{folder} was made with {store.source}, but here it would go on with "
                    f"{source}. Use the same environment, or choose a new folder."
                )
        else:
            store = RunStore.create(folder / STORE, config.to_dict(), frame_time, source)
        write_config(folder, config)
        with _logging_to(folder / LOG):
            yield store


def is_running(folder: Path) -> bool:
    if not (folder / LOCK).exists():
        return False
    with open(folder / LOCK) as lock:
        return not _try_lock(lock.fileno(), fcntl.LOCK_SH, 0)


def require_empty(folder: Path, ignoring: set[str] | None = None) -> None:
    """Results never overwrite other files."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a new folder for the results.")
    if folder.exists() and {path.name for path in folder.iterdir()} - (ignoring or set()):
        raise InputError(f"{folder} already holds files. Choose a new folder for the results.")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be created: {error.strerror}.") from None


def write_config(folder: Path, config: Config) -> None:
    write_text(folder / CONFIG, tomli_w.dumps(config.to_dict()))


def write_answer(folder: Path, tables: dict[str, str], summary: dict[str, Any]) -> None:
    """result.json comes last, so the tables are there whenever it is."""
    for name, text in tables.items():
        write_text(folder / name, text)
    write_text(folder / RESULT, json.dumps(summary, indent=1, allow_nan=False) + "\n")


def read_result(folder: Path) -> dict[str, Any] | None:
    return json.loads((folder / RESULT).read_text()) if (folder / RESULT).exists() else None


def write_text(path: Path, text: str) -> None:
    """A reader finds the old file or the new one, never a part."""
    draft = path.with_name(f".{path.name}.new")
    draft.write_text(text, encoding="utf-8")
    os.replace(draft, path)


def _latest_config(folder: Path, store: RunStore) -> Config:
    if not (folder / CONFIG).exists():
        return read_config(store.config)
    config = read_config(folder / CONFIG)
    _check_resumable(folder, store, config)  # the file may have been edited
    return config


def _check_resumable(folder: Path, store: RunStore, config: Config) -> None:
    original = read_config(store.config)
    changes = list(differences(original.to_dict(), config.to_dict()))
    if list(original.controls) != list(config.controls):
        changes.append(("the order of the parameters", [*original.controls], [*config.controls]))
    for name in set(
        re.findall(r'"([^"]+\.(?:py|gsd|csv))[:"]', json.dumps(store.config, ensure_ascii=False))
    ):
        # A run may move, but not to a folder with other files of the same names.
        paths = Path(original.folder, name), Path(config.folder, name)
        if all(path.is_file() for path in paths) and not filecmp.cmp(*paths, shallow=False):
            changes.append(("the file", str(paths[0]), str(paths[1])))
    for key, old, new in changes:
        if not key.startswith(_RESUMABLE):
            raise InputError(
                f"{folder} was made with {key} = {json.dumps(old)}, not {json.dumps(new)}. Only "
                "[budget], [verification] and [resources] may change in a run. Restore the value "
                "or choose a new folder; `distopt optimize` reuses the data for another goal."
            )


def _try_lock(descriptor: int, kind: int, wait: float) -> bool:
    time.sleep(wait)
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    logger, handler = logging.getLogger("distopt"), logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    except BaseException as error:
        # Only for the file: the caller gets the error itself.
        cause = str(error) or type(error).__name__
        handler.emit(logging.makeLogRecord({"msg": "Stopped: %s", "args": (cause,)}))
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()
