"""Makes a run of existing trajectories, or adds them to one."""

import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distopt.api.outputs import claim
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    gsd_labeller,
    load_config,
    rule_alone,
    with_goal,
)
from distopt.arrays import tidy_time
from distopt.campaign.continuation import continued
from distopt.campaign.imports import Batch, Import
from distopt.campaign.lattice import Lattice
from distopt.campaign.runs import change_study, check_experiment, open_run, writing
from distopt.campaign.study import counting, latest_round, run_states
from distopt.config import build, identity
from distopt.config.checks import MAX_INTERVALS, MAX_SAMPLED_PARAMETERS
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.data.results import Imported
from distopt.data.rounds import Counts, History
from distopt.errors import InputError, suggest
from distopt.estimation.box_fit import MIXED_STARTS
from distopt.estimation.counting import count, dataset
from distopt.estimation.fit import data_gaps, held_warnings
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.io import folder
from distopt.io.dialect import fold
from distopt.io.imports.collection import Collection
from distopt.io.imports.sources import Sources, is_pair
from distopt.markov.boxes import BoxDataset
from distopt.markov.counts import are_boxes, mixed_labels
from distopt.markov.labels import label_text
from distopt.markov.networks import BoxModels
from distopt.store.locks import writers_turn
from distopt.store.run import RunStore

Data = str | Path | tuple[Mapping[str, Any], Any]
Bounds = Mapping[str, tuple[float, float]]


