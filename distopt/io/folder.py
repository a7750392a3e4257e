"""The files of a run's folder, and of the folders that other results go to."""

import json
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomli_w

from distopt.config.schema import Config
from distopt.errors import DistoptError, InputError

log = logging.getLogger("distopt")

STORE = "store.zarr"
CONFIG = "config.toml"
LOG = "run.log"
RESULT = "result.json"
PROTOCOL = "protocol.csv"
PROTOCOL_RECORD = "protocol.json"
STEPS = "steps.csv"
REPORT = "report.html"
PROGRESS = "progress.html"
EARLIER = "results"


def is_run(folder: Path) -> bool:
    return (folder / STORE).is_dir()


def require_lasting(folder: Path) -> None:
    """Raises for a URL or a temporary folder of Ray's, where results would be lost."""
    if folder.parts and re.fullmatch(r"\w{2,}:", folder.parts[0]):
        raise InputError(
            f"The results cannot go to {folder.parts[0]}//, since distopt writes only to mounted "
            "filesystems. Give a folder on one, and copy it there afterwards."
        )
    if {"runtime_resources", "working_dir_files"} <= set(folder.absolute().parts):
        raise InputError(
            f"{folder.absolute()} lies in Ray's copy of the job's working directory, which Ray "
            "deletes. Give an absolute path on a disk that lasts."
        )


def require_empty(folder: Path, ignoring: set[str] | None = None) -> None:
    """Raises unless a folder is new or empty, so that results never overwrite other files."""
    require_lasting(folder)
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
    write_text(folder / CONFIG, tomli_w.dumps(config.to_record()))


def write_answer(folder: Path, tables: dict[str, str], summary: dict[str, Any]) -> None:
    """Writes a result's CSV tables and its result.json to a folder.

    The JSON comes last, so the tables are there whenever it is.
    """
    for name in (STEPS, REPORT, PROGRESS):  # they tell of an earlier answer
        (folder / name).unlink(missing_ok=True)
    for name, text in tables.items():
        write_text(folder / name, text)
    write_text(folder / RESULT, json.dumps(summary, indent=1, allow_nan=False) + "\n")


def remove_result(folder: Path) -> None:
    for name in (RESULT, PROTOCOL, PROTOCOL_RECORD, STEPS, REPORT):
        (folder / name).unlink(missing_ok=True)


def keep_result(
    run: Path, settings: dict[str, Any], unless: dict[str, Any] | None = None
) -> Path | None:
    """Copies a run's result, if any, to the next numbered folder in `results`, with its `settings`.

    It is copied `unless` it equals another result, or the last such folder has it already. Returns
    the folder that holds it.
    """
    try:
        result = read_result(run)
    except InputError:  # it is damaged, and about to be made again
        return None
    if result is None or result == json.loads(json.dumps(unless)):
        return None
    result["run"] = "../.."
    kept = sorted((run / EARLIER).glob("[0-9][0-9][0-9]/"))
    if kept and read_result(kept[-1]) == result:
        return kept[-1]
    draft = run / EARLIER / ".new"
    shutil.rmtree(draft, ignore_errors=True)
    make_folder(draft)
    write_text(draft / CONFIG, tomli_w.dumps(settings))
    for name in (PROTOCOL, PROTOCOL_RECORD, STEPS, REPORT):
        if (run / name).exists():
            shutil.copyfile(run / name, draft / name)
    write_text(draft / RESULT, json.dumps(result, indent=1) + "\n")
    return draft.rename(run / EARLIER / f"{int(kept[-1].name) + 1 if kept else 1:03d}")


def read_result(folder: Path) -> dict[str, Any] | None:
    try:
        return json.loads((folder / RESULT).read_text()) if (folder / RESULT).exists() else None
    except ValueError as error:
        raise InputError(
            f"{folder / RESULT} is damaged ({error}). The command that wrote it makes it again."
        ) from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a draft to write, which replaces `path` atomically at the end of the block.

    A reader finds the old file or the new, never a part.
    """
    draft = path.with_name(f".{path.name}.new")
    try:
        path.parent.mkdir(exist_ok=True)
        yield draft
        with draft.open("rb") as file:  # or a power cut could leave an empty file in its place
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise DistoptError(
            f"{path} could not be written: {error.strerror}. Fix the cause, then run the same "
            "command again."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Ignores a failed write, since the store reports a full disk in plain words."""


@contextmanager
def logging_to(path: Path) -> Iterator[None]:
    """Within the block, distopt's messages are added to this file too."""
    handler = _LogFile(path, encoding="utf-8", delay=True)
    level = log.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    log.addHandler(handler)
    try:
        yield
    except BaseException as error:
        # Only for the file: the caller gets the error itself.
        cause = str(error) or type(error).__name__
        with suppress(OSError):
            handler.emit(logging.makeLogRecord({"msg": "Stopped: %s", "args": (cause,)}))
        raise
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        with suppress(OSError):
            handler.close()
