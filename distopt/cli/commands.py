"""The commands that make runs and look at them. Each is one call of the Python API."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import distopt
from distopt.cli import options as o
from distopt.cli.output import printable, progress_bar, show
from distopt.cli.studies import studies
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
def check(
    config: o.ConfigFile,
    seconds: Annotated[float, Option(help="About how long each short run may take.")] = 2.0,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Look for mistakes, and estimate a campaign's cost."""
    with progress_bar() as progress:
        result = distopt.check(
            config,
            seconds=seconds,
            overrides=o.overrides(settings),
            address=address,
            progress=progress,
        )
    show(result, as_json)
    if result.problems:
        raise Exit(2)


@app.command()
def run(
    config: o.ConfigFile,
    out: Annotated[
        Path | None, Option(metavar="RUN", help="The run's folder; by default runs/CONFIG.")
    ] = None,
    address: o.Address = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Sample, optimize and verify. The same command resumes."""
    out = out or (
        Path(config) if Path(config, "store.zarr").is_dir() else Path("runs", Path(config).stem)
    )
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
    show(result, as_json, out)


@app.command()
def status(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")], as_json: o.Json = False
) -> None:
    """Show how far a run has come. Works while it runs."""
    show(distopt.status(run), as_json)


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
    show(result, as_json)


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
    show(result, as_json)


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


@app.command("import")
def import_data(
    tables: Annotated[
        list[Path],
        Argument(
            metavar="SOURCE...",
            help="Tables of frames, tables that list .npy and .gsd files, or runs.",
        ),
    ],
    out: Annotated[
        Path, Option(metavar="RUN", help="The run's folder, which is new unless you append.")
    ],
    append: Annotated[bool, Option("--append", help="Add to the run that is there.")] = False,
    lag: Annotated[float | None, Option(metavar="TIME", help="The Markov model's step.")] = None,
    bounds: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="By default the data's range. Repeatable."),
    ] = None,
    frame_time: Annotated[
        float | None, Option(metavar="TIME", help="Between the frames of listed files.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="It is no parameter. Repeatable.")
    ] = None,
    config: Annotated[
        str | None, Option("--config", metavar="CONFIG", help="Gives the system and the settings.")
    ] = None,
    start: o.Start = None,
    target: o.Target = None,
    duration: o.Duration = None,
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Build a run from existing trajectories, or add them to one."""
    with progress_bar() as progress:
        progress("Importing", 0, 1)
        result = distopt.import_data(
            tables,
            out,
            append=append,
            lag=lag,
            bounds=o.bounds(bounds),
            frame_time=frame_time,
            ignore=ignore or (),
            config=config,
            duration=duration,
            **o.goal(start, target, settings),
        )
    show(result, as_json, out)


@app.command()
def report(
    results: Annotated[Path, Argument(metavar="RUN", help="The folder of `run` or `optimize`.")],
    settings: o.Settings = None,
    as_json: o.Json = False,
) -> None:
    """Write report.html again."""
    with progress_bar():
        path = distopt.write_report(results, o.overrides(settings))
    print(json.dumps({"report": str(path)}) if as_json else printable(f"Wrote {path}."))


app.add_typer(studies)
