"""The commands that ask new questions of a model. Each is one call of the Python API."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

import distopt
from distopt.cli import options as o
from distopt.cli.output import progress_bar, show

studies = Typer()


@studies.command()
def optimize(
    source: o.Source,
    out: Annotated[Path, Option(metavar="DIR", help="A new folder for the results.")],
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Optimize again, with no new simulation."""
    with progress_bar() as progress:
        result = distopt.optimize(
            source,
            out,
            duration=duration,
            address=address,
            progress=progress,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@studies.command()
def simplify(
    source: o.Source,
    protocol: o.ProtocolFile,
    steps: Annotated[int, Option(help="How many holds and ramps the controller stores.")],
    ramps: Annotated[bool, Option(help="Whether a step may be a ramp.")] = True,
    out: o.Out = None,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Reduce a protocol to a few holds and ramps."""
    with progress_bar() as progress:
        result = distopt.simplify(
            source,
            protocol,
            out,
            steps=steps,
            ramps=ramps,
            duration=duration,
            address=address,
            progress=progress,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@studies.command()
def sweep(
    source: o.Source,
    over: Annotated[Literal["duration", "smoothing", "constant"], Argument()],
    values: Annotated[list[float] | None, Argument(help="The durations or smoothings.")] = None,
    points: Annotated[int, Option(help="The most points in a map of constants.")] = 441,
    out: o.Out = None,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Tabulate the yield by duration, smoothing or constant."""
    with progress_bar() as progress:
        result = distopt.sweep(
            source,
            over,
            values or (),
            out,
            points=points,
            duration=duration,
            address=address,
            progress=progress,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@studies.command()
def fit(
    source: o.Source,
    curve: Annotated[Path, Argument(metavar="CURVE", help="A table: time, yield[, error].")],
    varying: Annotated[bool, Option("--varying", help="Let the protocol change in time.")] = False,
    smoothing: Annotated[float, Option(help="The weight on a varying fit's changes.")] = 1.0,
    out: o.Out = None,
    start: o.Start = None,
    target: o.Target = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Find the protocol behind a measured yield curve."""
    with progress_bar() as progress:
        result = distopt.fit(
            source,
            curve,
            out,
            varying=varying,
            smoothing=smoothing,
            address=address,
            progress=progress,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@studies.command()
def feedback(
    source: o.Source,
    method: Annotated[Literal["exact", "replan"], Option()] = "exact",
    points: Annotated[int, Option(help="The most values that `exact` chooses from.")] = 289,
    replicas: o.Replicas = None,
    out: o.Out = None,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Find and verify a policy that reacts to the state."""
    with progress_bar() as progress:
        result = distopt.feedback(
            source,
            out,
            method=method,
            points=points,
            replicas=replicas,
            duration=duration,
            address=address,
            progress=progress,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@studies.command()
def check_lag(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")],
    out: o.Out = None,
    target: o.Target = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Say whether the lag is long enough, and suggest one."""
    result = distopt.check_lag(run, out, target=target, overrides=o.overrides(settings))
    show(result, as_json, out)
