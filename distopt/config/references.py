"""Finds the systems, models and objective terms that a config names, and calls their makers."""

import importlib
import inspect
import os
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from distopt.config.schema import Config
from distopt.errors import InputError, suggest, users_code

ESTIMATORS = {
    "counts": "distopt.estimation.estimators:CountsEstimator",
    "paper": "distopt.estimation.estimators:PaperEstimator",
}
PLANNERS = {
    "protocols": "distopt.planning.along_protocols:AlongProtocols",
    "nodes": "distopt.planning.at_nodes:AtNodes",
}
OBJECT_PREFIX = "Python object "
_MOST_SHIPPED = 5e8  # bytes


def object_name(value: Any, key: str) -> str:
    """The text that stands for a Python object under a config's `key`, to keep it plain data."""
    return f"{OBJECT_PREFIX}{getattr(value, '__name__', type(value).__name__)} as {key}"


def resolve(config: Config, key: str, reference: str, built_in: Mapping[str, str] = {}) -> Any:
    """The object behind a built-in name, `file.py:name` or `module:name`."""
    if reference in config._objects:
        return config._objects[reference]
    if reference.startswith(OBJECT_PREFIX):
        raise InputError(
            f"{key} was a {reference.partition(' as ')[0]} in the script that made this run. "
            f"Give it again, as an override of {key}, or name it as file.py:name."
        )
    source, _, name = built_in.get(reference, reference).rpartition(":")
    if not source:
        hint = f"{suggest(reference, built_in)} " if built_in else ""
        raise InputError(
            f"{key} = {reference!r} is not known. {hint}"
            "Name your own as 'file.py:name' or 'module:name'."
        )
    path = Path(config.folder, source)
    if config.resources.ship and config.folder not in sys.path:
        sys.path.append(config.folder)  # as on the workers, for modules that are imported later
    with users_code(f"{key} = {reference!r}"), _importing_from(path.parent):
        module = _run_file(path, key) if source.endswith(".py") else importlib.import_module(source)
    if not hasattr(module, name):
        public = [option for option in vars(module) if not option.startswith("_")]
        raise InputError(f"{key}: {source} defines no {name!r}. {suggest(name, public)}")
    return getattr(module, name)


def call(maker: Callable[..., Any], key: str, options: Mapping[str, Any]) -> Any:
    """Calls a class or function with the `options` from the config's table `key`.

    They are first checked against its signature.
    """
    parameters = inspect.signature(maker).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    hints = _hints(maker)
    checked = dict(options)
    for name, value in options.items():
        if name not in parameters and not takes_any:
            raise InputError(
                f"{key}.{name} = {value!r}: there is no such key. {suggest(name, parameters)}"
            )
        if name in hints and isinstance(value, str | int | float | list):
            try:
                adapter = TypeAdapter(hints[name], config={"arbitrary_types_allowed": True})
                checked[name] = adapter.validate_python(value)
            except ValidationError as error:
                raise InputError(f"{key}.{name} = {value!r}: {error.errors()[0]['msg']}.") from None
    with users_code(key):
        return maker(**checked)


def references(config: Config) -> list[str]:
    """The names by which a config refers to code, such as its system and its objective terms."""
    named = [config.system and config.system.name, config.model.name, config.model.states]
    named.append(config.feedback.observe)
    named += [name for name in (config.model.estimator, config.sampling.along) if ":" in str(name)]
    return [name for name in (*named, *config.optimizer.terms) if isinstance(name, str)]


def shipped_files(config: Config) -> dict[str, Path]:
    """The files that `resources.ship` lists, by their names within the config's folder."""
    home = Path(config.folder).resolve()
    found = {}
    for name in config.resources.ship:
        path = Path(os.path.normpath(home / name))
        if not path.exists():
            raise InputError(f"resources.ship lists {path}, which does not exist.")
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                found[os.path.relpath(file, home)] = file
    if (size := sum(file.stat().st_size for file in found.values())) > _MOST_SHIPPED:
        raise InputError(
            f"resources.ship lists {size / 1e6:,.0f} MB, but may list {_MOST_SHIPPED / 1e6:,.0f}. "
            "Put such large files on every node yourself."
        )
    return found


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Lets a user's code import its neighbours in a folder, as it could when it was a script."""
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.reverse()
        sys.path.remove(str(folder))
        sys.path.reverse()


def _hints(maker: Callable[..., Any]) -> dict[str, Any]:
    """The type annotations of `maker`'s arguments that are simple enough to check TOML against."""
    function = maker.__init__ if inspect.isclass(maker) else maker
    hints = getattr(function, "__annotations__", {})
    simple = (int, float, bool, str, typing.Literal, tuple, list)
    return {
        name: hint for name, hint in hints.items() if (typing.get_origin(hint) or hint) in simple
    }


def _run_file(path: Path, key: str) -> types.ModuleType:
    if not path.is_file():
        raise InputError(f"{key} names {path}, which does not exist.")
    module = types.ModuleType(f"distopt_user_{path.stem}")
    module.__file__ = str(path)
    # Dataclasses look their module up while they are defined, and Numba's cache needs its name
    # later. Classes that cannot be found under that name travel to the workers by value, so that
    # these need no copy of the file. So an empty module takes its place.
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        sys.modules[module.__name__] = types.ModuleType(module.__name__)
    return module
