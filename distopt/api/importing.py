"""Makes a run of existing trajectories."""

import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distopt.actors.aggregator import Aggregator
from distopt.api.outputs import claim
from distopt.api.sources import Overrides, Source, Start, Target, open_source, with_goal
from distopt.arrays import tidy_time
from distopt.campaign.adoption import adopt
from distopt.campaign.fitting import data_gaps, held_warnings
from distopt.campaign.lattice import Lattice
from distopt.config import build
from distopt.config.checks import MAX_INTERVALS, MAX_SAMPLED_PARAMETERS
from distopt.config.load import read_config
from distopt.config.references import users_code
from distopt.config.schema import Config
from distopt.errors import InputError, suggest
from distopt.markov.labels import Label, label_text
from distopt.store import folder
from distopt.store.dialect import HeaderError, fold
from distopt.store.imports import frame_tables
from distopt.store.imports.collection import Collection
from distopt.store.imports.listed import Labeller, read_list, read_listed
from distopt.store.results import Imported
from distopt.store.rounds import Node, Plan, Request
from distopt.store.run import RunStore
from distopt.store.tables import Reader
from distopt.systems.base import System
from distopt.systems.sampling import Stretch

Data = str | Path | tuple[Mapping[str, float], Any]


def import_data(
    data: Data | Iterable[Data],
    out: str | Path,
    *,
    lag: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    frame_time: float | None = None,
    ignore: Sequence[str] = (),
    config: Source | None = None,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
) -> Imported:
    """Makes a run of existing trajectories, in the new folder `out`.

    Each of `data` is a table of frames, a table that lists files, or a pair of parameter values
    and an array or a file. `frame_time` is for arrays and GSD files, and `ignore` names columns
    that are no parameters. A `config` gives the settings, and a system to label and to sample.
    """
    out = Path(out)
    claim(out)
    own = read_config(open_source(config, None)[0], overrides) if config is not None else None
    lag = own.model.lag if own and lag is None else lag
    if lag is None or not 0 < lag < np.inf:
        raise InputError("The lag must be a positive time. Give one with --lag.")
    system = build.system(own) if own and own.system else None
    collection = Collection(lag, list(own.parameters) if own else [])
    collection.defaults = own.fixed if own else {}
    single = isinstance(data, str | Path) or (isinstance(data, tuple) and _is_pair(data))
    sources = _collect([data] if single else data, collection, frame_time, ignore, system)
    points, node_of = collection.nodes()
    nodes = [
        Node(dict(zip(collection.names, p, strict=True)), 0, "imported") for p in points.tolist()
    ]
    changes = with_goal(overrides, start, target, duration) | {"model.lag": lag}
    settings = _settings(own, collection, nodes, bounds or {}, changes, sources)
    step = tidy_time(lag / collection.lag_frames)
    settings = adopt(settings, nodes, step, sources)
    folder.make_folder(out.absolute().parent)
    draft = Path(tempfile.mkdtemp(prefix=".importing-", dir=out.absolute().parent))
    try:  # the run appears whole or not at all
        imported = _write(draft / "run", settings, system, collection, nodes, node_of, step)
        folder.require_empty(out)
        folder.make_folder(out)
        for name in (folder.CONFIG, folder.STORE):
            shutil.move(draft / "run" / name, out / name)
    finally:
        shutil.rmtree(draft)
    return imported


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Mapping)


def _collect(
    data: Any,
    collection: Collection,
    frame_time: float | None,
    ignore: Sequence[str],
    system: System | None,
) -> list[str]:
    """Reads everything, and returns the names of the sources."""
    seen: set[Path] = set()
    sources: list[str] = []

    def once(path: Path) -> Path:
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice, which would count its frames twice.")
        seen.add(path.resolve())
        return path

    def label(path: Path) -> list[Label | None]:
        assert system
        with users_code(f"Labelling {path}"):
            return list(system.read(path))

    labeller: Labeller | None = label if system else None
    for item in data:
        listed = [item]
        if isinstance(item, str | Path):
            reader, listed = _open(once(Path(item))), []
            collection.notes += [
                f"The column {name!r} of {item} holds no numbers, so it was left out."
                for name in reader.remarks
                if fold(name) not in map(fold, ignore)
            ]
            if "file" not in reader.required:
                frame_tables.read_frames(reader, collection, ignore)
            else:
                listed = list(read_list(reader, ignore))
        elif not _is_pair(item):
            raise InputError(
                f"A {type(item).__name__} cannot be imported. Give a table's path, or a pair of "
                "parameter values and an array."
            )
        for point, content in listed:
            content = once(Path(content)) if isinstance(content, str | Path) else content
            read_listed(point, content, collection, frame_time, labeller)
        sources.append(Path(item).name if isinstance(item, str | Path) else "arrays")
    if not collection.labels:
        raise InputError("No frame has a state, so there is nothing to import.")
    return list(dict.fromkeys(sources))


