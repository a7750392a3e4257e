"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Floats
from distopt.campaign.conclusions import conclude
from distopt.campaign.guidance import Allocation, Guide
from distopt.campaign.planning import Planner
from distopt.campaign.scales import crowded_at_the_low_end, sampling_for, with_logs
from distopt.campaign.solving import Solution, checked_problem, serve, solve
from distopt.campaign.study import Study, counting, fit_counts
from distopt.campaign.trials import try_out
from distopt.control.protocol import Protocol
from distopt.data.plans import Node, Plan, Request
from distopt.data.results import Result
from distopt.data.rounds import Counts, History, Outcome
from distopt.errors import InputError, MissingDataError, TargetError
from distopt.estimation.counting import aggregate
from distopt.interpolation.domain import Domain
from distopt.io import folder
from distopt.markov.model import Model
from distopt.sampling.simulator import Archive, Simulator
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore

log = logging.getLogger("distopt")


@dataclass
class Round:
    """A round that has been sampled and optimized, as `Campaign.rounds` yields it.

    Attributes:
        number: The round's, from 0.
        protocol: The best that its model knows.
        predicted: That protocol's yield according to the model. It has no interval, and has not
            been checked by simulation.
        constant: The parameters of the best constant protocol, whose yield is `constant_predicted`.
        nodes: All of the run's nodes so far.
        sampled_time: The simulated time behind the model, summed over trajectories.
    """

    number: int
    protocol: Protocol
    predicted: float
    constant: dict[str, float]
    constant_predicted: float
    nodes: list[Node]
    sampled_time: float
    model: Model = field(repr=False)
    _bounds: Domain = field(repr=False)
    _asked: list[Floats] = field(default_factory=list, repr=False)
    _only: bool = field(default=False, repr=False)

    def sample_at(self, *points: Mapping[str, float], only: bool = False) -> None:
        """Asks the next round to run `sampling.trajectories` at each point, if the budget allows.

        Args:
            points: Each has a value for every controlled parameter.
            only: Whether to leave out what distopt itself would sample.

        Raises:
            InputError: If a point lacks a parameter, or lies outside the bounds.
        """
        bounds = self._bounds
        for point in points:
            if not isinstance(point, Mapping) or set(point) != set(bounds.names):
                raise InputError(f"A node needs one value for each of {bounds.names}, not {point}.")
            values = np.array([[point[name] for name in bounds.names]], float)
            if not bounds.contains(values)[0]:
                raise InputError(f"{bounds.describe(values[0])} lies outside the bounds.")
            self._asked.append(bounds.project(values))
        self._only |= only


