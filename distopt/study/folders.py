"""Opens a run's folder: to read it, or as its one writer."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from distopt.config import build, format2, identity
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.data.formats import adapter
from distopt.data.identities import Physics
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.io import folder
from distopt.store.locks import DRIVER, WRITER, sole_driver, writers_turn
from distopt.store.records import ASIDE, VERSION, DamageError
from distopt.store.run import RunStore
from distopt.study.continuation import continued
from distopt.systems.base import System
from distopt.systems.inputs import files_used, input_name

log = logging.getLogger("distopt")

DRAFT = folder.STORE + ".new"


def open_run(path: Path) -> tuple[Config, RunStore]:
    """A run's latest config, which users may edit, and its store. Nothing is altered."""
    if not folder.is_run(path):
        raise InputError(
            f"{path} is not a run: it has no {folder.STORE}. Give the folder of `--out`."
        )
    store = RunStore(path / folder.STORE)
    file = path / folder.CONFIG
    for plan in (
        store.plans()[store.header["importing"] :][:1] if store.header.get("importing") else ()
    ):
        if plan.imported:  # it was killed after its data were in, and before it wrote its config
            return read_config(plan.config), store
    config = read_config(file if file.exists() else last_settings(store))
    if store.header["version"] < VERSION:
        config = read_config(format2.upgraded(config.to_dict()))
    return config, store


def last_settings(store: RunStore) -> dict[str, Any]:
    """The config that the run was last written under, which is also that of its result."""
    settings = store.header.get("study", store.header["config"])
    return format2.upgraded(settings) if store.header["version"] < VERSION else settings


def for_run(config: Config, store: RunStore | None, extending: bool = False) -> Config:
    """The config, checked against a run's stored data and completed with defaults from them.

    `extending` says that more simulation is to be added to the run.
    """
    if store is None:
        return continued(config, History(), 0)
    if config.model.choose_lag and not (last := last_settings(store)["model"]).get("choose_lag"):
        chosen = {"model.lag": last["lag"], "model.choose_lag": None}
        if not config.model.states and last.get("states") in build.STATES:
            chosen["model.states"] = last["states"]
        config = read_config(config, chosen)
    check_experiment(config, store, extending)
    return continued(config, store.history(), store.frame_time)


def check_experiment(config: Config, store: RunStore, extending: bool = False) -> None:
    """Raises if the config's settings describe other physics than the run has simulated."""
    matters = extending or not config.model.name  # a given model rests on no simulation
    if matters and _has_physics(store):
        identity.check_settings(store.path.parent, store.header, config, extending)


@contextmanager
def own_system(config: Config, store: RunStore | None) -> Iterator[tuple[System, Physics]]:
    """Builds the config's system, and gives it with the digests of its physics.

    It raises if the system cannot run, or if its physics differs from the stored run's.
    """
    system = build.system(config)
    header = store.header if store and _has_physics(store) else None
    run, rounds = (store.path.parent, len(store.plans())) if store else (Path(), 0)
    physics = identity.checked_physics(run, header, config, system, rounds)
    with identity.own_effects(config, system):
        with files_used() as used:  # the system may keep what it reads while it is checked
            runnable = build.runnable(system, config, store.begun_with() if store else "")
        read = {input_name(path, config.folder): digest for path, digest in used.items()}
        yield runnable, replace(physics, inputs=read | physics.inputs)


def _has_physics(store: RunStore) -> bool:
    """Whether a store holds simulated trajectories, its own or those of a run that it imported."""
    return store.has_simulated() or ("physics" in store.header and not store.is_bare())


