"""The commands that make runs and look at them. Each is one call of the Python API."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import distopt
from distopt.cli import options as o
from distopt.cli.output import printable, show
from distopt.cli.studies import studies
from distopt.errors import DistoptError

app = Typer(
    help="Finds the time-dependent protocol that assembles a target with the highest yield.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"distopt {distopt.__version__}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Declares the options that come before any command."""


@app.command()
def init(
    example: Annotated[str, Argument(metavar="EXAMPLE", help="A shipped config, such as chain.")],
    out: Annotated[Path | None, Option(metavar="FILE", help="By default EXAMPLE.toml.")] = None,
) -> None:
    """Write a commented config to edit."""
    path = distopt.init(example, out)
    print(f"Wrote {path}. Edit it, then: distopt run {path} --out runs/{path.stem}")


@app.command()
@o.sharing("address")
def check(
    shared: o.Shared,
    config: o.ConfigFile,
    seconds: Annotated[float, Option(help="About how long each short run may take.")] = 2.0,
) -> None:
    """Look for mistakes, propose a lag, and estimate the cost."""
    result = shared.call(distopt.check, config, seconds=seconds)
    shared.show(result)
    if result.problems:
        raise Exit(2)


@app.command()
@o.sharing("address")
def run(
    shared: o.Shared,
    config: o.ConfigFile,
    out: Annotated[
        Path | None, Option(metavar="RUN", help="The run's folder; by default runs/CONFIG.")
    ] = None,
) -> None:
    """Sample, optimize and verify. The same command resumes."""
    if out is None:
        is_run = Path(config, "store.zarr").is_dir()
        out = Path(config) if is_run else Path("runs", Path(config).stem)
    try:
        result = shared.call(distopt.run, config, out)
    except KeyboardInterrupt:
        raise DistoptError(
            f"Interrupted. Every finished segment is stored in {out}. To resume, run:\n"
            f"{shlex.join(['distopt', *sys.argv[1:]])}"
        ) from None
    shared.show(result, out)


@app.command()
def status(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")], as_json: o.Json = False
) -> None:
    """Show how far a run has come. Works while it runs."""
    show(distopt.status(run), as_json)


@app.command()
@o.sharing(*o.GOAL, "linear")
def predict(
    shared: o.Shared,
    source: o.Source,
    protocol: o.ProtocolFile,
) -> None:
    """Give the model's yield for a protocol."""
    shared.show(shared.call(distopt.predict, source, protocol))


@app.command()
@o.sharing(*o.GOAL, "linear", "address")
def verify(
    shared: o.Shared,
    source: o.Source,
    protocol: o.ProtocolFile,
    replicas: o.Replicas = None,
) -> None:
    """Measure a protocol's yield by direct simulation."""
    shared.show(shared.call(distopt.verify, source, protocol, replicas=replicas))


@app.command()
@o.sharing()
def states(
    shared: o.Shared,
    config: o.Source,
    file: Annotated[Path, Argument(metavar="FILE.gsd", help="A trajectory of the system.")],
    fine: Annotated[bool, Option("--fine", help="Print the most detailed labels.")] = False,
) -> None:
    """Print each frame's state, or the numbers of its clusters, one frame to a line."""
    from distopt.report.summaries import frame_json, frame_text

    frames = shared.call(distopt.states, config, file, fine=fine)
    if shared.as_json:
        print(json.dumps([*map(frame_json, frames)]))
    else:
        print(*(printable(frame_text(frame)) for frame in frames), sep="\n")


@app.command("import")
@o.sharing(*o.GOAL, "linear")
def import_data(
    shared: o.Shared,
    tables: Annotated[
        list[Path],
        Argument(
            metavar="SOURCE...",
            help="Tables of frames, tables that list arrays, GSD files and dumps, or runs.",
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
    features: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="It describes a frame. Repeatable.")
    ] = None,
    config: Annotated[
        str | None, Option("--config", metavar="CONFIG", help="The settings, or a bond rule alone.")
    ] = None,
) -> None:
    """Build a run from existing trajectories, or add them to one."""
    result = shared.call(
        distopt.import_data,
        tables,
        out,
        append=append,
        lag=lag,
        bounds=o.bounds(bounds),
        frame_time=frame_time,
        ignore=ignore or (),
        features=features or (),
        config=config,
    )
    shared.show(result, out)


@app.command()
@o.sharing()
def report(
    shared: o.Shared,
    results: Annotated[Path, Argument(metavar="RUN", help="The folder of `run` or `optimize`.")],
) -> None:
    """Write report.html again, or progress.html while the run goes on."""
    path = shared.call(distopt.write_report, results)
    print(json.dumps({"report": str(path)}) if shared.as_json else printable(f"Wrote {path}."))


@app.command()
@o.sharing()
def figures(
    shared: o.Shared,
    results: Annotated[Path, Argument(metavar="RUN", help="The folder of `run` or `optimize`.")],
    out: Annotated[Path, Option(metavar="DIR", help="A new folder.")],
    format: Annotated[str, Option(metavar="pdf|svg", help="That of the figures.")] = "pdf",
) -> None:
    """Write each figure with its data, the structures, and a paragraph of methods."""
    files = shared.call(distopt.write_figures, results, out, format=format)
    wrote = printable(f"Wrote {len(files)} files to {out}.")
    print(json.dumps({"files": [*map(str, files)]}) if shared.as_json else wrote)


app.add_typer(studies)