@dataclass
class Loop:
    """A campaign under way. `study` is that of the latest round that was optimized."""

    planner: Planner
    archive: Archive
    simulator: Simulator
    interpolants: Interpolants
    study: Study | None = None
    _solution: Solution | None = None
    _result: Result | None = None

    def rounds(self, stepping: bool = True) -> Iterator[Round]:
        """Goes on from the last stored plan. The next is made once the caller asks for more.

        While the caller is `stepping`, no round leaves any of its requests to the next.
        """
        store = self.archive.store
        step: Plan | Result | None = None if store.plans() else self.planner.first()
        while not self._result:
            if isinstance(step, Plan):
                plan = step if stepping else self.planner.overlapping(step, store.history())
                self.archive.writer.call(RunStore.write_plan, plan)
                if self.study and self.study.config is not self.planner.config:
                    self.archive.writer.call(RunStore.write_header, {"study": plan.config})
                    folder.write_config(store.path.parent, self.planner.config)
            self.study, counts = None, None
            number = self._sample()
            try:
                with self.simulator.working_on():
                    counts = self._count(number)
                    study = self._fit(counts)
                    solution = self._optimize(study)
            except MissingDataError as error:
                assert counts
                step = self._explore(counts, error)
                continue
            self.study, self._solution = study, solution
            finished = _describe(study, solution)
            yield finished
            step = self._plan(study, solution, finished)
            if isinstance(step, Result):
                self._result = step

    def result(self) -> Result:
        """That of the latest round, or of all rounds if none has been asked for. Not verified."""
        if not self.study:
            deque(self.rounds(stepping=False), maxlen=0)
        assert self.study and self._solution
        if not self._result:
            stopped = self._conclude(self.study, self._solution, settled=False)
            self._result = replace(stopped, stop_reason="user")
        result = with_data(self._result, self.study)
        return replace(result, devices=sorted(self.simulator.devices))

    def _sample(self) -> int:
        """Waits for all that the last round's model rests on, and returns that round's number.

        Earlier rounds are complete, unless something damaged has been dropped from the store.
        """
        plans = self.archive.store.plans()
        own = [plan for plan in plans if not plan.imported]
        for plan in own:
            self.simulator.submit(plan)
        earlier: list[Request] = []
        for number in range(len(plans)):
            due = [r for plan in own for r in plan.requests if r.counted_in == number]
            if due:
                self.simulator.wait(due, f"Round {number}: sampling", earlier)
            earlier += due
        return len(plans) - 1

    def _count(self, number: int) -> Counts:
        self.simulator.progress(f"Round {number}: optimizing", 0, 1)
        settings = counting(self.planner.config, self.planner.own_starts.states)
        return self.archive.writer.call(aggregate, number, settings)

    def _fit(self, counts: Counts) -> Study:
        config, states = self.planner.config, self.planner.own_starts.states
        return fit_counts(config, self.archive.store, counts, states, self.interpolants.map)

    def _optimize(self, study: Study) -> Solution:
        """The search also starts from the best protocol of the round before."""
        assert study.counts
        number, names, problem = study.counts.round, study.domain.names, checked_problem(study)
        before = [each.values(names) for each in self.archive.store.outcomes(number - 1)[-1:]]
        earlier = [values for values in before if values is not None]
        solution = solve(study, serve(self.interpolants, study), problem, earlier)
        best, constant = solution.optima[0], solution.constant
        outcome = Outcome(
            protocol=best.values.tolist(),
            predicted=best.final_yield,
            constant=constant.values[0].tolist(),
            constant_predicted=constant.final_yield,
            names=list(names),
            goal=study.config.to_dict()["goal"],
        )
        self.archive.writer.call(RunStore.write_outcome, number, outcome)
        summary, yields = self._summary(study.counts), (best.final_yield, constant.final_yield)
        log.info("%s Predicted yield %.3f, best constant %.3f.", summary, *yields)
        return solution

    def _plan(self, study: Study, solution: Solution, finished: Round) -> Plan | Result:
        """The next round's plan, or the result if the campaign has converged or must stop."""
        planner, store, result = self.planner, self.archive.store, None
        wanted = Allocation([("user", point) for point in finished._asked])
        configured, starts = planner.configured(study.history), study.starts(planner.system)
        if not (configured or finished._only):
            if plan := self._turn_to_logs(study, solution, starts, wanted):
                return plan
            guide = self._guide(study, solution, starts)
            # Imported data bring no snapshots, so whole trajectories must come first.
            only_imports = all(plan.imported for plan in study.history.plans)
            own = Allocation(guide.suggestions()) if only_imports else guide.allocation()
            wanted = replace(own, nodes=wanted.nodes + own.nodes)
            if not wanted and not study.history.deferred():
                result, wanted = self._check(study, solution, guide)
        history, goes_on = store.history(), bool(configured or wanted)
        if goes_on and (plan := planner.grant(starts, history, study.model.states, wanted)):
            return plan
        if history.deferred():
            return _closing(history)
        result = result or self._conclude(study, solution, settled=False)
        if goes_on:
            warnings = [*result.warnings, planner.shortfall(history, wanted)]
            return replace(result, stop_reason="budget", warnings=warnings)
        return replace(result, stop_reason="user" if finished._only else "converged")

    def _turn_to_logs(
        self, study: Study, solution: Solution, starts: Starts, wanted: Allocation
    ) -> Plan | None:
        """A round on a logarithmic lattice, if the protocol lies too low for the linear one."""
        store, values = self.archive.store, solution.optima[0].values
        names = crowded_at_the_low_end(study.lattice.bounds, values)
        if (config := with_logs(study.config, names, study.history)) is study.config:
            return None
        planner = Planner(config, self.planner.system, store)
        inner = planner.lattice.apart(
            study.sampled_fit.domain.nodes, values, np.ones(len(values)), 1
        )
        wanted = Allocation([*wanted.nodes, *(("error", point[None]) for point in inner)])
        if plan := planner.grant(starts, store.history(), [], wanted):
            self.planner = planner
            turned = [name for name in names if config.controls[name].log]
            log.info(
                "The protocol needs a finer scale, so %s now has log = true.", " and ".join(turned)
            )
        return plan

    def _explore(self, counts: Counts, error: MissingDataError) -> Plan:
        """The next round's plan, when the data so far cannot answer the question at all."""
        log.info("%s %s", self._summary(counts), error)
        planner, store = self.planner, self.archive.store
        history, states = (
            store.history(),
            replace(planner.own_starts.states, refined=counts.refined),
        )
        starts = replace(planner.own_starts, states=states, store=store, history=history)
        options = planner.exploration(history, outwards=isinstance(error, TargetError))
        for wanted in options:
            if plan := planner.grant(starts, history, [], wanted):
                return plan
        if history.deferred():
            return _closing(history)
        raise type(error)(f"{error} {planner.shortfall(history, options[0])}") from None

    def _guide(self, study: Study, solution: Solution, starts: Starts) -> Guide:
        history, lag = study.history, study.config.model.lag
        usable = np.array([state in starts.saved for state in study.model.states])
        imported = sum(plan.time for plan in history.plans if plan.imported)
        run_lags = self.planner.restart_frames / self.planner.lag_frames
        return Guide(study, solution, usable, run_lags, (history.sampled_time() + imported) / lag)

    def _check(self, study: Study, solution: Solution, guide: Guide) -> tuple[Result, Allocation]:
        """The last steps before the answer is frozen: its real interval, then a trial run."""
        sampling = sampling_for(study.config, solution.optima[0].final_yield)
        result, precision = self._conclude(study, solution, True), sampling.precision
        reach = (result.predicted.high - result.predicted.low) / 2
        if reach > precision:
            if wanted := guide.sharpen(reach / precision):
                return result, wanted
            result.warnings.append(
                f"The predicted interval reaches {reach:.2g} each way, over sampling.precision,"
                " and no short runs could narrow it. Raise sampling.restarts or trajectories."
            )
        surprises = try_out(study, result, guide.best, self.planner.system, self.simulator)
        return result, Allocation() if surprises is None else guide.repair(surprises)

    def _conclude(self, study: Study, solution: Solution, settled: bool) -> Result:
        self.simulator.progress("Estimating errors", 0, 1)
        return conclude(study, solution, self.interpolants.run, mention_edges=not settled)

    def _summary(self, counts: Counts) -> str:
        new, local = len(self.archive.store.plans()[counts.round].nodes), counts.local
        summary = (
            f"Round {counts.round}: {len(local.nodes)} nodes ({new} new), "
            f"{len(local.states):,} states."
        )
        if counts.refined and self.planner.config.model.states:
            summary += f" {len(counts.refined):,} of model.states were split into their labels."
        return summary


