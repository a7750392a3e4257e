"""Makes a run of existing trajectories, or adds them to one."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    frame_describer,
    is_folder,
    load_config,
    system_labeller,
    with_goal,
)
from distopt.config import build, identity
from distopt.config.load import plain_settings, read_config, read_rule_alone
from distopt.config.schema import Config
from distopt.data.imports import Imported
from distopt.errors import InputError
from distopt.importing import commit, doubts, settings
from distopt.importing.gathering import Import
from distopt.importing.reading import Reading
from distopt.importing.settings import Bounds
from distopt.importing.sources import is_pair
from distopt.io import folder
from distopt.markov.trajectories import are_boxes, mixed_labels
from distopt.store.run import RunStore
from distopt.study.folders import open_run

Data = str | Path | tuple[Mapping[str, Any], Any] | tuple[Mapping[str, Any], Any, Any]


def import_data(
    data: Data | Iterable[Data],
    out: str | Path,
    *,
    append: bool = False,
    lag: float | None = None,
    bounds: Bounds | None = None,
    frame_time: float | None = None,
    ignore: Sequence[str] = (),
    features: Sequence[str] = (),
    linear: bool = False,
    config: Source | None = None,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
) -> Imported:
    """Makes a run of existing trajectories, or adds them to one. That happens wholly or not at all.

    Frames that the run has already count once. docs/import.md describes the tables.

    Args:
        data: One or more sources. Each is a table of frames, a table that lists files, another
            run's folder, or a pair of parameter values and an array or a file. A value that
            changes is an array with a number for each frame. An array's features may follow it.
        out: The run's folder. It must be new, unless you `append`.
        append: Whether to add to the run that `out` holds.
        lag: The Markov model's step. By default, it is the config's or the run's.
        bounds: By parameter. By default, they are the config's, or else the data's range.
        frame_time: The time between the frames of arrays, and of the first GSD file or dump. By
            default, it is the config's `sampling.frame_time`.
        ignore: The columns that are no parameters.
        features: The columns that describe a frame, from which states are learned. `*` is a
            wildcard.
        linear: Whether the rows of protocol files are joined by straight lines.
        config: Gives the settings, and a system to label GSD files and to sample with. One without
            a goal, such as a bond rule alone, is completed from the data.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.

    Returns:
        How much was added, and the states, bounds and nodes that the run now has.

    Raises:
        InputError: If a source cannot be read, is ambiguous, or does not belong to the run.

    Example:
        >>> cold, hot = [[0, 0, 0, 1, 1], [0, 0, 1, 1, 1]], [[0, 1, 0, 1, 1]]
        >>> first = distopt.import_data(({"T": 1}, cold), "runs/mine", lag=1, frame_time=1)
        >>> more = distopt.import_data(({"T": 2}, hot), "runs/mine", frame_time=1, append=True)
        >>> first.trajectories, more.trajectories, more.bounds
        (2, 1, {'T': [1.0, 2.0]})
    """
    single = isinstance(data, str | Path) or (isinstance(data, tuple) and is_pair(data))
    out, items = Path(out), list[Any]([data] if single else data)  # type: ignore[arg-type]
    runs = [open_run(Path(item)) for item in items if is_folder(item)]
    if folder.is_run(out) and not append:
        raise InputError(
            f"{out} already holds files. Choose a new folder, or add to that run with --append."
        )
    own, store = open_run(out) if folder.is_run(out) else (runs[0][0] if runs else None, None)
    if lag is not None and not 0 < lag < np.inf:
        raise InputError("The lag must be a positive time. Give one with --lag.")
    changes = with_goal(overrides, start, target, duration) | ({"model.lag": lag} if lag else {})
    given = {} if config is None or is_folder(config) else plain_settings(config, changes)
    is_whole = config is not None and (
        not given or "system" in given or "goal" in plain_settings(config)
    )
    if config is not None and is_whole:
        own = load_config(config, changes)
    elif own:
        own = read_config(own, {key: given[key] for key in given.keys() & {"clusters"}} | changes)
    elif not changes.setdefault("model.lag", given.get("model", {}).get("lag")):
        raise InputError("The lag must be a positive time. Give one with --lag.")

    reading = _reading(own, given, bounds or {}, frame_time, ignore, linear)
    reading.features = [features] if isinstance(features, str) else features
    new = Import.into(store, reading)
    for item in (item for item in items if not is_folder(item)):
        new.sources.read(item)
    for theirs, other in runs:
        assert own
        _check_same_system(other, theirs, own)
        new.add_run(other)
    new.cut(own.model.lag if own else changes["model.lag"])
    boxes = are_boxes(batch.trajectories for batch in new.batches)
    if store and new.batches and not store.is_bare() and boxes != store.has_boxes():
        raise mixed_labels()
    if not (new.batches or store):
        raise InputError("No frame has a state, so there is nothing to import.")
    if frame_time is None and reading.took_frame_time:
        reading.notes.append(
            f"Frames are taken to be {reading.frame_time:g} apart, as sampling.frame_time says. If "
            "they are not, give --frame-time."
        )

    names = [Path(item).name if isinstance(item, str | Path) else "arrays" for item in items]
    imported = {"imported": [*dict.fromkeys(new.history.sources + names * bool(new.batches))]}
    if own:
        wanted = read_config(settings.extended(new, own, not is_whole, bounds or {}), imported)
    else:
        wanted = settings.derived(new, given, bounds or {}, changes | imported)
    if store:
        final, counts = commit.append(store, new, wanted)
    else:
        physics = [other.header["physics"] for _, other in runs if "physics" in other.header]
        header = {"physics": physics[0]} if physics and wanted.system else {}
        final, counts = commit.create(out, new, wanted, header)
    store = RunStore(out / folder.STORE)
    return Imported(
        trajectories=new.trajectories,
        frames=new.frames,
        frame_time=store.frame_time,
        lag=counts.local.lag,
        states=len(counts.local.states),
        bounds={name: list(p.bounds or ()) for name, p in final.controls.items()},
        nodes=store.history().nodes,
        warnings=[
            *(
                f"The values of {name} are spaced by factors, so it now has log = true."
                for name, parameter in wanted.controls.items()
                if parameter.log is None and final.controls[name].log
            ),
            *doubts.of_the_run(store, final, counts),
            *doubts.of_the_batches(new.batches),
            *doubts.of_the_labels([*counts.table.coarse]),
            *reading.warnings(),
        ],
    )


def _reading(
    own: Config | None,
    given: Mapping[str, Any],
    bounds: Bounds,
    frame_time: float | None,
    ignore: Sequence[str],
    linear: bool,
) -> Reading:
    """The settings for reading files to import: from the run's `own` config, or `given` keys."""
    rule = (
        own.clusters if own else read_rule_alone({k: given[k] for k in given.keys() & {"clusters"}})
    )
    return Reading(
        names=[*own.parameters] if own else [],
        defaults=own.fixed if own else {},
        ignored=ignore,
        bounded=[*bounds, *given.get("parameters", ())],
        frame_time=own.sampling.frame_time if own and frame_time is None else frame_time,
        linear=linear,
        rule=build.bond_rule(rule) if rule else None,
        read_labels=system_labeller(own) if own and own.system else None,
        describe=frame_describer(own, rule),
    )


def _check_same_system(other: RunStore, theirs: Config, config: Config) -> None:
    """Raises if a run to be imported has another system or bond rule than `config`."""
    run = other.path.parent
    if theirs.clusters and config.clusters and theirs.clusters != config.clusters:
        raise InputError(
            f"{run} was labelled by another bond rule than this [clusters], so its labels mean "
            "something else. Import its GSD files instead."
        )
    if theirs.system and config.system:
        identity.check_system(run, other.header, config)
        identity.checked_physics(run, other.header, config, build.system(config))