def _open(path: Path) -> Reader:
    if path.suffix.lower() in (".npy", ".gsd"):
        raise InputError(
            f"{path} does not say which parameters it was made with. List it in a table with the "
            "column `file` and one for each parameter, and import that."
        )
    try:
        return Reader(path, frame_tables.COLUMNS, max_bytes=frame_tables.MAX_BYTES)
    except HeaderError as error:
        try:
            return Reader(path, ["file"])
        except HeaderError:
            raise error from None


def _settings(
    own: Config | None,
    collection: Collection,
    nodes: list[Node],
    bounds: Mapping[str, tuple[float, float]],
    changes: dict[str, Any],
    sources: list[str],
) -> Config:
    """Without a config, the bounds are the data's range and the duration is the longest piece's."""
    names, lag = collection.names, collection.lag
    if own:
        parameters = own.to_dict()["parameters"]
    else:
        values = {name: [node.parameters[name] for node in nodes] for name in names}
        parameters = {name: {"bounds": [min(v), max(v)]} for name, v in values.items()}
        if len(names) > MAX_SAMPLED_PARAMETERS:
            parameters |= {n: {"value": v[0]} for n, v in values.items() if min(v) == max(v)}
        if sum("bounds" in each for each in parameters.values()) > MAX_SAMPLED_PARAMETERS:
            raise InputError(
                f"{', '.join(names)} would be over {MAX_SAMPLED_PARAMETERS} parameters. Leave out "
                "columns that are none, with --ignore."
            )
    for given, pair in bounds.items():
        name = {fold(name): name for name in names}.get(fold(given))
        if name is None:
            raise InputError(f"--bounds names {given!r}, no parameter. {suggest(given, names)}")
        parameters[name] = parameters[name] | {"bounds": pair}
        parameters[name].pop("value", None)
    lags = max(int(((each.lengths - 1) // each.per_lag).max()) for each in collection.pieces)
    plain = {"goal": {"duration": tidy_time(min(lags, MAX_INTERVALS) * lag)}, "model": {}}
    return read_config(own or plain, {"imported": sources, "parameters": parameters, **changes})


def _write(
    run: Path,
    config: Config,
    system: System | None,
    collection: Collection,
    nodes: list[Node],
    node_of: np.ndarray,
    frame_time: float,
) -> Imported:
    run.mkdir()
    folder.write_config(run, config)
    store = RunStore.create(run / folder.STORE, config.to_dict(), frame_time)
    nothing, requests = np.zeros(0), list[Request]()
    for sample in collection.samples(node_of):
        count, width = sample.trajectories.frames.shape
        starts: list[int] | None = None if sample.fresh else []
        requests.append(Request(sample.node, count, width - 1, len(requests), 1, starts))
        stretch = Stretch(sample.trajectories, nothing, nothing, (), 0.0, nothing, "imported")
        store.write_segment(requests[-1].name, 0, stretch)
    frames = sum(len(each.codes) for each in collection.pieces)
    trajectories = sum(int(each.fresh.sum()) for each in collection.pieces)
    collection.pieces.clear()
    store.write_plan(Plan(0, nodes, requests, nothing))
    with users_code("The system's states"):
        counted = Aggregator(store.path, system).aggregate(0, config.to_dict())
    local, domain = counted.local, Lattice.of(config).cover(counted.local.nodes)
    warnings = [
        *held_warnings(domain),
        *data_gaps(store, store.dataset(config, 0, counted.state_of), local, domain),
        *collection.warnings(),
    ]
    if len(local.start) > 1 and not config.goal.start:
        common = max(local.start, key=local.start.__getitem__)
        warnings.append(
            f"The trajectories begin in {len(local.start)} states, {local.start[common]:.0%} of "
            f"them in {label_text(common)!r}. That mixture is the start, unless you give --start."
        )
    limits = {name: list(p.bounds or ()) for name, p in config.controls.items()}
    size = len(local.states)
    return Imported(trajectories, frames, frame_time, local.lag, size, limits, nodes, warnings)
