"""The commands. Each is one call of the Python API."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import distopt
from distopt.cli import options as o
from distopt.cli import summaries
from distopt.cli.output import progress_bar, show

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
    with progress_bar() as progress:
        result = distopt.run(
            config, out, overrides=o.overrides(settings), address=address, progress=progress
        )
    show(
        result, as_json, lambda r: [*summaries.result(r), f"The protocol is in {out}/protocol.csv."]
    )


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
            start=o.weights(start),
            target=target,
            duration=duration,
            overrides=o.overrides(settings),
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
            start=o.weights(start),
            target=target,
            duration=duration,
            overrides=o.overrides(settings),
            address=address,
            progress=progress,
        )
    show(result, as_json, lambda r: [f"Verified yield at time {r.times[-1]:g}: {r}"])
