"""Turns planned runs into a round's plan: the batches of trajectories that samplers are given."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.policy import Policy
from distopt.data.plans import Node, Plan, Reason, Request, Trial
from distopt.data.rounds import History
from distopt.planning.allocation import PlannedTrial, Run
from distopt.planning.lengths import Lengths
from distopt.sampling.starts import Starts
from distopt.study.beginnings import check_origins
from distopt.systems.base import Replicas, Stream, stack_replicas


class Draft:
    """Collects the nodes and the batches of trajectories for the round that follows a `history`."""

    def __init__(self, config: Config, lengths: Lengths, history: History, starts: Starts) -> None:
        self._config = config
        self._lengths = lengths
        self._starts = starts
        self._history = history
        self._bounds = build.bounds(config)
        self._round = len(history.plans)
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
        self._trials: list[Trial] = []
        self._snapshots: list[Replicas] = []
        self._rows: dict[bytes, int] = {}

    def find(self, point: Floats) -> int | None:
        same = (abs(self._bounds.offsets(self.points, point)) <= 1e-9).all(axis=1)
        return int(same.argmax()) if same.any() else None

    def node(self, point: Floats, reason: Reason) -> int:
        """Lists a node, unless there is one at this point, and returns its number."""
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

    def run(self, run: Run) -> list[str]:
        """Adds a set of trajectories to the plan, and returns the names of their batches."""
        if run.starts is None:
            replicas = self._origins(run.replicas, None)
        else:
            after = run.values if run.after is None else run.after
            distances = self._starts.distances(self._bounds, after)
            replicas = self._starts.near(Counter(run.starts), distances, self.rng)
        before = len(self.requests)
        if run.policy:
            self._request(run.values, run.replicas, len(run.values), replicas, None, run.policy)
        elif run.held_for:
            node = self.node(run.values[0], "guided")
            frames = round(run.held_for * self._lengths.lag)
            self._request(self.points[[node]], run.replicas, frames, replicas, node)
        else:
            schedule = np.repeat(run.values, self._lengths.lag, axis=0)
            self._request(schedule, run.replicas, len(schedule), replicas, None)
        return [request.name for request in self.requests[before:]]

    def trial(self, trial: PlannedTrial) -> None:
        """Adds the runs that test a protocol, and records each batch's predicted yield."""
        pairs = zip(trial.runs, trial.forecasts, strict=True)
        forecasts = {name: forecast for run, forecast in pairs for name in self.run(run)}
        self._trials.append(Trial(trial.protocol.tolist(), forecasts, trial.question))

    def plan(self) -> Plan:
        return Plan(
            kind="sampling",
            parameters=tuple(self._starts.system.parameters),
            requests=self.requests,
            snapshots=stack_replicas(self._snapshots),
            round=self._round,
            nodes=self._nodes,
            config=self._config.to_record(),
            contenders=self._trials,
            adopted=self._unadopted(),
        )

    def _unadopted(self) -> list[str]:
        """The names of the finished verification batches that no round has taken as model data yet.

        One that was run again for its GSD files has the same random stream, and counts once.
        """
        history = self._history
        store = self._starts.store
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
        check_origins(self._config, self._starts, weights)
        if weights and self._round:  # it is too late now to ask for another config
            weights = self._starts.available(weights)
        return self._starts.draw(weights, count, self.rng) if weights else None

    def _request(
        self,
        schedule: Floats,
        count: int,
        frames: int,
        replicas: Replicas | None,
        node: int | None,
        policy: Policy | None = None,
    ) -> None:
        config = self._config
        system = self._starts.system
        starts = None if replicas is None else np.array([*map(self._keep, replicas)])
        place = f"round-{self._round}" if node is None else f"node-{node}"
        for part in build.batch_slices(count, config, system):
            size = part.stop - part.start
            first = self._filmed[node]
            movies = range(first, min(config.sampling.gsd, first + size))
            request = Request(
                name=f"batches/{self._stream.number:08d}",
                replicas=size,
                frames=frames,
                frame_time=self._lengths.frame_time,
                schedule=build.complete(config, system.parameters, schedule),
                stream=self._stream,
                segment_frames=self._lengths.segment,
                starts=None if starts is None else starts[part],
                fresh=starts is None,
                node=node,
                counted_in=self._round,
                snapshots=config.sampling.snapshots,
                movies=tuple(f"{place}-{i}" for i in movies),
                concentration=config.goal.concentration_factor,
            )
            request = request.steered_by(policy) if policy else request
            self.requests.append(request)
            self._stream += request.segments
            self._filmed[node] += len(request.movies)

    def _keep(self, replica: Replicas) -> int:
        """Adds a replica to the plan's starting snapshots, if it is new, and returns its index."""
        number = self._rows.setdefault(replica.tobytes(), len(self._rows))
        if number == len(self._snapshots):
            self._snapshots.append(replica)
        return number
