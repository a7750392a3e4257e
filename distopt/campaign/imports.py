"""Adds trajectories that were simulated elsewhere to a run, as a round of their own."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from distopt.arrays import Floats, Integers, tidy_time, whole_steps
from distopt.campaign.lattice import Lattice, cells, landmarks
from distopt.campaign.study import counting
from distopt.config import build
from distopt.config.schema import MAX_NODES, Config
from distopt.data.formats import digest
from distopt.data.plans import Node, Plan, Request
from distopt.data.rounds import Counts, History
from distopt.errors import InputError
from distopt.estimation.counting import aggregate
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.io.imports.collection import SAME_VALUE, Collection
from distopt.io.imports.sources import Ledger, origin_of
from distopt.markov.counts import Trajectories
from distopt.markov.datasets import too_long_lag
from distopt.markov.histories import shared_history
from distopt.markov.labels import UNASSIGNED
from distopt.markov.schedules import FineLattice, Schedule
from distopt.markov.states import StateMap
from distopt.store.packs import Numbered
from distopt.store.run import IMPORTED, RunStore
from distopt.systems.base import Stream, stack_replicas
from distopt.systems.jobs import SampledSegment

_COMPARED, _COMPARED_FRAMES = 2000, 20_000  # of the trajectories at a node


@dataclass(frozen=True)
class Batch:
    """Equally long trajectories from elsewhere, under one schedule. The rest is as in a `Request`.

    `values` has each parameter during each frame, or just once if none of them changes.
    """

    values: dict[str, Floats]
    trajectories: Trajectories
    frame_time: float
    fresh: bool
    origin: str
    boxes: Integers | None = None
    stream: Stream | None = None

    @property
    def is_constant(self) -> bool:
        return all(len(values) == 1 for values in self.values.values())

    @property
    def extremes(self) -> list[dict[str, float]]:
        return [{n: float(end(v)) for n, v in self.values.items()} for end in (np.min, np.max)]

    @property
    def duration(self) -> float:
        return (self.trajectories.frames.shape[1] - 1) * self.frame_time


@dataclass
class Import:
    """The `batches` that are to join a run with this `history`, from the files in a `ledger`."""

    history: History
    ledger: Ledger
    batches: list[Batch] = field(default_factory=list)
    #: The origins of the simulations that the run has, whether it made them or imported them.
    origins: set[str] = field(default_factory=set)
    trajectories: int = 0
    frames: int = 0

    @classmethod
    def into(cls, store: RunStore | None) -> "Import":
        if store is None:
            return cls(History(), Ledger())
        history = store.history()
        ledger = Ledger([source for plan in history.plans for source in plan.sources])
        origins = {_origin(store, p, r) for p in history.plans for r in p.requests}
        return cls(history, ledger, origins=origins)

    def add_collection(self, collection: Collection) -> None:
        """Takes over the pieces of trajectories that were read from tables, files and arrays."""
        if not collection.labels:
            return
        self.trajectories += sum(int(each.fresh.sum()) for each in collection.pieces)
        self.trajectories += sum(len(each.codes) for each in collection.ramps if each.fresh)
        self.frames += collection.frames
        names, before = collection.names, len(self.batches)
        if collection.pieces:
            points, node_of = collection.nodes()
            frame_time = tidy_time(collection.lag / collection.lag_frames)
            for s in collection.samples(node_of):
                point = dict(zip(names, points[s.node][:, None], strict=True))
                self.batches.append(
                    Batch(point, s.trajectories, frame_time, s.fresh, s.origin, s.boxes)
                )
        for ramp in collection.ramps:
            values, labelled = (
                dict(zip(names, ramp.values.T, strict=True)),
                collection.trajectories(ramp.codes),
            )
            frame_time = tidy_time(collection.lag / ramp.per_lag)
            self.batches.append(
                Batch(values, labelled, frame_time, ramp.fresh, ramp.origin, ramp.boxes)
            )
        collection.notes[:0] = _shared_histories(self.batches[before:])
        collection.pieces.clear()
        collection.ramps.clear()

    def add_run(self, other: RunStore, last_round: int) -> None:
        """Takes all that the model of another run's round rests on. Its snapshots stay behind."""
        history, known = other.history().until(last_round), set(self.origins)
        for source in (source for plan in history.plans for source in plan.sources if source.path):
            if not self.ledger.admit(source):
                known.add(origin_of(source))
        counted = [(plan, r) for plan, r in history.counted() if plan.kind != "verification"]
        new = [(p, r) for p, r in counted if _origin(other, p, r) not in known]
        for plan, request in new:
            point = dict(zip(plan.parameters, request.schedule.T, strict=True))
            labelled, origin = other.segments.trajectories(request), _origin(other, plan, request)
            batch = Batch(point, labelled, request.frame_time, request.fresh, origin, request.boxes)
            # The stream of its last segment is the highest that it has used.
            last = request.stream and request.stream + (request.segments - 1)
            self.batches.append(replace(batch, stream=last))
            self.origins.add(origin)
            self.trajectories += request.replicas
            self.frames += int(np.count_nonzero(labelled.frames != UNASSIGNED))
        if len(new) < len(counted):
            self.ledger.skip(f"{'Part' if new else 'All'} of {other.path.parent}")

    def plan(self, config: Config) -> Plan:
        """The round that holds the batches. Those at a node that the run has join that node."""
        names, number = tuple(config.parameters), len(self.history.plans)
        points = [config.fixed | node.parameters for node in self.history.nodes]
        rows = [[point[name] for name in names] for point in points]
        schedules = [_schedule(batch, config) for batch in self.batches]
        places = sorted({tuple(rows[0].tolist()) for rows in schedules if len(rows) == 1})
        node_of, nodes = dict[tuple[float, ...], int](), []
        for place in places:
            same = np.isclose(np.reshape(rows, (-1, len(names))), place, rtol=SAME_VALUE, atol=0)
            if not same.all(axis=1).any():
                node_of[place] = len(rows)
                rows.append(list(place))
                nodes.append(Node(dict(zip(names, place, strict=True)), number, "imported"))
            else:
                node_of[place] = int(same.all(axis=1).argmax())
        ramps = [(b, own) for b, own in zip(self.batches, schedules, strict=True) if len(own) > 1]
        for point in _landmarks(config, ramps, np.reshape(rows, (-1, len(names)))).tolist():
            rows.append(point)
            nodes.append(Node(dict(zip(names, point, strict=True)), number, "imported"))
        if len(rows) > MAX_NODES:
            raise InputError(f"The run would have {len(rows):,} nodes, and holds {MAX_NODES:,}.")
        requests: list[Request] = []
        for batch, schedule in zip(self.batches, schedules, strict=True):
            whole_steps(config.model.lag, batch.frame_time, "The lag", "the data's frame time")
            replicas, width = batch.trajectories.frames.shape
            request = Request(
                name=f"imports/{number:04d}-{len(requests):06d}",
                replicas=replicas,
                frames=width - 1,
                frame_time=batch.frame_time,
                schedule=schedule,
                stream=batch.stream,
                segment_frames=max(1, width - 1),
                fresh=batch.fresh,
                node=node_of[tuple(schedule[0].tolist())] if batch.is_constant else None,
                counted_in=number,
                origin=batch.origin,
                boxes=batch.boxes,
            )
            requests.append(request)
        plan = Plan("import", names, requests, round=number, nodes=nodes)
        return replace(plan, config=config.to_record(), sources=self.ledger.added)

    def write(self, store: RunStore, plan: Plan, config: Config, states: StateMap) -> Counts:
        """The data are in the run once the plan is, so all that may fail is tried before that."""
        history = replace(self.history, plans=[*self.history.plans, plan])
        Lattice.of(config, history).cover(history.points(list(config.controls)))
        earlier = stored.table.coarse if (stored := store.counts()) else ()
        states.tabulate([*earlier, *(x for each in self.batches for x in each.trajectories.states)])
        store.write_segments(_segments(plan.requests, self.batches))
        store.write_plan(plan)
        return aggregate(store, plan.round, counting(config, states))


