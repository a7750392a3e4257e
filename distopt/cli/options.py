"""The arguments and options that several commands share."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from distopt.cli.output import progress_bar, show
from distopt.errors import InputError

Source = Annotated[
    str, Argument(metavar="RUN-or-CONFIG", help="A run's folder, a TOML file or a shipped config.")
]
ConfigFile = Annotated[str, Argument(metavar="CONFIG", help="A TOML file or a shipped config.")]
ProtocolFile = Annotated[Path, Argument(metavar="PROTOCOL", help="A table like protocol.csv.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="A new folder for the results.")]
Replicas = Annotated[int | None, Option(help="How many replicas to simulate.")]

GOAL = ("start", "target", "duration")
_SHARED = {
    "start": Annotated[
        list[str] | None,
        Option(metavar="STATE[=WEIGHT]", help="Start from this state. Repeat for a distribution."),
    ],
    "target": Annotated[
        list[str] | None,
        Option(metavar="STATES", help="A name, label or pattern. Repeat for a union."),
    ],
    "duration": Annotated[float | None, Option(metavar="TIME", help="When the protocol ends.")],
    "linear": Annotated[
        bool, Option("--linear", help="Join the rows of a protocol by straight lines.")
    ],
    "address": Annotated[str | None, Option(help="Join the Ray cluster at this address.")],
    "overrides": Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Override a config key. Repeatable."),
    ],
}
Json = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]


@dataclass(frozen=True)
class Shared:
    """The values of a command's shared options, as keyword `arguments` for the API."""

    arguments: dict[str, Any]
    as_json: bool

    def call(self, verb: Callable[..., Any], *positional: Any, **options: Any) -> Any:
        """Calls a function of the API under a progress bar, with the shared options added."""
        with progress_bar() as progress:
            if "progress" in inspect.signature(verb).parameters:
                options["progress"] = progress
            return verb(*positional, **options, **self.arguments)

    def show(self, result: Any, out: Path | None = None) -> None:
        show(result, self.as_json, out)


def sharing(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command the options with these `names`, and --set and --json.

    The command gets them together, as its first argument.
    """
    names = (*names, "overrides")

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command, assigned=("__name__", "__doc__"))
        def with_options(as_json: bool, **given: Any) -> None:
            from distopt.config.load import parse_override

            arguments = {name: given.pop(name) for name in names}
            arguments["overrides"] = dict(map(parse_override, arguments["overrides"] or []))
            if "start" in arguments:
                arguments["start"] = _weights(arguments["start"])
            command(Shared(arguments, as_json), **given)

        _, *parameters = inspect.signature(command).parameters.values()
        option = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        for name in names:
            default = False if name == "linear" else None
            parameters.append(option(name, default=default, annotation=_SHARED[name]))
        parameters.append(option("as_json", default=False, annotation=Json))
        vars(with_options)["__signature__"] = inspect.Signature(parameters)
        with_options.__annotations__ = {
            parameter.name: parameter.annotation for parameter in parameters
        }
        return with_options

    return decorate


def bounds(entries: list[str] | None) -> dict[str, tuple[float, float]]:
    """Parses `NAME=LOW:HIGH` entries into bounds. A comma or two dots may replace the colon."""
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


def numbers(option: str, entries: list[str] | None) -> dict[str, float] | None:
    """Parses the `NAME=NUMBER` entries of an `option`, or gives None if there are none."""
    parsed = {}
    for entry in entries or []:
        name, _, number = entry.rpartition("=")
        try:
            parsed[name.strip()] = float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{option} {entry!r} is not of the form NAME=NUMBER, as in T=0.5.")
    return parsed or None


def _weights(start: list[str] | None) -> dict[Any, float] | None:
    """Parses the `STATE` or `STATE=WEIGHT` entries of --start into a weight for each state."""
    parsed: dict[Any, float] = {}
    for entry in start or []:
        state, _, weight = entry.rpartition("=") if "=" in entry else (entry, "", "1")
        try:
            parsed[state] = parsed.get(state, 0) + float(weight)
        except ValueError:
            raise InputError(f"--start {entry!r}: the weight after = must be a number.") from None
    return parsed or None
