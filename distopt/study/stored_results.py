"""Opens a stored result, together with the config and the run that it came from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distopt.config.identity import is_from
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.data.results import Result
from distopt.errors import InputError
from distopt.io import folder
from distopt.store.run import RunStore
from distopt.study.folders import check_experiment, last_settings, open_run


def stored_result(
    path: Path, overrides: Mapping[str, Any] | None = None
) -> tuple[Result, Config, RunStore | None]:
    """The result in a folder of `run` or `optimize`, with the config and the run that gave it."""
    store = open_run(path)[1] if folder.is_run(path) else None
    data = folder.read_result(path)
    if store and not data:
        raise InputError(
            f"{path} has no result yet. Finish it with `distopt run`, or use what it has with "
            "`distopt optimize`."
        )
    if not isinstance(data, dict) or "optima" not in data:
        raise InputError(f"{path} holds no result of `run` or `optimize`. Give their --out folder.")
    config = read_config(last_settings(store) if store else path / folder.CONFIG)
    for key in overrides or {}:
        if not key.startswith("names") and key not in (
            "folder",
            "system",
            "system.name",
            "model",
            "model.name",
            "model.states",
        ):
            raise InputError(
                f"{key} cannot be set here, since a report shows a result as it was found. Use "
                "`distopt optimize`."
            )
    config, result = (
        read_config(config, overrides),
        Result.from_dict(data, config.model.lag, config.fixed),
    )
    if (
        any(key.startswith("names") for key in overrides or {})
        and config.goal.target != result.target
    ):
        raise InputError(
            f"These names would change the target from {' or '.join(result.target)}, but a report "
            "shows a result as it was found. Choose other names, or use `distopt optimize`."
        )
    if not store and result.run:
        store = _run_of(result, path, config)
    if not store and result.nodes:
        raise InputError(f"The result in {path} does not name its run. Optimize again.")
    if store and len(store.plans()) < result.rounds:
        raise InputError(
            f"The result in {path} is from {result.rounds} rounds, but its run has only "
            f"{len(store.plans())}. Optimize again."
        )
    return result, config, store


def _run_of(result: Result, path: Path, config: Config) -> RunStore:
    """The run that the result in the folder `path` was optimized on."""
    assert result.run
    if not folder.is_run(run := path / result.run):
        raise InputError(
            f"The result in {path} is from the run {run}, which is no longer there. Move it back, "
            f"or give its new place as `run` in {path / folder.RESULT}."
        )
    store = open_run(run)[1]
    if not is_from(result, store.header, store.history()):
        raise InputError(
            f"The result in {path} is from other data than those that are now in {run}. Restore "
            "that run, or optimize again."
        )
    check_experiment(config, store)
    return store
