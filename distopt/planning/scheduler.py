"""Turns what is worth simulating into a round's plan, as far as the budget allows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, Integers, tidy_time, whole_steps
from distopt.config import build
from distopt.config.checks import check_first_nodes, check_sizes
from distopt.config.schema import Config, NodeGroup
from distopt.control.limits import Constraints
from distopt.data.plans import Plan, Reason
from distopt.data.rounds import History
from distopt.errors import InputError, MissingDataError
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.markov.labels import Label
from distopt.planning.allocation import Allocation
from distopt.planning.along_protocols import Room
from distopt.planning.drafts import Draft, Frames
from distopt.planning.exploration import at_random
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.lattice import Lattice, listed_nodes
from distopt.systems.base import Stream, System

_RESTART_LAGS = 3
_CRUMBS = 0.03  # of the budget
_FIRST_SHARE = 0.2  # of the budget, for a first round of random protocols
_USUAL = NodeGroup(at={})


class Planner:
    """Plans depend on the config and the data alone, so a resumed run makes the same ones.

    `store` is that of the run so far, if there is one.
    """

    def __init__(self, config: Config, system: System, store: RunStore | None = None) -> None:
        history = store.history() if store else History()
        self.config, self.system, self.lattice = config, system, Lattice.of(config, history)
        lag, sampling = config.model.lag, config.sampling
        self.frame_time = build.frame_time(config, system)
        if store and history.plans:
            self.frame_time = store.frame_time
        if system.frame_time:
            whole_steps(
                self.frame_time, system.frame_time, "sampling.frame_time", "the system's step"
            )
        check_sizes(config, self.frame_time)
        self.lag_frames = whole_steps(lag, self.frame_time, "model.lag", "the frame time")
        self.segment_frames = build.segment_frames(config, self.frame_time)
        self.frames = self._frames(sampling.length or config.goal.duration, "sampling.length")
        length = sampling.restart_length or _RESTART_LAGS * lag
        self.restart_frames = self._frames(length, "sampling.restart_length")
        if (count := math.prod(map(len, self.lattice.first_grid))) > self.lattice.most_nodes:
            raise InputError(
                f"The first grid has {count} nodes, but budget.nodes is {self.lattice.most_nodes}. "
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
            ("nodes", len({tuple(point) for point, _ in nodes}), self.lattice.most_nodes),
            ("rounds", 1 + max((group.round for _, group in nodes), default=0), budget.rounds),
        ):
            if needed > allowed * (1 + 1e-9):
                raise InputError(
                    f"budget.{key} is {allowed:g}, but the config's own nodes need {needed:.10g}. "
                    "Raise it, or start with fewer nodes or trajectories."
                )
        draft = self._draft(History(), self.own_starts)
        if box := self.lattice.first_box:
            size = self.config.sampling.trajectories * int(np.count_nonzero(box.width)) / 2
            if (left := self.room(History()).left) < 1:
                raise InputError(
                    f"budget.time is {budget.time:g}, which is less than one trajectory of "
                    "goal.duration. Raise it."
                )
            size = min(size, _FIRST_SHARE * left)
            self._add_along(draft, self._at_random(History(), box, size, "initial"))
        if not draft.requests:
            raise InputError("Every entry of sampling.nodes has round = 1. Put some in round 0.")
        count = build.intervals(self.config)
        domain = self.lattice.cover(draft.points)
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
        that is not covered. The paper's estimator also needs runs at every node.
        """
        names, ticks, served = self.lattice.bounds.names, self.lattice.first_grid, set[str]()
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
        bare = np.delete(history.points(names), history.constant_nodes(), axis=0)
        unsampled = bare if self.config.model.estimator == "paper" else ()
        return [*nodes, *((point, _USUAL) for point in (*grid, *unsampled))]

    def grant(
        self, starts: Starts, history: History, states: Sequence[Label], wanted: Allocation
    ) -> Plan | None:
        """The config's own nodes, then as much of `wanted` as the budget allows, nodes first.

        None if that is nothing.
        """
        left = self._frames_left(history) - self._time(self.configured(history)) / self.frame_time
        if left < 0:
            return None
        draft, least = self._draft(history, starts), _least_restarts(wanted)
        for reason, points in wanted.nodes:
            nodes = len(draft.points) + sum(draft.find(point) is None for point in points)
            cost = len(points) * self._node_frames(wanted)
            if cost > left or nodes > self.lattice.most_nodes:
                break  # later cells count on this one's corners
            left -= cost
            for node in [draft.node(point, reason) for point in points]:
                draft.trajectories(node, self.config.sampling.trajectories, self.frames)
                draft.restarts(node, states, least)
        if wanted.restarts is not None and wanted.fresh is not None:
            share = min(1.0, max(left, 0) / max(self._guided_frames(wanted), 1))
            for node, count in enumerate(_whole(share * wanted.fresh)):
                if count:
                    draft.trajectories(node, int(count), self.frames)
            for node, counts in enumerate(_whole(share * wanted.restarts)):
                draft.restarts(node, states, counts)
        if 0 < wanted.lags_along * self.lag_frames <= left:
            self._add_along(draft, wanted)
        return draft.plan() if draft.requests else None

    def room(self, history: History, first: Allocation | None = None) -> Room:
        """For runs along protocols, once the nodes that come `first` are paid for."""
        whole = self.config.goal.duration / self.frame_time
        nodes = sum(len(points) for _, points in first.nodes) if first else 0
        left = self._frames_left(history) - nodes * self._node_frames(Allocation())
        imported = sum(plan.time for plan in history.plans if plan.imported)
        spent = (history.planned_time() + imported) / self.config.goal.duration
        rounds = self.config.budget.rounds - _own_rounds(history)
        return Room(spent, left / whole if self.config.budget.time else math.inf, max(rounds, 1))

    def exploration(self, history: History, outwards: bool) -> list[Allocation]:
        """What to try, best first, when the data cannot answer the question at all.

        That is nodes around the feasibility set, if it is to grow `outwards`, or else more
        trajectories at the nodes that there are.
        """
        lattice, nodes = self.lattice, history.points(self.lattice.bounds.names)
        if self.configured(history):
            return [Allocation()]
        if np.count_nonzero(varying := np.ptp(nodes, axis=0) > 0) > MOST_TRIANGULATED:
            room, box = self.room(history), lattice.bounds.holding(~varying, nodes[0])
            return [self._at_random(history, box, min(room.spent / 2, room.left), "explored")]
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
        frames = frames or wanted.lags_along * self.lag_frames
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
        if nodes > self.lattice.most_nodes:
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
        names = self.lattice.bounds.names
        new = History([plan]).points(names)
        for request in plan.requests:
            if request.node is None:
                values = plan.values(request, names)[:: self.lag_frames]
                places.append((1 + seen[None]) * (not (values[:, None] == new).all(axis=2).any()))
            else:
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

    def _draft(self, history: History, starts: Starts) -> Draft:
        """It begins with the config's own nodes."""
        frames = self.lag_frames, self.segment_frames, self.restart_frames
        draft = Draft(self.config, Frames(self.frame_time, *frames), history, starts)
        for point, group in self.configured(history):
            node = draft.node(point, "user" if history.imported else "initial")
            count = group.trajectories or self.config.sampling.trajectories
            draft.trajectories(node, count, self.length(group), group.start)
        return draft

    def _add_along(self, draft: Draft, wanted: Allocation) -> None:
        for reason, points in wanted.visited:
            for point in points[: max(0, self.lattice.most_nodes - len(draft.points))]:
                draft.node(point, reason)
        for run in wanted.runs:
            draft.along(run)
        for challenge in wanted.challenges:
            draft.challenge(challenge)

    def _at_random(self, history: History, box: Domain, size: float, reason: Reason) -> Allocation:
        rng = Stream(self.config.seed, "scouting", len(history.plans)).generator()
        limits = build.limits(self.config, build.intervals(self.config))
        runs = at_random(box, limits, max(1, int(size)), rng)
        points = np.unique(np.vstack([run.values for run in runs]), axis=0)
        nodes = self.lattice.landmarks(history.points(box.names), points)
        return Allocation(runs=runs, visited=[(reason, nodes)])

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
