"""Opens a run's folder: to read it, or as its one writer."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distopt.campaign.continuation import continued
from distopt.config.experiment import check_same_experiment, fingerprints
from distopt.config.load import differences, read_config
from distopt.config.schema import Config
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.io import folder
from distopt.store.locks import DRIVER, WRITER, sole_driver, writers_turn
from distopt.store.records import DamageError
from distopt.store.run import RunStore

log = logging.getLogger("distopt")

_DRAFT = folder.STORE + ".new"
# Under a change of these keys, a run's result still answers its config.
_SAME_QUESTION = ("budget.", "verification.", "imported")
# These do not even change the answer. The frame time is fixed, and can only be spelt out or not.
_SAME_ANSWER = ("resources.", "folder", "report", "names", "sampling.frame_time")


def open_run(path: Path) -> tuple[Config, RunStore]:
    """A run's latest config, which users may edit, and its store. Nothing is altered."""
    if not folder.is_run(path):
        raise InputError(
            f"{path} is not a run: it has no {folder.STORE}. Give the folder of `--out`."
        )
    store, file = RunStore(path / folder.STORE), path / folder.CONFIG
    return read_config(file if file.exists() else last_settings(store)), store


def last_settings(store: RunStore) -> dict[str, Any]:
    """The config that the run was last written under, which is also that of its result."""
    return store.header.get("study", store.header["config"])


def for_run(config: Config, store: RunStore | None, extending: bool = False) -> Config:
    """The config as it applies to a run's data, once it is clear that they hold for it.

    `extending` says that more simulation is to be added to the run.
    """
    if store is None:
        return continued(config, History(), 0)
    check_experiment(config, store, extending)
    return continued(config, store.history(), store.frame_time)


def check_experiment(config: Config, store: RunStore, extending: bool = False) -> None:
    """Raises if the run has simulated another experiment than the config's."""
    matters = extending or not config.model.name  # a given model rests on no simulation
    if matters and store.has_simulated():
        first, files = read_config(store.header["config"]), store.header.get("files", {})
        check_same_experiment(store.path.parent, first, files, config, extending)


@contextmanager
def writing(path: Path) -> Iterator[RunStore | None]:
    """Keeps other writers out of a run. Gives its store, if it has one, in the current format."""
    if not folder.is_run(path) and not (path / _DRAFT).exists():
        folder.require_empty(path, ignoring={DRIVER, WRITER, folder.LOG})
    folder.make_folder(path)
    with sole_driver(path), folder.logging_to(path / folder.LOG):
        store = None
        if folder.is_run(path):
            with writers_turn(path):
                store = _repaired(path, thorough=False).migrate()
        try:
            yield store
        except DamageError:  # the quick search has missed it, and would again
            with writers_turn(path):
                _repaired(path, thorough=True)
            raise


def _repaired(path: Path, thorough: bool) -> RunStore:
    store = RunStore(path / folder.STORE)
    for name in store.repair(thorough):
        log.warning("%s was damaged, and is made again.", store.path / name)
    return store


def stored_run(path: Path) -> RunStore | None:
    """The store at `path`, unless there is none or it holds nothing.

    A first attempt that stored nothing is no reason to keep a mended config out.
    """
    store = RunStore(path / folder.STORE) if folder.is_run(path) else None
    return store if store and (not store.is_bare() or (path / folder.RESULT).exists()) else None


@contextmanager
def own_run(path: Path, config: Config, frame_time: float, source: str) -> Iterator[RunStore]:
    """Creates or resumes a run, to simulate under a config that `for_run` has passed.

    `source` describes the system that will simulate.
    """
    experiment: dict[str, Any] = {"source": source, "files": fingerprints(config)}
    with writing(path) as store:
        if store and store.begun_with() not in ("", source):
            raise InputError(
                f"{path} was made with {store.header['source']}, but here it would go on with "
                f"{source}. Use the same environment, or choose a new folder."
            )
        with writers_turn(path):
            if store and not stored_run(path):
                shutil.rmtree(path / _DRAFT, ignore_errors=True)
                store.path.rename(path / _DRAFT)
                store = None
            store = store or RunStore.create(path / folder.STORE, config.to_dict(), frame_time)
            if not store.has_simulated():  # so there is no experiment to keep to yet
                experiment["config"] = config.to_dict()
            if not store.plans():
                experiment["frame_time"] = frame_time
            change_study(store, config, experiment)
        yield store


def same_question(before: Config, config: Config) -> bool:
    """Whether a result that was found under one config still answers the other."""
    return all(key.startswith(_SAME_QUESTION) for key in _changed_keys(before, config))


def _changed_keys(before: Config, config: Config) -> list[str]:
    """Those that may change the answer."""
    old, new = (each.to_dict() | {"goal": each.goal.to_dict()} for each in (before, config))
    keys = [key for key, *_ in differences(old, new)]
    if list(before.parameters) != list(config.parameters):
        keys.append("parameters")
    return [key for key in keys if not key.startswith(_SAME_ANSWER)]


def change_study(store: RunStore, config: Config, header: dict[str, Any] | None = None) -> None:
    """Makes `config` the run's own. A result that was found under another is set aside first."""
    path, before = store.path.parent, Config.model_validate(last_settings(store))
    keys = _changed_keys(before, config)
    if keys and (kept := folder.keep_result(path, before.to_dict())):
        log.info("The run's result so far is kept in %s.", kept)
    if keys:
        store.write_frozen(None)
    if not same_question(before, config):
        folder.remove_result(path)
    changes = {**(header or {}), "study": config.to_dict()}
    if any(store.header.get(key) != value for key, value in changes.items()):
        store.write_header(changes)
    folder.write_config(path, config)