def with_data(result: Result, study: Study) -> Result:
    """Adds the nodes and the cost behind a result."""
    assert study.store and study.counts
    history = study.store.history().until(study.counts.round)
    trials = [plan for plan in study.store.verifications() if plan.kind == "trial"]
    plans = [*history.plans, *(plan for plan in trials if plan.round < len(history.plans))]
    names = {request.name for plan in plans for request in plan.requests}
    return replace(
        result,
        nodes=history.nodes,
        rounds=len(history.plans),
        sampled_time=history.sampled_time(own_trials=True),
        lost=[loss for name, loss in study.store.losses().items() if name in names],
    )


def _describe(study: Study, solution: Solution) -> Round:
    best, constant = solution.optima[0], solution.constant
    return Round(
        number=len(study.history.plans) - 1,
        protocol=Protocol(study.domain.names, study.config.model.lag, best.values),
        predicted=best.final_yield,
        constant=study.domain.named(constant.values[0]),
        constant_predicted=constant.final_yield,
        nodes=study.history.nodes,
        sampled_time=study.history.sampled_time(),
        model=study.model,
        _bounds=study.lattice.bounds,
    )


def _closing(history: History) -> Plan:
    """A round with no requests of its own, to count those that the round before left over."""
    return Plan("sampling", history.plans[-1].parameters, [], round=len(history.plans))
