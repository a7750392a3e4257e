"""Writes runs down as the requests of a round's plan."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.config import build
from distopt.config.schema import Config
from distopt.data.plans import Node, Plan, Reason, Request, Trial
from distopt.data.rounds import History
from distopt.markov.labels import Label
from distopt.planning.allocation import PlannedTrial, Run
from distopt.sampling.starts import Starts
from distopt.systems.base import Replicas, Stream, stack_replicas


class Frames(NamedTuple):
    """The `time` between a run's frames, and how many of them there are in other things."""

    time: float
    lag: int
    segment: int
    restart: int


class Draft:
    """A plan in the making, for the round after a `history`."""

    def __init__(self, config: Config, frames: Frames, history: History, starts: Starts) -> None:
        self._config, self._frames, self._starts, self._history = config, frames, starts, history
        self._bounds, self._round = build.bounds(config), len(history.plans)
        self.points = history.points(self._bounds.names)
        earlier = [request for plan in history.plans for request in plan.requests]
        # Imported runs keep their streams, so that this run does not repeat their noise.
        used = max((r.stream.number + r.segments for r in earlier if r.stream), default=0)
        self._stream = Stream(config.seed, "sampling", used)
        self.rng = Stream(config.seed, "planning", self._round).generator()
        self._filmed = Counter(request.node for request in earlier for _ in request.movies)
        self._filmed[None] = 0  # runs along protocols are filmed in every round
        self.requests: list[Request] = []
        self._nodes: list[Node] = []
        self._contenders: list[Trial] = []
        self._snapshots: list[Replicas] = []
        self._rows: dict[bytes, int] = {}

    def find(self, point: Floats) -> int | None:
        same = (abs(self._bounds.offsets(self.points, point)) <= 1e-9).all(axis=1)
        return int(same.argmax()) if same.any() else None

    def node(self, point: Floats, reason: Reason) -> int:
        """The node's number. One that is given twice pools its data."""
        if (number := self.find(point)) is not None:
            return number
        self.points = np.vstack([self.points, point])
        self._nodes.append(Node(self._bounds.named(point), self._round, reason))
        return len(self.points) - 1

    def trajectories(
        self, node: int, count: int, frames: int, start: Mapping[str, float] | None = None
    ) -> None:
        """Adds whole trajectories at a node, from a start of their own or else the goal's."""
        self._request(self.points[[node]], count, frames, self._origins(count, start), node)

    def restarts(self, node: int, states: Sequence[Label], counts: Integers) -> None:
        """Adds so many short runs at a node from the snapshots of each state."""
        if counts.any():
            wanted = {states[i]: int(counts[i]) for i in np.flatnonzero(counts).tolist()}
            replicas = self._near(wanted, self.points[[node]])
            self._request(self.points[[node]], len(replicas), self._frames.restart, replicas, node)

    def along(self, run: Run) -> list[str]:
        """Adds a run along a protocol, and returns the names of its requests."""
        if run.starts is None or run.after is None:
            replicas = self._origins(run.replicas, None)
        else:
            replicas = self._near(run.starts, run.after)
        schedule, before = np.repeat(run.values, self._frames.lag, axis=0), len(self.requests)
        self._request(schedule, run.replicas, len(schedule), replicas, None)
        return [request.name for request in self.requests[before:]]

    def challenge(self, challenge: PlannedTrial) -> None:
        pairs = zip(challenge.runs, challenge.forecasts, strict=True)
        forecasts = {name: forecast for run, forecast in pairs for name in self.along(run)}
        self._contenders.append(Trial(challenge.protocol.tolist(), forecasts, challenge.question))

    def plan(self) -> Plan:
        return Plan(
            kind="sampling",
            parameters=tuple(self._starts.system.parameters),
            requests=self.requests,
            snapshots=stack_replicas(self._snapshots),
            round=self._round,
            nodes=self._nodes,
            config=self._config.to_record(),
            contenders=self._contenders,
            adopted=self._unadopted(),
        )

    def _unadopted(self) -> list[str]:
        """The finished requests of earlier verifications that no round has taken as data yet.

        One that was run again for its GSD files has the same stream, and counts once.
        """
        history, store = self._history, self._starts.store
        requests = {r.name: r for plan in history.verifications for r in plan.requests}
        known = {requests[name].stream for plan in history.plans for name in plan.adopted}
        new = {
            request.stream: name
            for name, request in requests.items()
            if store and name not in history.lost and not store.segments.frames_left(request)
        }
        return [name for stream, name in new.items() if stream not in known]

    def _origins(self, count: int, start: Mapping[str, float] | None) -> Replicas | None:
        weights = start or self._config.goal.start
        if weights and self._round:  # it is too late now to ask for another config
            weights = self._starts.available(weights)
        return self._starts.draw(weights, count, self.rng) if weights else None

    def _near(self, counts: Mapping[Label, int], protocol: Floats) -> Replicas:
        return self._starts.near(counts, self._starts.distances(self._bounds, protocol), self.rng)

    def _request(
        self, schedule: Floats, count: int, frames: int, replicas: Replicas | None, node: int | None
    ) -> None:
        config, system = self._config, self._starts.system
        starts = None if replicas is None else np.array([*map(self._keep, replicas)])
        place = f"round-{self._round}" if node is None else f"node-{node}"
        for part in build.batch_slices(count, config, system):
            size, first = part.stop - part.start, self._filmed[node]
            movies = range(first, min(config.sampling.gsd, first + size))
            request = Request(
                name=f"batches/{self._stream.number:08d}",
                replicas=size,
                frames=frames,
                frame_time=self._frames.time,
                schedule=build.complete(config, system.parameters, schedule),
                stream=self._stream,
                segment_frames=self._frames.segment,
                starts=None if starts is None else starts[part],
                fresh=starts is None,
                node=node,
                counted_in=self._round,
                snapshots=config.sampling.snapshots,
                movies=tuple(f"{place}-{i}" for i in movies),
            )
            self.requests.append(request)
            self._stream += request.segments
            self._filmed[node] += len(movies)

    def _keep(self, replica: Replicas) -> int:
        """The replica's row in the plan's snapshots."""
        number = self._rows.setdefault(replica.tobytes(), len(self._rows))
        if number == len(self._snapshots):
            self._snapshots.append(replica)
        return number