def _shared_histories(batches: Sequence[Batch]) -> list[str]:
    """A warning, if trajectories with the same parameters look like branches of one another."""
    alike = defaultdict[bytes, list[Batch]](list)
    for batch in batches:
        if not batch.trajectories.clusters:
            alike[np.concatenate([*batch.values.values()]).tobytes()].append(batch)
    for group in alike.values():
        labels = tuple(dict.fromkeys(chain(*(batch.trajectories.states for batch in group))))
        parts = [batch.trajectories.over(labels)[:_COMPARED, :_COMPARED_FRAMES] for batch in group]
        rows = [row + 1 for row in islice(chain(*parts), _COMPARED)]
        if len(rows) > 1 and (found := shared_history(stack_replicas(rows) - 1)):
            point = ", ".join(f"{name} = {values[0]:g}" for name, values in group[0].values.items())
            return [
                f"At {point}, {found[0]:,} trajectories begin with the same {found[1]:,} frames, "
                "which are too eventful for that to be chance. Each counts as independent, so the "
                "intervals are too narrow. If they are branches, import what they share only once."
            ]
    return []


def _schedule(batch: Batch, config: Config) -> Floats:
    """A batch's values of all the config's parameters."""
    if not config.controls.keys() <= batch.values.keys() <= config.parameters.keys():
        raise InputError(
            f"The data have the parameters {', '.join(batch.values)}, but the config controls "
            f"{', '.join(config.controls)}. Give them the same names."
        )
    for name in config.fixed.keys() & batch.values.keys() if not batch.is_constant else ():
        if not np.allclose(batch.values[name], config.fixed[name], rtol=SAME_VALUE, atol=0):
            raise InputError(
                f"The data have {name} from {batch.values[name].min():g} to "
                f"{batch.values[name].max():g}, but it has the value {config.fixed[name]:g}. "
                "Give it bounds."
            )
    values = config.fixed | batch.values
    return np.column_stack(np.broadcast_arrays(*(values[name] for name in config.parameters)))


