"""Finds the systems, models and objective terms that a config names, and calls their makers."""

import importlib
import inspect
import sys
import traceback
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from distopt.config.schema import Config
from distopt.errors import DistoptError, InputError, suggest

OBJECT_PREFIX = "Python object "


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
    with users_code(f"{key} = {reference!r}"):
        if source.endswith(".py"):
            module = _run_file(Path(config.folder, source), key)
        else:
            module = importlib.import_module(source)
    if not hasattr(module, name):
        public = [option for option in vars(module) if not option.startswith("_")]
        raise InputError(f"{key}: {source} defines no {name!r}. {suggest(name, public)}")
    return getattr(module, name)


def call(maker: Callable[..., Any], key: str, options: Mapping[str, Any]) -> Any:
    """Calls `maker` with the options of table `key`, checked against its signature."""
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


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Reports an exception in a user's code at its line, without a traceback."""
    try:
        yield
    except DistoptError:
        raise
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        ours = isinstance(error, SyntaxError | ImportError) or place.filename == __file__
        where = "" if ours else f" at {place.filename}:{place.lineno}"
        raise InputError(f"{what} failed{where}: {type(error).__name__}: {error}") from error


def _hints(maker: Callable[..., Any]) -> dict[str, Any]:
    """The annotations that a TOML value can be checked against."""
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
    # Dataclasses look their module up while they are defined. Once it is unlisted again, its
    # classes travel to the workers by value, so that these need no copy of the file.
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]
    return module