@contextmanager
def writing(path: Path) -> Iterator[RunStore | None]:
    """Locks a run against other writers, and gives its store, if any, in the current format."""
    if not folder.is_run(path) and not (path / DRAFT).exists():
        folder.require_empty(path, ignoring={DRIVER, WRITER, folder.LOG})
    folder.make_folder(path)
    with sole_driver(path), folder.logging_to(path / folder.LOG):
        store = None
        if folder.is_run(path):
            with writers_turn(path):
                store = _repaired(path, thorough=False)
                if store.header["version"] < VERSION:
                    folder.write_config(path, open_run(path)[0])
                store = store.migrate({"study": last_settings(store)})
                store.note_versions()
        try:
            yield store
        except DamageError:  # the quick search has missed it, and would again
            with writers_turn(path):
                _repaired(path, thorough=True)
            raise


def _repaired(path: Path, thorough: bool) -> RunStore:
    store = RunStore(path / folder.STORE)
    for name in store.repair(thorough):
        log.warning(
            "%s was damaged. It is moved to %s, and made again.", store.path / name, path / ASIDE
        )
    return store


def stored_run(path: Path) -> RunStore | None:
    """The store of the run at `path`, or None if there is none or it holds nothing.

    So a corrected config may reuse the folder of a first attempt that stored nothing.
    """
    store = RunStore(path / folder.STORE) if folder.is_run(path) else None
    return store if store and (not store.is_bare() or (path / folder.RESULT).exists()) else None


@contextmanager
def own_run(
    path: Path, config: Config, frame_time: float, source: str, physics: Physics | None = None
) -> Iterator[RunStore]:
    """Creates or resumes a run, to simulate under a config that `for_run` has passed.

    `source` describes the system that will simulate, and `physics` is what `own_system` gave.
    """
    experiment: dict[str, Any] = {"source": source}
    with writing(path) as store:
        if store and store.begun_with() not in ("", source):
            raise InputError(
                f"{path} was made with {store.header['source']}, but here it would go on with "
                f"{source}. Use the same environment, or choose a new folder."
            )
        with writers_turn(path):
            if store and not stored_run(path):
                shutil.rmtree(path / DRAFT, ignore_errors=True)
                store.path.rename(path / DRAFT)
                store = None
            store = store or RunStore.create(path / folder.STORE, config.to_record(), frame_time)
            if not store.has_simulated():  # so there is no experiment to keep to yet
                experiment["config"] = config.to_record()
            if not store.plans():
                experiment["frame_time"] = frame_time
            if physics:
                record_physics(store, physics)
            change_study(store, config, experiment)
        yield store


@contextmanager
def adding_to(seen: RunStore, physics: Physics) -> Iterator[RunStore]:
    """Opens a run as its one writer, to keep more simulation in it. Its config stays as it is."""
    with writing(seen.path.parent) as store:
        assert store
        with writers_turn(seen.path.parent):
            record_physics(store, physics)
        yield store


def record_physics(store: RunStore, physics: Physics) -> None:
    """Stores the run's physics. After an accepted edit, the result so far is set aside."""
    stored = identity.stored_physics(store.header)
    path = store.path.parent
    if len(physics.edits) > len(stored.edits if stored else ()):
        log.warning("The run goes on with an edit of %s.", ", ".join(physics.edits[-1].changed))
        folder.keep_result(path, last_settings(store))
        folder.remove_result(path)
    if physics != stored:
        store.write_header({"physics": adapter(Physics).dump_python(physics, mode="json")})


def change_study(store: RunStore, config: Config, header: dict[str, Any] | None = None) -> None:
    """Saves `config` as the run's current one. A result found under other settings is set aside."""
    path = store.path.parent
    before = Config.model_validate(last_settings(store))
    keys = identity.changed_settings(before, config)
    if keys and (kept := folder.keep_result(path, before.to_record())):
        log.info("The run's result so far is kept in %s.", kept)
    if keys:
        store.write_frozen(None)
    if not identity.same_settings(before, config):
        folder.remove_result(path)
    changes = {**(header or {}), "study": config.to_record()}
    if any(store.header.get(key) != value for key, value in changes.items()):
        store.write_header(changes)
    folder.write_config(path, config)
    if store.header.get("importing"):
        store.write_header({"importing": None})
