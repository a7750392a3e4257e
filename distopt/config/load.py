"""Reads a config, applies overrides, and explains what is wrong with it."""

import json
import numbers
import tomllib
import typing
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from distopt.config.checks import check_config
from distopt.config.references import object_name
from distopt.config.schema import TRIAL_FRAMES, ClustersSection, Config
from distopt.config.text import open_text
from distopt.control.protocol import Protocol
from distopt.errors import InputError, suggest
from distopt.markov.labels import as_label, label_text
from distopt.markov.model import Model

_PACKAGE = Path(__file__).parent.parent
_STATE_KEYS = ("target", "start")
_MAX_BYTES = 10_000_000

S = typing.TypeVar("S", bound=BaseModel)


def shipped_configs() -> dict[str, Path]:
    """The paths of the example configs that come with distopt, by name.

    A wheel carries them inside the package; a clone has them beside it.
    """
    folder = (
        _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "configs"
    )
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_config(
    source: str | Path | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Reads and validates a config from a TOML file, a shipped name, a mapping or a `Config`.

    `overrides` maps dotted keys to new values; None removes a key.
    """
    data, objects = _settings(source, overrides)
    config = _validated(Config, data)
    config._objects.update(objects)
    asked = "resources.accept_edits" in (overrides or {}) or getattr(source, "_accepts_now", False)
    config._accepts_now = asked and config.resources.accept_edits
    check_config(config)
    return config


def read_rule_alone(
    source: str | Path | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None = None
) -> ClustersSection | None:
    """The bond rule of a config that has nothing else, which is enough to label GSD files."""
    data = _settings(source, overrides)[0]
    if data.keys() - {"folder"} != {"clusters"}:
        return None
    return _validated(ClustersSection, data["clusters"], "clusters")


def plain_settings(
    source: str | Path | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """A config's settings as a dictionary, not validated, so they need not be complete."""
    return _settings(source, overrides)[0]


def trial_lag(
    source: str | Path | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None = None
) -> float | None:
    """A provisional lag of one frame for a config without model.lag, and otherwise None.

    It is enough for the short runs that will propose a lag.
    """
    data = _settings(source, overrides)[0]
    model, goal, sampling = (data.get(key, {}) for key in ("model", "goal", "sampling"))
    if not all(isinstance(section, dict) for section in (model, goal, sampling)) or "lag" in model:
        return None
    if "name" in model or "system" not in data:  # nothing is sampled
        return None
    duration = goal.get("duration")
    usual = duration / TRIAL_FRAMES if isinstance(duration, int | float) else 1.0
    return sampling.get("frame_time", usual)


def _validated(schema: type[S], data: Any, prefix: str = "") -> S:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, schema, prefix)) from None


def _settings(
    source: str | Path | Mapping[str, Any] | Config, overrides: Mapping[str, Any] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A config as plain, unvalidated data, and the Python objects that names in it stand for."""
    objects: dict[str, Any] = {}
    if isinstance(source, Config):
        data = source.to_dict()
        objects = dict(source._objects)
    else:
        data = _plain(source) if isinstance(source, Mapping) else _read_toml(source)
    _name_objects(data, objects)
    _drop_other_units(data, overrides or {})
    for key, other in (("time", "trajectories"), ("trajectories", "time")):
        if (overrides or {}).get(f"budget.{key}") and isinstance(data.get("budget"), dict):
            data["budget"].pop(other, None)  # a new budget replaces the old one in either unit
    for key, value in (overrides or {}).items():
        _override(data, key, _plain(value, key.rpartition(".")[2] in _STATE_KEYS))
        _name_objects(data, objects)
    if isinstance(data.get("folder", "."), str):
        data["folder"] = str(Path(data.get("folder", ".")).absolute())
    return data, objects


def parse_override(text: str) -> tuple[str, Any]:
    """Parses a `key=value` of --set into the key and its value.

    The value is TOML, or else taken as text. An empty one gives None, which removes the key.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set {text!r} is not of the form key=value, as in budget.rounds=30.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"] if value else None
    except tomllib.TOMLDecodeError:
        return key, value


def differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    """The dotted keys at which two configs, given as dictionaries, differ, with both values."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key, old, new


def explain(error: ValidationError, schema: type[BaseModel], prefix: str = "") -> str:
    """Turns Pydantic's error into a message with a line for each fault, its key and its value."""
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    lines = []
    for fault in faults:
        place = fault["loc"]
        key = prefix + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place)
        key = key.lstrip(".")
        value = json.dumps(fault["input"], default=repr, ensure_ascii=False)
        if fault["type"] == "extra_forbidden":
            fields = _section(schema, place[:-1]).model_fields
            hint = suggest(str(place[-1]), [k for k, f in fields.items() if not f.validation_alias])
            lines.append(f"{key} = {value}: there is no such key. {hint}")
        elif fault["type"] == "missing" and isinstance(place[-1], int):
            lines.append(f"{key.rpartition('[')[0]} = {value}: give two numbers, as in [0, 1].")
        elif fault["type"] == "missing" and key in ("model", "model.lag"):
            lines.append("model.lag is missing. Add it, or let `distopt run` choose one.")
        elif fault["type"] == "missing":
            lines.append(f"{key} is missing. Add it; `distopt init chain` writes an example.")
        else:
            lines.append(f"{key} = {value}: {_ADVICE.get(fault['type'], _lower(fault['msg']))}.")
    return "\n".join(lines)


