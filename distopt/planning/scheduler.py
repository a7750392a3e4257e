"""Turns what is worth simulating into a round's plan, as far as the budget allows."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.config import build
from distopt.config.build import FIRST_SHARE, USUAL_TRAJECTORIES
from distopt.config.checks import check_first_nodes, check_sizes
from distopt.config.schema import Config, NodeGroup
from distopt.control.limits import Constraints
from distopt.data.plans import Plan, Reason
from distopt.data.rounds import History
from distopt.errors import InputError, MissingDataError
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.markov.labels import Label
from distopt.planning.allocation import Allocation, Run
from distopt.planning.budget import Budget, Room, as_budget
from distopt.planning.drafts import Draft
from distopt.planning.exploration import at_random, onward_from
from distopt.planning.lengths import Lengths
from distopt.planning.planner import Planner, planner_of
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.lattice import Lattice, listed_nodes
from distopt.study.scales import with_logs
from distopt.study.variants import estimator_of
from distopt.systems.base import Stream, System

_USUAL = NodeGroup(at={})


class Scheduler:
    """Makes each round's plan: the config's own nodes, then what a planner wants and can afford.

    Plans depend on the config and the data alone, so a resumed run makes the same ones. `store` is
    the run's, if it has begun.
    """

    #: The digest of the feedback question whose budget pays for its rounds, if any.
    feedback = ""

    def __init__(self, config: Config, system: System, store: RunStore | None = None) -> None:
        history = store.history() if store else History()
        self.config = config
        self.system = system
        self.lattice = Lattice.of(config, history)
        frame_time = (
            store.frame_time if store and history.plans else build.frame_time(config, system)
        )
        if system.frame_time:
            whole_steps(frame_time, system.frame_time, "sampling.frame_time", "the system's step")
        check_sizes(config, frame_time)
        self.lengths = Lengths.of(config, frame_time)
        count = math.prod(map(len, self.lattice.first_grid))
        self.node_trajectories = build.node_trajectories(
            config, max(count, len(listed_nodes(config)))
        )
        self._takes_protocols = self.planner.runs_protocols
        if count > self.lattice.most_nodes:
            raise InputError(
                f"The first grid has {count} nodes, but budget.nodes is {self.lattice.most_nodes}. "
                "Raise that or `spacing`, or narrow `initial`."
            )

    def budget(self, history: History) -> Budget:
        config = self.config
        most_nodes = self.lattice.most_nodes
        return Budget(config, history.paid(), config.budget_time, config.budget.rounds, most_nodes)

    @property
    def planner(self) -> type[Planner]:
        return planner_of(self.config)

    def rescaled(self, names: Sequence[str], history: History) -> Config:
        """The config with a logarithmic scale for these parameters, as far as it may change."""
        return with_logs(self.config, names, history)

    def counting(self, history: History, adopted: Sequence[str] = ()) -> Plan:
        """The plan of a round that simulates nothing new, and only refits the model.

        It counts the batches left over from the last round, and the verification batches named in
        `adopted`.
        """
        parameters = history.plans[-1].parameters
        plan = Plan("sampling", parameters, [], round=len(history.plans), adopted=list(adopted))
        return replace(plan, feedback=self.feedback)

    @cached_property
    def own_starts(self) -> Starts:
        """The configurations that the system can start from before any snapshot is saved."""
        return Starts(self.system, self.config.folder, build.state_map(self.config, self.system))

    def first(self) -> Plan:
        """The plan for round 0 of a new run. Most faults of a config show here."""
        check_first_nodes(self.config)
        budget = self.config.budget
        nodes = self.configured(History(), last_round=1)
        if (time := self._time(nodes)) > self.config.budget_time * (1 + 1e-9):
            raise InputError(
                f"The config's own nodes need {as_budget(self.config, time)}. Allow that much, or "
                "start with fewer nodes or trajectories."
            )
        for key, needed, allowed in (
            ("nodes", len({tuple(point) for point, _ in nodes}), self.lattice.most_nodes),
            ("rounds", 1 + max((group.round for _, group in nodes), default=0), budget.rounds),
        ):
            if needed > allowed:
                raise InputError(
                    f"budget.{key} is {allowed}, but the config's own nodes need {needed}. "
                    "Raise it, or start with fewer nodes or trajectories."
                )
        draft = self._draft(History(), self.own_starts)
        if self._begins_at_random:
            if self.config.budget_trajectories < 1:
                raise InputError(
                    f"budget.time is {budget.time:g}, which is less than one trajectory of "
                    "goal.duration. Raise it."
                )
            box = self.lattice.first_box
            given = self.config.sampling.trajectories
            size = (given / 2 if given else USUAL_TRAJECTORIES) * int(np.count_nonzero(box.width))
            size = min(size, FIRST_SHARE * self.config.budget_trajectories)
            self._add_runs(draft, self._at_random(History(), box, size, "initial"))
        if not draft.requests:
            raise InputError("Every entry of sampling.nodes has round = 1. Put some in round 0.")
        count = build.intervals(self.config)
        domain = self.lattice.cover(draft.points)
        times = np.arange(count) * self.config.model.lag
        Constraints(build.limits(self.config, count), domain, times)
        return draft.plan()

    @property
    def _begins_at_random(self) -> bool:
        """Whether random protocols take the place of constant runs at the first grid's nodes.

        They do if that grid is too large, or if the config leaves the first round open.
        """
        sampling = self.config.sampling
        is_open = self._takes_protocols and not (sampling.trajectories or sampling.length)
        return bool(self.lattice.first_ticks) and (is_open or not self.lattice.first_grid)

    def check_resumable(self, store: RunStore) -> None:
        """Raises unless the round that is under way fits the budget, since none is cut short."""
        needed = store.history().paid().planned_time()
        if store.time_left() and needed > self.config.budget_time * (1 + 1e-9):
            raise InputError(
                f"The round under way needs {as_budget(self.config, needed)}. Allow that much, or "
                "use the finished rounds with `distopt optimize`."
            )

    def configured(
        self, history: History, last_round: int | None = None
    ) -> list[tuple[Floats, NodeGroup]]:
        """The nodes that the config asks for by the next round, and that the run still lacks.

        Those are the listed nodes that no earlier round has served, and the part of the first grid
        that is not covered. Some estimators also need runs at every node.
        """
        names = self.lattice.bounds.names
        ticks = self.lattice.first_grid
        served = set[str]()
        for plan in history.plans:
            if plan.config and not (plan.imported or plan.feedback):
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
        if self._begins_at_random and not history.plans:
            grid = ()
        bare = np.delete(history.points(names), history.constant_nodes(), axis=0)
        unsampled = bare if estimator_of(self.config).needs_constant_runs else ()
        return [*nodes, *((point, _USUAL) for point in (*grid, *unsampled))]

    def grant(self, starts: Starts, history: History, wanted: Allocation) -> Plan | None:
        """The next round's plan: the config's own nodes, then as much of `wanted` as is affordable.

        New nodes come before other runs. It returns None if the budget allows nothing.
        """
        configured = self.configured(history)
        left = self.budget(history).time_left(bool(configured)) - self._time(configured)
        if left < 0:
            return None
        draft = self._draft(history, starts)
        for reason, points in wanted.nodes:
            nodes = len(draft.points) + sum(draft.find(point) is None for point in points)
            cost = len(points) * self._node_time(wanted)
            if cost > left or nodes > self.lattice.most_nodes:
                break  # later cells count on this one's corners
            left -= cost
            for node in [draft.node(point, reason) for point in points]:
                draft.trajectories(node, self.node_trajectories, self.lengths.whole)
                if labels := wanted.node_restarts:
                    draft.run(
                        Run(draft.points[[node]], len(labels), self.lengths.restart_lags, labels)
                    )
        self._add_runs(draft, wanted.within(left / self.config.model.lag))
        return replace(draft.plan(), feedback=self.feedback) if draft.requests else None

    def room(self, history: History, first: Allocation) -> Room:
        """The budget that is left for a planner, once the new nodes in `first` are paid for."""
        nodes = sum(len(points) for _, points in first.nodes)
        return self.budget(history).room(nodes * self._node_time(first))

    def exploration(
        self, history: History, outwards: bool, rare_states: Sequence[Label]
    ) -> list[Allocation]:
        """Alternative next rounds, best first, for when the data do not yet allow any optimization.

        The first adds nodes around the feasibility set, if it is to grow `outwards`. After that
        come random protocols, from the start and from the `rare_states`, or else more constant
        runs.
        """
        lattice = self.lattice
        nodes = history.points(lattice.bounds.names)
        if self.configured(history):
            return [Allocation()]
        try:
            domain = lattice.cover(nodes)
        except MissingDataError:  # the bounds have moved away from all data
            return [Allocation([("edge", lattice.uncovered(lattice.ticks, nodes))])]
        inside = nodes[lattice.bounds.contains(nodes)]
        box: Domain = domain
        options = []
        if np.count_nonzero(domain.varying) > MOST_TRIANGULATED:
            box = lattice.bounds.holding(~domain.varying, nodes[0])
        elif outwards and (cells := lattice.beyond(domain, inside)):
            options.append(Allocation([("edge", cell) for cell in cells]))
        if not self._takes_protocols:
            return [*options, Allocation([("guided", inside if len(inside) else domain.grid(1))])]
        room = self.budget(history).room()
        wanted = self._at_random(history, box, min(room.spent / 2, room.left), "explored")
        return [*options, replace(wanted, runs=onward_from(rare_states, wanted.runs))]

    def shortfall(self, history: History, wanted: Allocation) -> str:
        """A message on which budget keys to raise, when none of `wanted` could be afforded."""
        known = history.points(self.lattice.bounds.names)
        first = wanted.nodes[0][1] if wanted.nodes else known[:0]
        cost = len(first) * self._node_time(wanted) or wanted.lags * self.config.model.lag
        nodes = len(known) + sum(not self.lattice.coincide(known, point).any() for point in first)
        return self.budget(history).shortfall(self._time(self.configured(history)) or cost, nodes)

    def overlapping(self, plan: Plan, history: History) -> Plan:
        """The plan, with a share `sampling.overlap` of its batches counted only in the next round.

        The samplers work on those while this round is optimized. A new node's first batch is never
        among them, and nothing is left over from the last round that the budget allows.
        """
        if self.budget(history).rounds_left <= 1:
            return plan
        known = len(history.nodes)
        seen = Counter[int | None]()
        places = []
        names = self.lattice.bounds.names
        new = History([plan]).points(names)
        for request in plan.requests:
            if request.node is None:
                values = plan.values(request, names)[:: 1 if request.policy else self.lengths.lag]
                places.append((1 + seen[None]) * (not (values[:, None] == new).all(axis=2).any()))
            else:
                places.append(seen[request.node] + (request.node < known))
            seen[request.node] += 1
        requests = list(plan.requests)
        room = self.config.sampling.overlap * plan.time
        for i in np.argsort(places, kind="stable")[::-1].tolist():
            if places[i] and requests[i].time <= room:
                room -= requests[i].time
                requests[i] = replace(requests[i], counted_in=plan.round + 1)
        return replace(plan, requests=requests)

    def length(self, group: NodeGroup) -> int:
        """The number of frames in each trajectory of one entry of `sampling.nodes`."""
        if group.length:
            return self.lengths.frames(group.length, "sampling.nodes.length")
        return self.lengths.whole

    def _draft(self, history: History, starts: Starts) -> Draft:
        """Begins the next round's plan with the runs at the nodes that the config asks for."""
        draft = Draft(self.config, self.lengths, history, starts)
        for point, group in self.configured(history):
            node = draft.node(point, "user" if history.imported else "initial")
            count = group.trajectories or self.node_trajectories
            draft.trajectories(node, count, self.length(group), group.start)
        return draft

    def _add_runs(self, draft: Draft, wanted: Allocation) -> None:
        for reason, points in wanted.visited:
            for point in points[: max(0, self.lattice.most_nodes - len(draft.points))]:
                draft.node(point, reason)
        for run in wanted.runs:
            draft.run(run)
        for trial in wanted.trials:
            draft.trial(trial)

    def _at_random(self, history: History, box: Domain, size: float, reason: Reason) -> Allocation:
        rng = Stream(self.config.seed, "scouting", len(history.plans)).generator()
        limits = build.limits(self.config, build.intervals(self.config))
        runs = at_random(box, limits, max(1, int(size)), rng)
        known = history.points(box.names)
        if self.lattice.first_grid and not len(known):
            nodes = self.lattice.uncovered(self.lattice.first_grid, known)
        elif np.count_nonzero(box.width) > MOST_TRIANGULATED:
            points = np.unique(np.vstack([run.values for run in runs]), axis=0)
            nodes = self.lattice.landmarks(known, points)
        else:
            nodes = known[:0]
        return Allocation(runs=runs, visited=[(reason, nodes)])

    def _time(self, nodes: Sequence[tuple[Floats, NodeGroup]]) -> float:
        usual = self.node_trajectories
        frames = sum((group.trajectories or usual) * self.length(group) for _, group in nodes)
        return self.lengths.frame_time * frames

    def _node_time(self, wanted: Allocation) -> float:
        """The simulated time that one new node costs."""
        whole = self.node_trajectories * self.lengths.whole
        return self.lengths.frame_time * (whole + len(wanted.node_restarts) * self.lengths.restart)


def _identity(at: dict[str, float], group: NodeGroup) -> str:
    return repr((sorted(at.items()), group.round, group.start, group.trajectories, group.length))
