"""The commands that ask new questions of a model. Each is one call of the Python API."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

import distopt
from distopt.cli import options as o

studies = Typer()


@studies.command()
@o.sharing(*o.GOAL, "address")
def optimize(
    shared: o.Shared,
    source: o.Source,
    out: Annotated[Path, Option(metavar="DIR", help="A new folder for the results.")],
) -> None:
    """Optimize again, with no new simulation."""
    shared.show(shared.call(distopt.optimize, source, out), out)


@studies.command()
@o.sharing(*o.GOAL, "linear", "address")
def explain(
    shared: o.Shared,
    source: o.Source,
    protocol: Annotated[
        Path | None, Argument(help="By default the optimum, beside the best constant.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A constant protocol. Repeatable.")
    ] = None,
    error: Annotated[
        list[str] | None, Option(metavar="NAME=SIZE", help="An error to price. Repeatable.")
    ] = None,
    out: o.Out = None,
) -> None:
    """Show the pathways, the traps, and when the protocol matters."""
    given = {"at": o.numbers("--at", at), "errors": o.numbers("--error", error)}
    shared.show(shared.call(distopt.explain, source, protocol, out, **given), out)


@studies.command()
@o.sharing(*o.GOAL, "linear", "address")
def simplify(
    shared: o.Shared,
    source: o.Source,
    protocol: o.ProtocolFile,
    steps: Annotated[int, Option(help="How many holds and ramps the controller stores.")],
    ramps: Annotated[bool, Option(help="Whether a step may be a ramp.")] = True,
    out: o.Out = None,
) -> None:
    """Reduce a protocol to a few holds and ramps."""
    shared.show(shared.call(distopt.simplify, source, protocol, out, steps=steps, ramps=ramps), out)


@studies.command()
@o.sharing(*o.GOAL, "address")
def sweep(
    shared: o.Shared,
    source: o.Source,
    over: Annotated[Literal["duration", "smoothing", "constant"], Argument()],
    values: Annotated[list[float] | None, Argument(help="The durations or smoothings.")] = None,
    points: Annotated[int, Option(help="The most points in a map of constants.")] = 441,
    out: o.Out = None,
) -> None:
    """Tabulate the yield by duration, smoothing or constant."""
    shared.show(shared.call(distopt.sweep, source, over, values or (), out, points=points), out)


@studies.command()
@o.sharing("start", "target", "address")
def fit(
    shared: o.Shared,
    source: o.Source,
    curve: Annotated[Path, Argument(metavar="CURVE", help="A table: time, yield[, error].")],
    varying: Annotated[bool, Option("--varying", help="Let the protocol change in time.")] = False,
    smoothing: Annotated[float, Option(help="The weight on a varying fit's changes.")] = 1.0,
    out: o.Out = None,
) -> None:
    """Find the protocol behind a measured yield curve."""
    result = shared.call(distopt.fit, source, curve, out, varying=varying, smoothing=smoothing)
    shared.show(result, out)


@studies.command()
@o.sharing(*o.GOAL, "address")
def feedback(
    shared: o.Shared,
    source: o.Source,
    trajectories: Annotated[int | None, Option(help="The budget for its rounds.")] = None,
    method: Annotated[Literal["exact", "replan"] | None, Option()] = None,
    points: Annotated[int | None, Option(help="The most values to choose from.")] = None,
    replicas: o.Replicas = None,
    trials: Annotated[int | None, Option(help="The most rounds.")] = None,
    out: o.Out = None,
) -> None:
    """Find and verify a policy that reacts to the state."""
    result = shared.call(
        distopt.feedback,
        source,
        out,
        trajectories=trajectories,
        method=method,
        points=points,
        replicas=replicas,
        trials=trials,
    )
    shared.show(result, out)


@studies.command()
@o.sharing("target")
def check_lag(
    shared: o.Shared,
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")],
    out: o.Out = None,
) -> None:
    """Say whether the lag is long enough, and suggest one."""
    shared.show(shared.call(distopt.check_lag, run, out), out)