_ADVICE = {
    "tuple_type": "give two numbers in brackets, as in [0, 1]",
    "model_type": "this must be a table of keys",
    "dict_type": "this must be a table of keys",
    "float_type": "give a number, with a decimal point and without quotes",
    "int_type": "give a whole number, without quotes",
}


def _lower(message: str) -> str:
    return message[0].lower() + message[1:]


def _section(schema: type[BaseModel], place: tuple[str | int, ...]) -> type[BaseModel]:
    """The schema of the config's table at `place`, which is a path of keys."""
    named = False
    for part in place:
        if not named and isinstance(part, str):
            annotation = schema.model_fields[part].annotation
            options = [annotation, *typing.get_args(annotation)]
            schema = next(o for o in options if isinstance(o, type) and issubclass(o, BaseModel))
            named = typing.get_origin(annotation) is dict  # the next part is a user's own name
        else:
            named = False
    return schema


def _read_toml(source: str | Path) -> dict[str, Any]:
    path = Path(source)
    shipped = shipped_configs()
    is_shipped = not path.is_file() and str(source) in shipped
    if not path.is_file() and not is_shipped:
        raise InputError(
            f"{str(source)!r} is neither a file nor a shipped config. {suggest(path.stem, shipped)}"
        )
    path = shipped[str(source)] if is_shipped else path
    try:
        with open_text(path, _MAX_BYTES) as file:
            data = tomllib.loads(file.read().rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    # Paths start where the user is, unless a shipped config has code of its own beside it.
    at_home = not is_shipped or path.with_suffix(".py").exists()
    if at_home and isinstance(data.get("folder", "."), str):
        data["folder"] = str(path.parent / data.get("folder", "."))
    return data


def _plain(value: Any, states: bool = False) -> Any:
    """Copies a config's value, with Python's own containers and numbers in place of others.

    If the value names `states`, a tuple of integers is one label.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if states and isinstance(value, tuple) and all(isinstance(v, numbers.Integral) for v in value):
        return label_text(as_label(value))
    if isinstance(value, Mapping):
        if states:
            return {str(_plain(key, True)): _plain(item) for key, item in value.items()}
        return {key: _plain(item, key in _STATE_KEYS) for key, item in value.items()}
    if isinstance(value, tuple | list | set):
        return [_plain(item, states) for item in value]
    return str(value.absolute()) if isinstance(value, Path) else value


def _drop_other_units(data: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Removes a parameter's `scale` and `spacing` if an override switches its `log`.

    With `log` they are factors, and without it differences.
    """
    parameters = data.get("parameters")
    for name, keys in parameters.items() if isinstance(parameters, dict) else ():
        key = f"parameters.{name}.log"
        if (
            isinstance(keys, dict)
            and key in overrides
            and bool(overrides[key]) != bool(keys.get("log"))
        ):
            keys.pop("scale", None)
            keys.pop("spacing", None)


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    if value is None:
        _check_removable(key)
    for parent in parents:
        data = data.setdefault(parent, {})
        if not isinstance(data, dict):
            raise InputError(f"{key} cannot be set, because {parent} is not a table of keys.")
    if value is None:
        data.pop(last, None)
    else:
        data[last] = value


def _check_removable(key: str) -> None:
    """Raises if a key to remove is misspelt, which would leave the intended one in force."""
    parts = tuple(key.split("."))
    for depth, part in enumerate(parts):
        if parts[:depth] in (("system",), ("parameters",), ("model", "options")):
            if parts[0] == "parameters":
                continue
            return
        try:
            fields = _section(Config, parts[:depth]).model_fields
        except StopIteration:  # not a table of fixed keys
            return
        if part not in fields:
            raise InputError(
                f"{key} cannot be removed: there is no such key. {suggest(part, fields)}"
            )


def _name_objects(data: dict[str, Any], objects: dict[str, Any]) -> None:
    """Replaces the objects that a script gave by names, so that the config stays plain data."""

    def name(value: Any, key: str) -> Any:
        if isinstance(value, str | int | float | list | dict):
            return value
        text = object_name(value, key)
        objects[text] = value
        return text

    for key in ("system", "model"):
        section = data.get(key)
        if section is not None and not isinstance(section, dict):
            section = data[key] = {"name": section}
        if section and section.get("name") is not None:
            if isinstance(section["name"], Model) and key == "model":
                section.setdefault("lag", section["name"].lag)
            section["name"] = name(section["name"], key)
        if key == "model" and section and section.get("states") is not None:
            section["states"] = name(section["states"], "model.states")
    feedback = data.get("feedback")
    if isinstance(feedback, dict) and feedback.get("observe") is not None:
        feedback["observe"] = name(feedback["observe"], "feedback.observe")
    optimizer = data.get("optimizer")
    for key in ("terms", "guesses") if isinstance(optimizer, dict) else ():
        given = data["optimizer"].get(key, [])
        given = [given] if callable(given) or isinstance(given, Protocol) else given
        if isinstance(given, list):
            data["optimizer"][key] = [name(item, f"{key}[{i}]") for i, item in enumerate(given)]
