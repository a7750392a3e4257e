"""Turns what is worth simulating into a round's plan, as far as the budget allows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers, tidy_time, whole_steps
from distopt.campaign.guidance import Allocation
from distopt.campaign.lattice import Lattice, listed_nodes
from distopt.config import build
from distopt.config.checks import check_first_nodes
from distopt.config.schema import MAX_NODES, Budget, Config, NodeGroup
from distopt.control.limits import Constraints
from distopt.data.plans import Node, Plan, Reason, Request
from distopt.data.rounds import History
from distopt.errors import InputError, MissingDataError
from distopt.markov.labels import Label
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, Stream, System

_FRAMES_PER_LAG = 5
_RESTART_LAGS = 3
_CRUMBS = 0.03  # of the budget
_USUAL = NodeGroup(at={})


class Planner:
    """Plans depend on the config and the data alone, so a resumed run makes the same ones.

    `store` is that of the run so far, if there is one.
    """

    def __init__(self, config: Config, system: System, store: RunStore | None = None) -> None:
        history = store.history() if store else History()
        self.config, self.system, self.lattice = config, system, Lattice.of(config, history)
        lag, sampling = config.model.lag, config.sampling
        self.frame_time = sampling.frame_time or system.frame_time or lag / _FRAMES_PER_LAG
        if store and history.plans:
            self.frame_time = store.frame_time
        if system.frame_time:
            whole_steps(
                self.frame_time, system.frame_time, "sampling.frame_time", "the system's step"
            )
        self.lag_frames = whole_steps(lag, self.frame_time, "model.lag", "the frame time")
        self.segment_frames = build.segment_frames(config, self.frame_time)
        self.frames = self._frames(sampling.length or config.goal.duration, "sampling.length")
        length = sampling.restart_length or _RESTART_LAGS * lag
        self.restart_frames = self._frames(length, "sampling.restart_length")
        if (count := math.prod(map(len, self.lattice.first_ticks))) > config.budget.nodes:
            raise InputError(
                f"The first grid has {count} nodes, but budget.nodes is {config.budget.nodes}. "
                "Raise that or `spacing`, or narrow `initial`."
            )

    @cached_property
    def own_starts(self) -> Starts:
        """What the system can start from before any snapshot is saved."""
        return Starts(self.system, self.config.folder, build.state_map(self.config, self.system))

    def first(self) -> Plan:
        """Round 0 of a new run. Most faults of a config show here."""
        check_first_nodes(self.config)
        budget, nodes = self.config.budget, self.configured(History(), last_round=1)
        for key, needed, allowed in (
            ("time", self._time(nodes), budget.time or np.inf),
            ("nodes", len({tuple(point) for point, _ in nodes}), budget.nodes),
            ("rounds", 1 + max(group.round for _, group in nodes), budget.rounds),
        ):
            if needed > allowed * (1 + 1e-9):
                raise InputError(
                    f"budget.{key} is {allowed:g}, but the config's own nodes need {needed:.10g}. "
                    "Raise it, or start with fewer nodes or trajectories."
                )
        draft = _Draft(self, History(), self.own_starts)
        if not draft.requests:
            raise InputError("Every entry of sampling.nodes has round = 1. Put some in round 0.")
        count = build.intervals(self.config)
        domain = self.lattice.cover(np.array(draft.points))
        times = np.arange(count) * self.config.model.lag
        Constraints(build.limits(self.config, count), domain, times)
        return draft.plan()

    def check_resumable(self, store: RunStore) -> None:
        """A round cannot be cut short, so one that is under way must fit the budget."""
        needed, allowed = store.history().planned_time(), self.config.budget.time or np.inf
        if store.time_left() and needed > allowed * (1 + 1e-9):
            raise InputError(
                f"budget.time is {allowed:g}, but the round under way ends at {needed:.10g}. Allow "
                "that much, or use the finished rounds with `distopt optimize`."
            )

    def configured(
        self, history: History, last_round: int | None = None
    ) -> list[tuple[Floats, NodeGroup]]:
        """The nodes that the config asks for by the next round, and that the run still lacks.

        Those are the listed nodes that no earlier round has served, and the part of the first grid
        that is not covered.
        """
        names, ticks, served = self.lattice.bounds.names, self.lattice.first_ticks, set[str]()
        for plan in history.plans:
            if plan.config and not plan.imported:
                listed = listed_nodes(Config.model_validate(plan.config))
                served |= {
                    _identity(at, group) for at, group in listed if group.round <= plan.round
                }
        nodes = [
            (np.array([at[name] for name in names]), group)
            for at, group in listed_nodes(self.config)
            if group.round <= (last_round or len(history.plans))
            and _identity(at, group) not in served
        ]
        grid = self.lattice.uncovered(ticks, history.points(names)) if ticks else ()
        return [*nodes, *((point, _USUAL) for point in grid)]

    def grant(
        self, starts: Starts, history: History, states: Sequence[Label], wanted: Allocation
    ) -> Plan | None:
        """The config's own nodes, then as much of `wanted` as the budget allows, nodes first.

        None if that is nothing.
        """
        left = self._frames_left(history) - self._time(self.configured(history)) / self.frame_time
        if left < 0:
            return None
        draft, least = _Draft(self, history, starts), _least_restarts(wanted)
        for reason, points in wanted.nodes:
            nodes = len(draft.points) + sum(draft.find(point) is None for point in points)
            cost = len(points) * self._node_frames(wanted)
            if cost > left or nodes > self._most_nodes(history):
                break  # later cells count on this one's corners
            left -= cost
            for node in [draft.node(point, reason) for point in points]:
                draft.trajectories(node, _USUAL)
                draft.restarts(node, states, least)
        if wanted.restarts is not None and wanted.fresh is not None:
            share = min(1.0, max(left, 0) / max(self._guided_frames(wanted), 1))
            for node, count in enumerate(_whole(share * wanted.fresh)):
                if count:
                    draft.trajectories(node, NodeGroup(at={}, trajectories=int(count)))
            for node, counts in enumerate(_whole(share * wanted.restarts)):
                draft.restarts(node, states, counts)
        return draft.plan() if draft.requests else None

    def exploration(self, history: History, outwards: bool) -> list[Allocation]:
        """What to try, best first, when the data cannot answer the question at all.

        That is nodes around the feasibility set, if it is to grow `outwards`, or else more
        trajectories at the nodes that there are.
        """
        lattice, nodes = self.lattice, history.points(self.lattice.bounds.names)
        if self.configured(history):
            return [Allocation()]
        try:
            domain = lattice.cover(nodes)
        except MissingDataError:  # the bounds have moved away from all data
            return [Allocation([("edge", lattice.uncovered(lattice.ticks, nodes))])]
        inside = nodes[lattice.bounds.contains(nodes)]
        again = Allocation([("guided", inside if len(inside) else domain.grid(1))])
        cells = lattice.beyond(domain, inside) if outwards else []
        return [Allocation([("edge", cell) for cell in cells]), again] if cells else [again]

    def shortfall(self, history: History, wanted: Allocation) -> str:
        """Says which budget the next step needs, after `grant` has had no room for it."""
        budget, configured = self.config.budget, self.configured(history)
        first = wanted.nodes[0][1] if wanted.nodes else np.zeros((0, len(self.lattice.ticks)))
        frames = len(first) * self._node_frames(wanted) or self._guided_frames(wanted)
        cost = self._time(configured) or frames * self.frame_time
        # A round is not worth making for the last crumbs of a budget.
        spent, known = history.planned_time(), history.points(self.lattice.bounds.names)
        time = max(spent + cost, 1.001 * spent / (1 - _CRUMBS))
        nodes = len(known) + sum(not self.lattice.coincide(known, point).any() for point in first)
        needs = []
        if time > (budget.time or np.inf):
            digits = 3 - math.floor(math.log10(time))
            needs.append(
                f"budget.time = {math.ceil(tidy_time(time * 10**digits)) / 10**digits:.10g}"
            )
        if nodes > self._most_nodes(history):
            needs.append(f"budget.nodes = {nodes}")
        if _own_rounds(history) >= budget.rounds:
            needs.append(f"budget.rounds = {_own_rounds(history) + 1}")
        return f"The budget is spent. The next step needs {' and '.join(needs) or 'a larger one'}."

    def overlapping(self, plan: Plan, history: History) -> Plan:
        """The plan with its last requests left to the next round, by `sampling.overlap`.

        The samplers work on those while this round is optimized. A node's first request is never
        among them, and nothing is left over from the last round that the budget allows.
        """
        if _own_rounds(history) + 1 >= self.config.budget.rounds:
            return plan
        known, seen, places = len(history.nodes), Counter[int | None](), []
        for request in plan.requests:
            assert request.node is not None
            places.append(seen[request.node] + (request.node < known))
            seen[request.node] += 1
        requests, room = list(plan.requests), self.config.sampling.overlap * plan.time
        for i in np.argsort(places, kind="stable")[::-1].tolist():
            if places[i] and requests[i].time <= room:
                room -= requests[i].time
                requests[i] = replace(requests[i], counted_in=plan.round + 1)
        return replace(plan, requests=requests)

    def length(self, group: NodeGroup) -> int:
        """That of the group's trajectories, in frames."""
        return self._frames(group.length, "sampling.nodes.length") if group.length else self.frames

    def _time(self, nodes: Sequence[tuple[Floats, NodeGroup]]) -> float:
        usual = self.config.sampling.trajectories
        return self.frame_time * sum((g.trajectories or usual) * self.length(g) for _, g in nodes)

    def _node_frames(self, wanted: Allocation) -> int:
        """What one new node costs."""
        restarts = int(_least_restarts(wanted).sum())
        return self.config.sampling.trajectories * self.frames + restarts * self.restart_frames

    def _guided_frames(self, wanted: Allocation) -> float:
        """What the further runs at existing nodes cost."""
        if wanted.restarts is None or wanted.fresh is None:
            return 0
        return float(wanted.restarts.sum() * self.restart_frames + wanted.fresh.sum() * self.frames)

    def _frames_left(self, history: History) -> float:
        budget = self.config.budget
        if _own_rounds(history) >= budget.rounds:
            return 0
        time = (budget.time or 1e300) * (1 + 1e-12) - history.planned_time()
        # A round for the last crumbs of the budget would cost an optimization for nothing.
        worthwhile = time > _CRUMBS * (budget.time or 0) or self.configured(history)
        return time / self.frame_time if worthwhile else 0

    def _most_nodes(self, history: History) -> int:
        """Imported nodes come on top of the default budget."""
        allowed = self.config.budget.nodes
        imported = sum(node.reason == "imported" for node in history.nodes)
        return min(allowed + imported, MAX_NODES) if allowed == Budget().nodes else allowed

    def _frames(self, time: float, key: str) -> int:
        frames = whole_steps(time, self.frame_time, key, "the frame time")
        if frames < self.lag_frames:
            raise InputError(
                f"{key} is {time:g}, shorter than model.lag ({self.config.model.lag:g}), so it "
                "would give no transitions. Lengthen it."
            )
        return frames


