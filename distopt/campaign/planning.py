"""Decides what to simulate in each round."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from distopt.arrays import Floats, Integers, whole_steps
from distopt.campaign.lattice import Lattice
from distopt.campaign.simulation import batch_slices, segment_frames
from distopt.campaign.starts import Starts
from distopt.config import build
from distopt.config.schema import Config, NodeGroup
from distopt.control.limits import Corridor
from distopt.control.objective import Path
from distopt.errors import InputError
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.labels import Label
from distopt.markov.local import LocalModels
from distopt.store.rounds import Node, Plan, Reason, Request
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, Stream, System

StopReason = Literal["converged", "budget"]

_FRAMES_PER_LAG = 5
_RESTART_LAGS = 3
# Thin rows alone call for another round only if the protocols spend this share of time in them.
_THIN_SHARE = 0.02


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

    def first(self) -> Plan:
        """Round 0. Making it shows most faults of a config before anything is started."""
        draft = _Draft(self, [], Starts(self.config, self.system))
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
        if not self._configured(draft):
            raise InputError("Every entry of sampling.nodes has round = 1. Put some in round 0.")
        count = build.intervals(self.config)
        domain = self.lattice.cover(np.array(draft.points))
        Corridor(build.limits(self.config, count), domain, np.arange(count) * self.config.model.lag)
        return draft.plan()

    def next(
        self, store: RunStore, local: LocalModels, domain: FeasibilitySet, paths: Sequence[Path]
    ) -> Plan | StopReason:
        """Extends the set where `paths` near its edge, and samples the rows that they lean on.

        With no paths, the target is out of reach. Then the set grows on all sides, or if it
        cannot, every node gets more trajectories.
        """
        plans, budget = store.plans(), self.config.budget
        draft = _Draft(self, plans, Starts(self.config, self.system, store, len(plans) - 1))
        if self._configured(draft):
            return draft.plan()
        points = np.concatenate([path.values for path in paths]) if paths else local.nodes
        cells = self.lattice.beyond(domain, points)
        least, missing, thin = self._shortfall(local, domain, paths, draft.starts)
        if paths and not cells and not thin:
            return "converged"
        if len(plans) >= budget.rounds:
            return "budget"
        spent = sum(plan.frames for plan in plans)
        left = (budget.time or np.inf) / self.frame_time * (1 + 1e-9) - spent
        long_runs = self.config.sampling.trajectories * self.frames
        if thin:
            affordable = min(1, max(left, 0) / (missing.sum() * self.restart_frames))
            for node, counts in enumerate((missing * affordable).astype(int)):
                draft.restarts(node, local.states, counts)
                left -= counts.sum() * self.restart_frames
        for cell in cells:
            cost = len(cell) * (long_runs + least.sum() * self.restart_frames)
            if cost > left or len(draft.points) + len(cell) > budget.nodes:
                break  # later cells count on this one's corners
            left -= cost
            for point in cell:
                node = draft.node(point, "edge")
                draft.trajectories(node, NodeGroup(at={}))
                draft.restarts(node, local.states, least)
        if not paths and not draft.requests and len(draft.points) * long_runs <= left:
            for node in range(len(draft.points)):
                draft.trajectories(node, NodeGroup(at={}))
        return draft.plan() if draft.requests else "budget"

    def length(self, group: NodeGroup) -> int:
        return self._frames(group.length, "sampling.nodes.length") if group.length else self.frames

    def _configured(self, draft: "_Draft") -> bool:
        """Adds the nodes that the config asks for in this round, if there are any."""
        for point, group in self.lattice.first:
            if group.round == draft.round:
                draft.trajectories(draft.node(point, "initial"), group)
        return bool(draft.requests)

    def _shortfall(
        self,
        local: LocalModels,
        domain: FeasibilitySet,
        paths: Sequence[Path],
        starts: Starts,
    ) -> tuple[Integers, Integers, bool]:
        """Restarts for each state at a new node and at each old one, and whether those matter.

        An important state needs some visits at every node, or the optimizer would find where it
        was never seen to leave. A row that a protocol passes through needs as many visits as a
        node's trajectories would give it under that protocol.
        """
        sampling = self.config.sampling
        usable = np.array([state in starts.saved for state in local.states]) & (
            sampling.restarts > 0
        )
        peak, passes = np.zeros(len(local.states)), np.zeros((len(local.nodes), len(local.states)))
        for path in paths:
            peak = np.maximum(peak, path.probabilities.max(axis=0))
            passes += domain.weights(path.values).T @ path.probabilities[:-1] * usable
        least = sampling.restarts * (usable & (peak >= sampling.importance))
        visits = local.visits()
        wanted = sampling.trajectories * passes
        windows = self.restart_frames / self.lag_frames
        missing = np.maximum(least - visits, (wanted - visits) / windows)
        short = visits < np.maximum(least, wanted) / 2
        thin = passes[short].sum() > _THIN_SHARE * passes.sum()
        return least, np.round(missing.clip(0)).astype(int), bool(thin and missing.max() > 0.5)

    def _frames(self, time: float, key: str) -> int:
        frames = whole_steps(time, self.frame_time, key, "the frame time")
        if frames < self.lag_frames:
            raise InputError(
                f"{key} is {time:g}, shorter than model.lag ({self.config.model.lag:g}), so it "
                "would give no transitions. Lengthen it."
            )
        return frames


class _Draft:
    """A plan in the making, which numbers its nodes and streams on from the `earlier` plans."""

    def __init__(self, planner: Planner, earlier: Sequence[Plan], starts: Starts) -> None:
        self.planner, self.starts, self.round = planner, starts, len(earlier)
        self.names = planner.lattice.bounds.names
        nodes = [node for plan in earlier for node in plan.nodes]
        self.points = [np.array([node.parameters[name] for name in self.names]) for node in nodes]
        self.stream = sum(request.segments for plan in earlier for request in plan.requests)
        self.rng = Stream(planner.config.seed, "planning", self.round).generator()
        self.nodes: list[Node] = []
        self.requests: list[Request] = []
        self.snapshots: list[Replicas] = []
        self.index: dict[bytes, int] = {}

    def node(self, point: Floats, reason: Reason) -> int:
        """The node's number. One that is given twice pools its data."""
        for number, known in enumerate(self.points):
            if (abs(known - point) <= 1e-9 * self.planner.lattice.bounds.scale).all():
                return number
        self.points.append(point)
        self.nodes.append(
            Node(dict(zip(self.names, point.tolist(), strict=True)), self.round, reason)
        )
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