def import_data(
    data: Data | Iterable[Data],
    out: str | Path,
    *,
    append: bool = False,
    lag: float | None = None,
    bounds: Bounds | None = None,
    frame_time: float | None = None,
    ignore: Sequence[str] = (),
    config: Source | None = None,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
) -> Imported:
    """Makes a run of existing trajectories, or adds them to one. That happens wholly or not at all.

    A file or a run that is there already counts once. docs/import.md describes the tables.

    Args:
        data: One or more sources. Each is a table of frames, a table that lists files, another
            run's folder, or a pair of parameter values and an array or a file. A value that
            changes is an array with a number for each frame.
        out: The run's folder. It must be new, unless you `append`.
        append: Whether to add to the run that `out` holds.
        lag: The Markov model's step. By default, it is the config's or the run's.
        bounds: By parameter. By default, they are the config's, or else the data's range.
        frame_time: The time between the frames of arrays and GSD files. By default, it is the
            config's `sampling.frame_time`.
        ignore: The columns that are no parameters.
        config: Gives the settings, and a system to label GSD files and to sample with. It may also
            have a bond rule, and nothing else.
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
    given: Any = [data] if single else data
    out, items = Path(out), list(given)
    runs = [open_run(Path(item)) for item in items if _is_folder(item)]
    own, store = open_run(out) if append and folder.is_run(out) else (None, None)
    if not store:
        _claim_new(out)
    changes, rule = with_goal(overrides, start, target, duration), rule_alone(config)
    if rule:
        config, changes = None, {"clusters": rule.model_dump(), **changes}
        rule = rule_alone({}, {k: v for k, v in changes.items() if k.startswith("clusters")})
    own = load_config(config) if config is not None else own or (runs[0][0] if runs else None)
    if lag is not None and 0 < lag < np.inf:
        changes["model.lag"] = lag
    elif lag is not None or not own:
        raise InputError("The lag must be a positive time. Give one with --lag.")
    own = read_config(own, changes) if own else None

    new = Import.into(store)
    collection = Collection(own.model.lag if own else changes["model.lag"])
    collection.ignored, collection.bounded = ignore, list(bounds or ())
    if own:
        collection.names, collection.defaults = list(own.parameters), own.fixed
    clocks = frame_time, own.sampling.frame_time if own else None
    sources = Sources(collection, new.ledger, *clocks, gsd_labeller(own, rule), append)
    for item in (item for item in items if not _is_folder(item)):
        sources.read(item)
    new.add_collection(collection)
    for theirs, other in runs:
        assert own
        _check_same_system(other, theirs, own)
        new.add_run(other, latest_round(other))

    boxes = are_boxes(batch.trajectories for batch in new.batches)
    if store and new.batches and not store.is_bare() and boxes != store.has_boxes():
        raise mixed_labels()
    if new.batches:
        names = [Path(item).name if isinstance(item, str | Path) else "arrays" for item in items]
        changes["imported"] = list(dict.fromkeys([*new.history.sources, *names]))
    elif not store:
        raise InputError("No frame has a state, so there is nothing to import.")
    settings = _settings(own, new, config is None, bounds or {}, changes)
    left_open = [name for name, p in settings.controls.items() if p.log is None]
    settings, counts = _append(store, new, settings) if store else _create(out, new, settings)
    store, local = RunStore(out / folder.STORE), counts.local
    if settings.system and "physics" not in store.header and not store.has_simulated():
        for physics in [o.header["physics"] for _, o in runs if "physics" in o.header][:1]:
            store.write_header({"physics": physics})
    return Imported(
        trajectories=new.trajectories,
        frames=new.frames,
        frame_time=store.frame_time,
        lag=local.lag,
        states=len(local.states),
        bounds={name: list(p.bounds or ()) for name, p in settings.controls.items()},
        nodes=store.history().nodes,
        warnings=[
            *new.ledger.notes[:10],
            *(
                f"The values of {name} are spaced by factors, so it now has log = true."
                for name in left_open
                if settings.controls[name].log
            ),
            *_doubts(store, settings, counts),
            *collection.warnings(),
        ],
    )


def _check_same_system(other: RunStore, theirs: Config, config: Config) -> None:
    """Raises if a run whose data are to be imported has another system or rule than `config`."""
    run = other.path.parent
    if theirs.clusters and config.clusters and theirs.clusters != config.clusters:
        raise InputError(
            f"{run} was labelled by another bond rule than this [clusters], so its labels mean "
            "something else. Import its GSD files instead."
        )
    if theirs.system and config.system:
        identity.check_system(run, other.header, config)
        identity.checked_physics(run, other.header, config, build.system(config))


def _is_folder(item: Any) -> bool:
    return isinstance(item, str | Path) and Path(item).is_dir()


def _claim_new(out: Path) -> None:
    if folder.is_run(out):
        raise InputError(
            f"{out} already holds files. Choose a new folder, or add to that run with --append."
        )
    claim(out)


def _settings(
    own: Config | None, new: Import, by_data: bool, bounds: Bounds, changes: dict[str, Any]
) -> Config:
    """The run's config, with `bounds` and `changes` from the user.

    Without one, the duration is the longest trajectory's, and the bounds are the data's range.
    Such bounds keep following the range, if that may be set `by_data`.
    """
    before = [node.parameters for node in new.history.nodes]
    after = [*before, *(point for batch in new.batches for point in batch.extremes)]
    if own:
        parameters = own.to_dict()["parameters"]
        for name in own.controls if by_data and not own.system else ():
            if not before or parameters[name]["bounds"] == _range(before, name):
                parameters[name]["bounds"] = _range(after, name) or parameters[name]["bounds"]
    else:
        parameters = _parameters(after)
        _check_counters(
            new.batches, [name for name in parameters if fold(name) not in map(fold, bounds)]
        )
    for given, pair in bounds.items():
        name = {fold(name): name for name in parameters}.get(fold(given), "")
        if not name:
            raise InputError(
                f"--bounds names {given!r}, no parameter. {suggest(given, parameters)}"
            )
        parameters[name] = parameters[name] | {"bounds": pair}
        parameters[name].pop("value", None)
    if own:
        return read_config(
            own, {"parameters": parameters, "imported": changes.get("imported", own.imported)}
        )
    lag, longest = changes["model.lag"], max(batch.duration for batch in new.batches)
    duration = tidy_time(min(int(longest / lag + 1e-6), MAX_INTERVALS) * lag)
    plain = {"goal": {"duration": duration}, "model": {}}
    return read_config(plain, {"parameters": parameters, **changes})


def _range(points: Sequence[Mapping[str, float]], name: str) -> list[float]:
    values = [point[name] for point in points if name in point]
    return [min(values), max(values)] if values else []


def _parameters(points: Sequence[Mapping[str, float]]) -> dict[str, dict[str, Any]]:
    """Where there would be too many, those with a single value are fixed."""
    ranges = {name: _range(points, name) for name in points[0]}
    crowded = len(ranges) > MOST_TRIANGULATED
    if sum(low < high for low, high in ranges.values()) > MAX_SAMPLED_PARAMETERS:
        raise InputError(
            f"{', '.join(ranges)} would be over {MAX_SAMPLED_PARAMETERS} parameters. Leave out "
            "columns that are none, with --ignore."
        )
    return {
        name: {"value": low} if crowded and low == high else {"bounds": [low, high]}
        for name, (low, high) in ranges.items()
    }


def _check_counters(batches: Sequence[Batch], names: Sequence[str]) -> None:
    """A column of step numbers would pass for a ramp, and so for a parameter to optimize."""
    ramps = [batch.values for batch in batches if not batch.is_constant]
    for name in names if ramps else ():
        steps = np.concatenate([np.diff(values[name]) for values in ramps])
        if steps[0] > 0 and not np.ptp(steps) and not any((v[name] % 1).any() for v in ramps):
            raise InputError(
                f"{name} rises by {steps[0]:g} in every frame, like a counter. If it is no "
                f"parameter, leave it out with --ignore {name}. If it is one, give it --bounds "
                f"{name}=LOW:HIGH."
            )


def _create(out: Path, new: Import, config: Config) -> tuple[Config, Counts]:
    """Writes a new run, which appears whole or not at all."""
    plan, frame_time = new.plan(config), min(batch.frame_time for batch in new.batches)
    config = continued(config, History([plan]), frame_time)
    if not all(batch.is_constant for batch in new.batches):
        plan = new.plan(config)  # whose nodes follow the scales that the data have called for
    for name in config.controls:
        low, high = build.span(config, name)
        for value in (node.parameters[name] for node in plan.nodes):
            if not low <= value <= high:
                raise InputError(
                    f"The data have a node at {name} = {value!r}, but {name} has bounds {low:g} to "
                    f"{high:g}. Give bounds that hold all nodes."
                )
    states = build.state_map(config, build.system(config) if config.system else None)
    folder.make_folder(out.absolute().parent)
    with tempfile.TemporaryDirectory(prefix=".importing-", dir=out.absolute().parent) as draft:
        store = RunStore.create(Path(draft, folder.STORE), config.to_record(), frame_time)
        counts = new.write(store, plan, config, states)
        folder.require_empty(out)
        folder.make_folder(out)
        folder.write_config(out, config)
        shutil.move(store.path, out / folder.STORE)
    return config, counts


def _append(seen: RunStore, new: Import, config: Config) -> tuple[Config, Counts]:
    """Adds to the run that `new` was gathered for, which was `seen` before it was locked."""
    check_experiment(config, seen)
    plans = [new.plan(config)] if new.batches else []
    history = replace(new.history, plans=[*new.history.plans, *plans])
    config = continued(_without_derived_edge(config, new.history), history, seen.frame_time)
    states, run = run_states(config, seen), seen.path.parent
    if not plans:
        return config, count(seen, latest_round(seen), counting(config, states))
    with writing(run) as store, writers_turn(run):
        if not store or len(store.plans()) != len(new.history.plans) or store.time_left():
            raise InputError(
                f"{run} has a round under way. Finish it with `distopt run`, then import."
            )
        counts = new.write(store, plans[0], config, states)
        change_study(store, config)
    return config, counts


def _without_derived_edge(config: Config, history: History) -> Config:
    """Store format 1 wrote the edge that an import needed into its config. New data change it."""
    if history.imported and history.plans[0].requests[0].name.startswith("batches/"):
        first = Config.model_validate(history.plans[0].config)
        free = read_config(first, {"sampling.max_edge": None})
        if np.isclose(config.sampling.max_edge or 0, Lattice.of(free, history.until(0)).max_edge):
            return read_config(config, {"sampling.max_edge": None})
    return config


def _doubts(store: RunStore, config: Config, counts: Counts) -> list[str]:
    local, lattice = counts.local, Lattice.of(config, store.history())
    data = dataset(store, counts, lattice.bounds.names)
    domain = lattice.cover(data.nodes)
    warnings = [*held_warnings(domain), *data_gaps(data, local, counts, domain, [])]
    requests = (plan for plan, _ in store.history().until(counts.round).counted())
    jumps = data.across_jumps(local.lag_frames) @ [plan.imported for plan in requests]
    if jumps:
        warnings.append(f"Windows left out, because the parameters jump within them: {jumps:,}.")
    if outside := int((~lattice.bounds.contains(data.nodes)).sum()):
        warnings.append(
            f"{outside} nodes lie outside the bounds. They inform the model, but no protocol goes "
            "there unless you widen the bounds."
        )
    if isinstance(data, BoxDataset) and isinstance(local, BoxModels):
        if local.start and not config.goal.start and data.beginnings.differ(local.network):
            warnings.append(MIXED_STARTS)
    elif len(local.start) > 1 and not config.goal.start:
        common = max(local.start, key=local.start.__getitem__)
        warnings.append(
            f"The trajectories begin in {len(local.start)} states, {local.start[common]:.0%} of "
            f"them in {label_text(common)!r}. That mixture is the start, unless you give --start."
        )
    return warnings
