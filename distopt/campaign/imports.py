"""Adds trajectories that were simulated elsewhere to a run, as a round of their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.arrays import Integers, tidy_time, whole_steps
from distopt.campaign.lattice import Lattice
from distopt.campaign.study import counting
from distopt.config.schema import MAX_NODES, Config
from distopt.data.formats import digest
from distopt.data.plans import Node, Plan, Request
from distopt.data.rounds import Counts, History
from distopt.errors import InputError
from distopt.estimation.counting import aggregate
from distopt.io.imports.collection import SAME_VALUE, Collection
from distopt.io.imports.sources import Ledger, origin_of
from distopt.markov.counts import UNASSIGNED, Trajectories
from distopt.markov.states import StateMap
from distopt.store.packs import Numbered
from distopt.store.run import IMPORTED, RunStore
from distopt.systems.base import Stream
from distopt.systems.jobs import SampledSegment


@dataclass(frozen=True)
class Batch:
    """Equally long trajectories from elsewhere, at one `point`. The rest is as in a `Request`."""

    point: dict[str, float]
    trajectories: Trajectories
    frame_time: float
    fresh: bool
    origin: str
    boxes: Integers | None = None
    stream: Stream | None = None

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
        self.frames += sum(len(each.codes) for each in collection.pieces)
        points, node_of = collection.nodes()
        frame_time = tidy_time(collection.lag / collection.lag_frames)
        for s in collection.samples(node_of):
            point = dict(zip(collection.names, points[s.node].tolist(), strict=True))
            self.batches.append(
                Batch(point, s.trajectories, frame_time, s.fresh, s.origin, s.boxes)
            )
        collection.pieces.clear()

    def add_run(self, other: RunStore, last_round: int) -> None:
        """Takes all that the model of another run's round rests on. Its snapshots stay behind."""
        history, known = other.history().until(last_round), set(self.origins)
        for source in (source for plan in history.plans for source in plan.sources if source.path):
            if not self.ledger.admit(source):
                known.add(origin_of(source))
        new = [(p, r) for p, r in history.counted() if _origin(other, p, r) not in known]
        for plan, request in new:
            point = dict(zip(plan.parameters, request.schedule[0].tolist(), strict=True))
            labelled, origin = other.segments.trajectories(request), _origin(other, plan, request)
            batch = Batch(point, labelled, request.frame_time, request.fresh, origin, request.boxes)
            # The stream of its last segment is the highest that it has used.
            last = request.stream and request.stream + (request.segments - 1)
            self.batches.append(replace(batch, stream=last))
            self.origins.add(origin)
            self.trajectories += request.replicas
            self.frames += int(np.count_nonzero(labelled.frames != UNASSIGNED))
        if len(new) < len(history.counted()):
            self.ledger.skip(f"{'Part' if new else 'All'} of {other.path.parent}")

    def plan(self, config: Config) -> Plan:
        """The round that holds the batches. Those at a node that the run has join that node."""
        names, number = tuple(config.parameters), len(self.history.plans)
        points = [config.fixed | node.parameters for node in self.history.nodes]
        rows = [[point[name] for name in names] for point in points]
        places = sorted({_row(batch, config) for batch in self.batches})
        node_of, nodes = dict[tuple[float, ...], int](), []
        for place in places:
            same = np.isclose(np.reshape(rows, (-1, len(names))), place, rtol=SAME_VALUE, atol=0)
            if not same.all(axis=1).any():
                node_of[place] = len(rows)
                rows.append(list(place))
                nodes.append(Node(dict(zip(names, place, strict=True)), number, "imported"))
            else:
                node_of[place] = int(same.all(axis=1).argmax())
        if len(rows) > MAX_NODES:
            raise InputError(f"The run would have {len(rows):,} nodes, and holds {MAX_NODES:,}.")
        requests: list[Request] = []
        for batch in self.batches:
            whole_steps(config.model.lag, batch.frame_time, "The lag", "the data's frame time")
            replicas, width = batch.trajectories.frames.shape
            request = Request(
                name=f"imports/{number:04d}-{len(requests):06d}",
                replicas=replicas,
                frames=width - 1,
                frame_time=batch.frame_time,
                schedule=np.array([_row(batch, config)]),
                stream=batch.stream,
                segment_frames=max(1, width - 1),
                fresh=batch.fresh,
                node=node_of[_row(batch, config)],
                counted_in=number,
                origin=batch.origin,
                boxes=batch.boxes,
            )
            requests.append(request)
        plan = Plan("import", names, requests, round=number, nodes=nodes)
        return replace(plan, config=config.to_dict(), sources=self.ledger.added)

    def write(self, store: RunStore, plan: Plan, config: Config, states: StateMap) -> Counts:
        """The data are in the run once the plan is, so all that may fail is tried before that."""
        history = replace(self.history, plans=[*self.history.plans, plan])
        Lattice.of(config, history).cover(history.points(list(config.controls)))
        states.tabulate(label for batch in self.batches for label in batch.trajectories.states)
        store.write_segments(_segments(plan.requests, self.batches))
        store.write_plan(plan)
        return aggregate(store, plan.round, counting(config, states))


def _row(batch: Batch, config: Config) -> tuple[float, ...]:
    """A batch's values of all the config's parameters."""
    if not config.controls.keys() <= batch.point.keys() <= config.parameters.keys():
        raise InputError(
            f"The data have the parameters {', '.join(batch.point)}, but the config controls "
            f"{', '.join(config.controls)}. Give them the same names."
        )
    point = config.fixed | batch.point
    return tuple(point[name] for name in config.parameters)


def _origin(store: RunStore, plan: Plan, request: Request) -> str:
    """Names a simulation by all that decides its course, whichever run it is found in."""
    if request.origin:
        return request.origin
    assert request.stream
    point = sorted(zip(plan.parameters, request.schedule[0].tolist(), strict=True))
    starts = None if request.starts is None else plan.snapshots[request.starts]
    noise = request.stream.family, request.stream.number
    return digest(store.header["source"], noise, point, request.replicas, starts)


def _segments(requests: Sequence[Request], batches: Sequence[Batch]) -> Iterator[Numbered]:
    nothing = np.zeros(0)
    for request, batch in zip(requests, batches, strict=True):
        segment = SampledSegment(batch.trajectories, nothing, nothing, (), 0.0, nothing, IMPORTED)
        yield Numbered(request.name, 0, segment)
