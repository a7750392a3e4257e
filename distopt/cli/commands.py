"""The commands. Each is one call of the Python API."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

import distopt
from distopt.cli import options as o
from distopt.cli import summaries
from distopt.cli.output import printable, progress_bar, show
from distopt.errors import DistoptError

app = Typer(
    help="Finds the time-dependent protocol that assembles a target with the highest yield.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def init(
    example: Annotated[str, Argument(metavar="EXAMPLE", help="A shipped config, such as chain.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default EXAMPLE.toml.")] = None,
) -> None:
    """Write a commented config to edit."""
    path = distopt.init(example, out)
    print(f"Wrote {path}. Edit it, then: distopt run {path} --out runs/{path.stem}")


@app.command()
def run(
    config: Annotated[str, Argument(metavar="CONFIG", help="A TOML file or a shipped config.")],
    out: Annotated[
        Path | None, Option(metavar="RUN", help="The run's folder; by default runs/CONFIG.")
    ] = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Sample, optimize and verify. The same command resumes."""
    out = out or Path("runs", Path(config).stem)
    try:
        with progress_bar() as progress:
            result = distopt.run(
                config, out, overrides=o.overrides(settings), address=address, progress=progress
            )
    except KeyboardInterrupt:
        raise DistoptError(
            f"Interrupted. Every finished segment is stored in {out}. To resume, run:\n"
            f"  {shlex.join(['distopt', *sys.argv[1:]])}"
        ) from None
    show(result, as_json, summaries.result, out)


@app.command()
def status(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")], as_json: o.Json = False
) -> None:
    """Show how far a run has come. Works while it runs."""
    show(distopt.status(run), as_json, summaries.status)


@app.command()
def predict(
    source: o.Source,
    protocol: o.ProtocolFile,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Give the model's yield for a protocol."""
    with progress_bar():
        result = distopt.predict(
            source,
            protocol,
            duration=duration,
            **o.goal(start, target, settings),
        )
    show(result, as_json, lambda r: [f"Predicted yield at time {r.times[-1]:g}: {r}"])


@app.command()
def verify(
    source: o.Source,
    protocol: o.ProtocolFile,
    replicas: o.Replicas = None,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Measure a protocol's yield by direct simulation."""
    with progress_bar() as progress:
        result = distopt.verify(
            source,
            protocol,
            replicas=replicas,
            duration=duration,
            **o.goal(start, target, settings),
            address=address,
            progress=progress,
        )
    show(result, as_json, lambda r: [f"Verified yield at time {r.times[-1]:g}: {r}"])


@app.command()
def states(
    config: o.Source,
    file: Annotated[Path, Argument(metavar="FILE.gsd", help="A trajectory of the system.")],
    fine: Annotated[bool, Option("--fine", help="Print the most detailed labels.")] = False,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Print each frame's state, one per line. An unassigned frame is a question mark."""
    from distopt.markov.labels import label_text

    labels = distopt.states(config, file, fine=fine, overrides=o.overrides(settings))
    lines = ("?" if label is None else label_text(label) for label in labels)
    print(json.dumps(labels) if as_json else printable("\n".join(lines)))


@app.command()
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
    show(result, as_json, summaries.result, out)


@app.command()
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
    show(result, as_json, summaries.simplified, out)


@app.command()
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
    show(result, as_json, summaries.sweep, out)


@app.command()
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
    show(result, as_json, summaries.estimate, out)


@app.command()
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
    show(result, as_json, summaries.feedback, out)


@app.command()
def check_lag(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")],
    out: o.Out = None,
    target: o.Target = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Say whether the lag is long enough, and suggest one."""
    result = distopt.check_lag(run, out, target=target, overrides=o.overrides(settings))
    show(result, as_json, summaries.lag_check, out)
