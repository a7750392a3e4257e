"""Decides what to simulate in each round."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers, whole_steps
from distopt.campaign.guidance import Wishes
from distopt.campaign.lattice import Lattice
from distopt.campaign.simulation import Batch, batch_slices, segment_frames
from distopt.campaign.starts import Starts
from distopt.config import build
from distopt.config.schema import Config, NodeGroup
from distopt.control.limits import Corridor
from distopt.errors import InputError
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.labels import Label
from distopt.store.rounds import Node, Plan, Reason, Request
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, Stream, System

_FRAMES_PER_LAG = 5
_RESTART_LAGS = 3
_CRUMBS = 0.03  # of the budget


class Planner:
    """Plans depend on the config and the data alone, so a resumed run makes the same ones."""

    def __init__(self, config: Config, system: System) -> None:
        self.config, self.system, self.lattice = config, system, Lattice.of(config)
        lag, sampling = config.model.lag, config.sampling
        self.frame_time = sampling.frame_time or system.frame_time or lag / _FRAMES_PER_LAG
        if system.frame_time:
            whole_steps(
                self.frame_time, system.frame_time, "sampling.frame_time", "the system's step"
            )
        self.lag_frames = whole_steps(lag, self.frame_time, "model.lag", "the frame time")
        self.segment_frames = segment_frames(config, self.frame_time)
        self.frames = self._frames(sampling.length or config.goal.duration, "sampling.length")
        length = sampling.restart_length or _RESTART_LAGS * lag
        self.restart_frames = self._frames(length, "sampling.restart_length")

    @cached_property
    def first(self) -> Plan:
        """Round 0."""
        budget, sampling = self.config.budget, self.config.sampling
        frames = sum(
            (group.trajectories or sampling.trajectories) * self.length(group)
            for _, group in self.lattice.first
        )
        for key, needed, allowed in (
            ("time", frames * self.frame_time, budget.time or np.inf),
            ("nodes", len({tuple(point) for point, _ in self.lattice.first}), budget.nodes),
            ("rounds", 1 + max(group.round for _, group in self.lattice.first), budget.rounds),
        ):
            if needed > allowed * (1 + 1e-9):
                raise InputError(
                    f"budget.{key} is {allowed:g}, but the config's own nodes need {needed:.10g}. "
                    "Raise it, or start with fewer nodes or trajectories."
                )
        draft = _Draft(self, [], Starts(self.config, self.system))
        if not draft.requests:
            raise InputError("Every entry of sampling.nodes has round = 1. Put some in round 0.")
        count = build.intervals(self.config)
        domain = self.lattice.cover(np.array(draft.points))
        Corridor(build.limits(self.config, count), domain, np.arange(count) * self.config.model.lag)
        return draft.plan()

    def batches(self, store: RunStore) -> list[list[Batch]]:
        """What each stored plan asks to be simulated."""
        config, plans = self.config, store.plans()
        points = store.points(len(plans), list(config.controls))
        points = build.complete(config, self.system.parameters, points)
        filmed: Counter[int] = Counter()

        def batch(plan: Plan, request: Request) -> Batch:
            node, first = request.node, filmed[request.node]
            filmed[node] = min(config.sampling.gsd, first + request.replicas)
            return Batch(
                name=request.name,
                count=request.replicas,
                starts=None if request.starts is None else (plan.snapshots, request.starts),
                schedule=np.broadcast_to(points[node], (request.frames, points.shape[1])),
                frame_time=self.frame_time,
                segment_frames=self.segment_frames,
                stream=Stream(config.seed, "sampling", request.stream),
                snapshots=config.sampling.snapshots,
                movies=[f"node-{node}-{i}" for i in range(first, filmed[node])],
            )

        return [[batch(plan, r) for r in plan.requests if not plan.imported] for plan in plans]

    def check_resumable(self, store: RunStore) -> None:
        """A round cannot be cut short, so one that is under way must fit the budget."""
        needed, allowed = store.sampled_time(len(store.plans())), self.config.budget.time or np.inf
        if store.frames_left() and needed > allowed * (1 + 1e-9):
            raise InputError(
                f"budget.time is {allowed:g}, but the round under way ends at {needed:.10g}. Allow "
                "that much, or use the finished rounds with `distopt optimize`."
            )

    def configured(self, number: int) -> list[tuple[Floats, NodeGroup]]:
        """The nodes that the config asks for in a round. Imported data take up round 0."""
        earliest = 1 if self.config.imported else 0
        return [
            (at, group) for at, group in self.lattice.first if max(group.round, earliest) == number
        ]

    def explore(self, store: RunStore, starts: Starts, domain: FeasibilitySet) -> Plan | None:
        """For a target that is out of reach: grows the set on all sides, or else samples on."""
        waiting = self.configured(len(store.plans()))
        cells = [] if waiting else self.lattice.beyond(domain, domain.nodes)
        plan = self.grant(store, starts, [], Wishes([("edge", cell) for cell in cells]))
        cost = len(domain.nodes) * self.config.sampling.trajectories * self.frames
        if plan or waiting or cost > self._frames_left(store):
            return plan
        draft = _Draft(self, store.plans(), starts)
        for node in range(len(domain.nodes)):
            draft.trajectories(node, NodeGroup(at={}))
        return draft.plan()

    def grant(
        self, store: RunStore, starts: Starts, states: Sequence[Label], wishes: Wishes
    ) -> Plan | None:
        """The config's own nodes, then as much of `wishes` as the budget allows, nodes first.

        None if that is nothing.
        """
        draft = _Draft(self, store.plans(), starts)
        left = self._frames_left(store) - draft.plan().frames
        if left < 0 and self.config.imported:  # `first` has not checked these
            return None
        least = np.ceil(np.zeros(0) if wishes.least is None else wishes.least - 1e-9).astype(int)
        cost = self.config.sampling.trajectories * self.frames + least.sum() * self.restart_frames
        for reason, points in wishes.nodes:
            nodes = len(draft.points) + sum(draft.find(point) is None for point in points)
            if len(points) * cost > left or nodes > self.config.budget.nodes:
                break  # later cells count on this one's corners
            left -= len(points) * cost
            for node in [draft.node(point, reason) for point in points]:
                draft.trajectories(node, NodeGroup(at={}))
                draft.restarts(node, states, least)
        if wishes.restarts is not None and wishes.fresh is not None:
            wanted = wishes.restarts.sum() * self.restart_frames + wishes.fresh.sum() * self.frames
            share = min(1.0, max(left, 0) / max(float(wanted), 1))
            for node, count in enumerate(_whole(share * wishes.fresh)):
                if count:
                    draft.trajectories(node, NodeGroup(at={}, trajectories=int(count)))
            for node, counts in enumerate(_whole(share * wishes.restarts)):
                draft.restarts(node, states, counts)
        return draft.plan() if draft.requests else None

    def _frames_left(self, store: RunStore) -> float:
        rounds, budget = len(store.plans()), self.config.budget
        if rounds >= budget.rounds:
            return 0
        time = (budget.time or 1e300) * (1 + 1e-12) - store.sampled_time(rounds)
        # A round for the last crumbs of the budget would cost an optimization for nothing.
        return time / self.frame_time if time > _CRUMBS * (budget.time or 0) else 0

    def length(self, group: NodeGroup) -> int:
        return self._frames(group.length, "sampling.nodes.length") if group.length else self.frames

    def _frames(self, time: float, key: str) -> int:
        frames = whole_steps(time, self.frame_time, key, "the frame time")
        if frames < self.lag_frames:
            raise InputError(
                f"{key} is {time:g}, shorter than model.lag ({self.config.model.lag:g}), so it "
                "would give no transitions. Lengthen it."
            )
        return frames


def _whole(amounts: Floats) -> Integers:
    """Rounds the running total down, so that small amounts get their turn and the sum holds."""
    totals = np.floor(np.cumsum(amounts) + 1e-9).astype(int)
    return np.diff(totals, prepend=0).reshape(amounts.shape)


class _Draft:
    """A plan in the making. It numbers on from the `earlier` plans, and has the config's nodes."""

    def __init__(self, planner: Planner, earlier: Sequence[Plan], starts: Starts) -> None:
        self.planner, self.starts, self.round = planner, starts, len(earlier)
        self.bounds = planner.lattice.bounds
        nodes = [node for plan in earlier for node in plan.nodes]
        self.points = [
            np.array([node.parameters[name] for name in self.bounds.names]) for node in nodes
        ]
        self.stream = sum(request.segments for plan in earlier for request in plan.requests)
        self.rng = Stream(planner.config.seed, "planning", self.round).generator()
        self.nodes: list[Node] = []
        self.requests: list[Request] = []
        self.snapshots: list[Replicas] = []
        self.index: dict[bytes, int] = {}
        for point, group in planner.configured(self.round):
            reason: Reason = "user" if planner.config.imported else "initial"
            self.trajectories(self.node(point, reason), group)

    def find(self, point: Floats) -> int | None:
        for number, known in enumerate(self.points):
            if (abs(known - point) <= 1e-9 * self.bounds.scale).all():
                return number
        return None

    def node(self, point: Floats, reason: Reason) -> int:
        """The node's number. One that is given twice pools its data."""
        if (number := self.find(point)) is not None:
            return number
        self.points.append(point)
        self.nodes.append(Node(self.bounds.named(point), self.round, reason))
        return len(self.points) - 1

    def trajectories(self, node: int, group: NodeGroup) -> None:
        config = self.planner.config
        count, weights = (
            group.trajectories or config.sampling.trajectories,
            group.start or config.goal.start,
        )
        if weights and self.round:  # it is too late now to ask for another config
            weights = self.starts.available(weights)
        replicas = self.starts.draw(weights, count, self.rng) if weights else None
        self._request(node, count, self.planner.length(group), replicas)

    def restarts(self, node: int, states: Sequence[Label], counts: Integers) -> None:
        if counts.any():
            offsets = (np.array(self.points) - self.points[node]) / self.planner.lattice.spacing
            wanted = {states[i]: int(counts[i]) for i in np.flatnonzero(counts).tolist()}
            replicas = self.starts.near(wanted, np.linalg.norm(offsets, axis=1), self.rng)
            self._request(node, len(replicas), self.planner.restart_frames, replicas)

    def plan(self) -> Plan:
        return Plan(self.round, self.nodes, self.requests, np.array(self.snapshots))

    def _request(self, node: int, count: int, frames: int, replicas: Replicas | None) -> None:
        starts = None if replicas is None else [self._keep(replica) for replica in replicas]
        segments = -(-frames // self.planner.segment_frames)
        for part in batch_slices(count, self.planner.config, self.planner.system):
            size, own = part.stop - part.start, starts and starts[part]
            self.requests.append(Request(node, size, frames, self.stream, segments, own))
            self.stream += segments

    def _keep(self, replica: Replicas) -> int:
        number = self.index.setdefault(replica.tobytes(), len(self.index))
        if number == len(self.snapshots):
            self.snapshots.append(replica)
        return number
