"""The arguments and options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distopt.errors import InputError

Source = Annotated[
    str, Argument(metavar="RUN-or-CONFIG", help="A run's folder, a TOML file or a shipped config.")
]
ConfigFile = Annotated[str, Argument(metavar="CONFIG", help="A TOML file or a shipped config.")]
ProtocolFile = Annotated[Path, Argument(metavar="PROTOCOL", help="A table like protocol.csv.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the results.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a config key. Repeatable."),
]
Address = Annotated[str | None, Option(help="Join the Ray cluster at this address.")]
Start = Annotated[
    list[str] | None,
    Option(metavar="STATE[=WEIGHT]", help="Start from this state. Repeat for a distribution."),
]
Target = Annotated[
    list[str] | None,
    Option(metavar="STATES", help="A name, label or pattern. Repeat for a union."),
]
Duration = Annotated[float | None, Option(metavar="TIME", help="When the protocol ends.")]
Replicas = Annotated[int | None, Option(help="How many replicas to simulate.")]
Json = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]


def overrides(settings: list[str] | None) -> dict[str, Any]:
    from distopt.config.load import parse_override

    return dict(map(parse_override, settings or []))


def goal(
    start: list[str] | None, target: list[str] | None, settings: list[str] | None
) -> dict[str, Any]:
    """The keyword arguments that nearly every verb takes."""
    return {"start": _weights(start), "target": target, "overrides": overrides(settings)}


def bounds(entries: list[str] | None) -> dict[str, tuple[float, float]]:
    """From `NAME=LOW:HIGH` entries. A comma or two dots may stand for the colon."""
    parsed = {}
    for entry in entries or []:
        name, _, pair = entry.rpartition("=")
        try:
            low, high = map(float, re.split(r":|\.\.|,", pair.strip(" []()")))
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--bounds {entry!r} is not of the form NAME=LOW:HIGH, as in T=0.5:2.")
        parsed[name.strip()] = low, high
    return parsed


def _weights(start: list[str] | None) -> dict[Any, float] | None:
    """From `STATE` or `STATE=WEIGHT` entries."""
    parsed: dict[Any, float] = {}
    for entry in start or []:
        state, _, weight = entry.rpartition("=") if "=" in entry else (entry, "", "1")
        try:
            parsed[state] = parsed.get(state, 0) + float(weight)
        except ValueError:
            raise InputError(f"--start {entry!r}: the weight after = must be a number.") from None
    return parsed or None