def _landmarks(config: Config, ramps: Sequence[tuple[Batch, Floats]], known: Floats) -> Floats:
    """The nodes that make the feasibility set cover those windows of the ramps that count."""
    bounds, cell, points, windows = build.bounds(config), cells(config), [known[:0]], np.zeros(2)
    columns, lattice = (
        [*map([*config.parameters].index, bounds.names)],
        FineLattice(bounds.lower, cell, bounds.log),
    )
    for batch, schedule in ramps:
        if (schedule[:, columns][:, bounds.log] <= 0).any():
            raise InputError("A parameter with `log` is not positive throughout. Remove `log`.")
        lag = whole_steps(config.model.lag, batch.frame_time, "The lag", "the data's frame time")
        _, steady = lattice.windows(
            Schedule(schedule[:, columns], np.arange(len(schedule) + 1)), lag
        )
        if steady.any():
            points.append(schedule[np.convolve(steady, np.ones(lag)) > 0])
        windows += [int(steady.sum()), len(steady)]
    if ramps and not len(known) and windows[0] <= windows[1] / 4:
        raise _too_restless(config, ramps, columns, windows[1])
    if not len(every := np.unique(np.vstack(points), axis=0)):
        return every
    diagonal = float(np.linalg.norm((cell / bounds.scale)[bounds.width > 0]))
    gap = (0.35 if len(columns) <= MOST_TRIANGULATED else 0.6) * diagonal
    return every[landmarks(bounds, known[:, columns], every[:, columns], gap)]


def _too_restless(
    config: Config, ramps: Sequence[tuple[Batch, Floats]], columns: list[int], windows: float
) -> InputError:
    if not windows:
        return too_long_lag(config.model.lag, max(batch.duration for batch, _ in ramps))
    bounds, cell = build.bounds(config), cells(config)
    changes = sum(
        abs(np.diff(bounds.coordinates(own[:, columns]), axis=0)).sum(axis=0) for _, own in ramps
    )
    name = bounds.names[int(np.argmax(changes / cell))]
    return InputError(
        f"{name} changes too often and too far: most windows of a lag lie across a jump. If it is "
        f"no parameter, leave it out with --ignore {name}. Otherwise choose a shorter lag."
    )


def _origin(store: RunStore, plan: Plan, request: Request) -> str:
    """Names a simulation by all that decides its course, whichever run it is found in."""
    if request.origin:
        return request.origin
    assert request.stream
    values = request.schedule[0] if len(request.schedule) == 1 else request.schedule.T
    point = sorted(zip(plan.parameters, values.tolist(), strict=True))
    starts = None if request.starts is None else plan.snapshots[request.starts]
    noise = request.stream.family, request.stream.number
    return digest(store.header["source"], noise, point, request.replicas, starts)


def _segments(requests: Sequence[Request], batches: Sequence[Batch]) -> Iterator[Numbered]:
    nothing = np.zeros(0)
    for request, batch in zip(requests, batches, strict=True):
        segment = SampledSegment(batch.trajectories, nothing, nothing, (), 0.0, nothing, IMPORTED)
        yield Numbered(request.name, 0, segment)
