"""A run's folder: its config, log and results, and when a run may be resumed."""

import ast
import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomli_w

from distopt.config.load import differences, read_config
from distopt.config.references import own_files
from distopt.config.schema import Config
from distopt.errors import DistoptError, InputError
from distopt.store.locks import DRIVER, WRITER, sole_driver, writers_turn
from distopt.store.run import RunStore

log = logging.getLogger("distopt")

STORE, CONFIG, LOG = "store.zarr", "config.toml", "run.log"
RESULT, REPORT = "result.json", "report.html"
_DRAFT = STORE + ".new"
# These leave all stored data and decisions valid.
_RESUMABLE = ("budget.", "resources.", "verification.", "folder", "report")


def is_run(folder: Path) -> bool:
    return (folder / STORE).is_dir()


def open_run(folder: Path) -> tuple[Config, RunStore]:
    if not is_run(folder):
        raise InputError(f"{folder} is not a run: it has no {STORE}. Give the folder of `--out`.")
    store = RunStore(folder / STORE)
    config = read_config(folder / CONFIG if (folder / CONFIG).exists() else store.header["config"])
    _check_same_config(folder, store, config)  # the file may have been edited
    return config, store


@contextmanager
def own_run(folder: Path, config: Config, frame_time: float, source: str) -> Iterator[RunStore]:
    """Creates or resumes a run, and keeps other writers out. `source` says what simulates."""
    if not is_run(folder) and not (folder / _DRAFT).exists():
        require_empty(folder, ignoring={DRIVER, WRITER, LOG})
    make_folder(folder)
    with sole_driver(folder), _logging_to(folder / LOG):
        with writers_turn(folder):
            header = {"source": source, "files": _digests(config)}
            store = RunStore(folder / STORE) if is_run(folder) else None
            if store and store.is_bare() and not (folder / RESULT).exists():
                # A first attempt that stored nothing is no reason to keep a mended config out.
                shutil.rmtree(folder / _DRAFT, ignore_errors=True)
                store.path.rename(folder / _DRAFT)
                store = None
            if store:
                _resume(folder, store, config, header)
            else:
                store = RunStore.create(folder / STORE, config.to_dict(), frame_time, **header)
        write_config(folder, config)
        yield store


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
    (folder / REPORT).unlink(missing_ok=True)  # it tells of an earlier answer
    for name, text in tables.items():
        write_text(folder / name, text)
    write_text(folder / RESULT, json.dumps(summary, indent=1, allow_nan=False) + "\n")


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
    """A file to write in place of `path`. A reader finds the old one or the new, never a part."""
    draft = path.with_name(f".{path.name}.new")
    try:
        path.parent.mkdir(exist_ok=True)
        yield draft
        os.replace(draft, path)
    except OSError as error:
        raise DistoptError(
            f"{path} could not be written: {error.strerror}. Fix the cause, then run the same "
            "command again."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def _resume(folder: Path, store: RunStore, config: Config, header: dict[str, Any]) -> None:
    if config.imported and all(plan.imported for plan in store.plans()) and not store.has_checks():
        store.write_header(config=config.to_dict(), **header)  # the data do not depend on these
    _check_same_config(folder, store, config)
    if store.begun_with() not in ("", header["source"]):
        raise InputError(
            f"{folder} was made with {store.header['source']}, but here it would go on with "
            f"{header['source']}. Use the same environment, or choose a new folder."
        )
    for name, digest in store.header.get("files", {}).items():
        if header["files"].get(name, digest) != digest:
            if not config.resources.accept_edits:
                raise InputError(
                    f"{folder} was made with the file {name}, which has changed since. Restore it "
                    "or choose a new folder. If the physics and the labels are the same, add "
                    "--set resources.accept_edits=true."
                )
            log.warning("%s has changed, and the run goes on with it.", name)
            store.write_header(files=store.header["files"] | {name: header["files"][name]})
    for name in store.repair():
        log.warning("%s was damaged, and is made again.", store.path / name)


def _digests(config: Config) -> dict[str, str]:
    """Comments and layout do not count in Python files."""
    digests = {}
    for name, path in own_files(config).items():
        if path.suffix == ".py":
            digest = hashlib.sha256(ast.unparse(ast.parse(path.read_bytes())).encode())
        else:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256")
        digests[name] = digest.hexdigest()
    return digests


def _check_same_config(folder: Path, store: RunStore, config: Config) -> None:
    original = read_config(store.header["config"])
    changes = list(differences(original.to_dict(), config.to_dict()))
    if list(original.controls) != list(config.controls):
        changes.append(("the order of the parameters", [*original.controls], [*config.controls]))
    for key, old, new in changes:
        if not key.startswith(_RESUMABLE):
            raise InputError(
                f"{folder} was made with {key} = {json.dumps(old)}, not {json.dumps(new)}. Only "
                "[budget], [verification] and [resources] may change in a run. Restore the value "
                "or choose a new folder; `distopt optimize` reuses the data for another goal."
            )


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is for the store to report, in plain words."""


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler, level = _LogFile(path, encoding="utf-8", delay=True), log.level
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