def _own_rounds(history: History) -> int:
    """Those that `budget.rounds` counts: all but the imports that were appended."""
    return sum(not (plan.imported and plan.round) for plan in history.plans)


def _identity(at: dict[str, float], group: NodeGroup) -> str:
    return repr((sorted(at.items()), group.round, group.start, group.trajectories, group.length))


def _least_restarts(wanted: Allocation) -> Integers:
    return np.ceil(np.zeros(0) if wanted.least is None else wanted.least - 1e-9).astype(int)


def _whole(amounts: Floats) -> Integers:
    """Rounds the running total down, so that small amounts get their turn and the sum holds."""
    totals = np.floor(np.cumsum(amounts) + 1e-9).astype(int)
    return np.diff(totals, prepend=0).reshape(amounts.shape)


class _Draft:
    """A plan in the making. It begins with the config's own nodes."""

    def __init__(self, planner: Planner, history: History, starts: Starts) -> None:
        self.planner, self.starts, self.round = planner, starts, len(history.plans)
        self.bounds, seed = planner.lattice.bounds, planner.config.seed
        self.points = list(history.points(self.bounds.names))
        earlier = [request for plan in history.plans for request in plan.requests]
        # Imported runs keep their streams, so that this run does not repeat their noise.
        used = max((r.stream.number + r.segments for r in earlier if r.stream), default=0)
        self.stream = Stream(seed, "sampling", used)
        self.rng = Stream(seed, "planning", self.round).generator()
        self.filmed = Counter(request.node for request in earlier for _ in request.movies)
        self.nodes: list[Node] = []
        self.requests: list[Request] = []
        self.snapshots: list[Replicas] = []
        self.index: dict[bytes, int] = {}
        for point, group in planner.configured(history):
            self.trajectories(self.node(point, "user" if history.imported else "initial"), group)

    def find(self, point: Floats) -> int | None:
        for number, known in enumerate(self.points):
            if (abs(self.bounds.offsets(known, point)) <= 1e-9).all():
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
        """Adds whole trajectories from the group's start, or else the goal's."""
        config = self.planner.config
        count = group.trajectories or config.sampling.trajectories
        weights = group.start or config.goal.start
        if weights and self.round:  # it is too late now to ask for another config
            weights = self.starts.available(weights)
        replicas = self.starts.draw(weights, count, self.rng) if weights else None
        self._request(node, count, self.planner.length(group), replicas)

    def restarts(self, node: int, states: Sequence[Label], counts: Integers) -> None:
        """Adds so many short runs from the snapshots of each state."""
        if counts.any():
            offsets = self.planner.lattice.cells(np.array(self.points), self.points[node])
            wanted = {states[i]: int(counts[i]) for i in np.flatnonzero(counts).tolist()}
            replicas = self.starts.near(wanted, np.linalg.norm(offsets, axis=1), self.rng)
            self._request(node, len(replicas), self.planner.restart_frames, replicas)

    def plan(self) -> Plan:
        names, settings = tuple(self.planner.system.parameters), self.planner.config.to_dict()
        snapshots = np.array(self.snapshots)
        return Plan("sampling", names, self.requests, snapshots, self.round, self.nodes, settings)

    def _request(self, node: int, count: int, frames: int, replicas: Replicas | None) -> None:
        config, system = self.planner.config, self.planner.system
        starts = None if replicas is None else np.array([*map(self._keep, replicas)])
        for part in build.batch_slices(count, config, system):
            size, first = part.stop - part.start, self.filmed[node]
            movies = range(first, min(config.sampling.gsd, first + size))
            request = Request(
                name=f"batches/{self.stream.number:08d}",
                replicas=size,
                frames=frames,
                frame_time=self.planner.frame_time,
                schedule=build.complete(config, system.parameters, self.points[node][None]),
                stream=self.stream,
                segment_frames=self.planner.segment_frames,
                starts=None if starts is None else starts[part],
                fresh=starts is None,
                node=node,
                counted_in=self.round,
                snapshots=config.sampling.snapshots,
                movies=tuple(f"node-{node}-{i}" for i in movies),
            )
            self.requests.append(request)
            self.stream += request.segments
            self.filmed[node] += len(movies)

    def _keep(self, replica: Replicas) -> int:
        """The replica's row in the plan's snapshots."""
        number = self.index.setdefault(replica.tobytes(), len(self.index))
        if number == len(self.snapshots):
            self.snapshots.append(replica)
        return number
