"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Flags, Floats
from distopt.config import build
from distopt.control.problem import Problem
from distopt.control.protocol import Protocol
from distopt.data.plans import Node, Plan, Request
from distopt.data.results import Result
from distopt.data.rounds import Counts, History, Outcome
from distopt.errors import InputError, MissingDataError, TargetError
from distopt.interpolation.domain import Domain
from distopt.io import folder
from distopt.markov.model import Model
from distopt.planning.allocation import Allocation
from distopt.planning.along_protocols import Scout
from distopt.planning.at_nodes import Guide
from distopt.planning.scheduler import Planner
from distopt.planning.trust_region import TrustRegion
from distopt.sampling.simulator import Archive, Simulator
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.conclusions import conclude, with_physics
from distopt.study.counting import aggregate
from distopt.study.scales import crowded_at_the_low_end, sampling_for, with_logs
from distopt.study.solving import Solution, checked_problem, serve, solve
from distopt.study.study import Study, counting, fit_counts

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


class _Step(NamedTuple):
    """What a round wants simulated next. If that is nothing, the campaign ends with the `verdict`.

    `result` is there if it had to be worked out to decide that.
    """

    wanted: Allocation
    result: Result | None = None
    doubts: Sequence[str] = ()
    verdict: str = "converged"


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
                    solution, outcome = self._optimize(study)
            except MissingDataError as error:
                assert counts
                step = self._explore(counts, error)
                continue
            self.study, self._solution = study, solution
            finished = _describe(study, outcome)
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

    @property
    def problem(self) -> Problem:
        """That of the latest round that was optimized."""
        assert self._solution
        return self._solution.problem

    def _sample(self) -> int:
        """Waits for all that the last round's model rests on, and returns that round's number.

        Earlier rounds are complete, unless something damaged has been dropped from the store.
        """
        plans = self.archive.store.plans()
        own = [plan for plan in plans if not plan.imported]
        for plan in own:
            self.simulator.submit(plan)
        adopted = _adopted(self.archive.store.history())
        for plan in adopted:
            self.simulator.submit(plan)
        earlier: list[Request] = []
        for number in range(len(plans)):
            due = [r for plan in (*own, *adopted) for r in plan.requests if r.counted_in == number]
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

    def _optimize(self, study: Study) -> tuple[Solution, Outcome]:
        """The search also starts from the best protocol of the round before."""
        assert study.counts
        number, names, problem = study.counts.round, study.domain.names, checked_problem(study)
        before = [each.values(names) for each in self.archive.store.outcomes(number - 1)[-1:]]
        earlier = [values for values in before if values is not None]
        run, contest = serve(self.interpolants, study, problem), TrustRegion(study, problem)
        if study.config.along_protocols:
            solution = solve(study, run, problem, [*earlier, *contest.leads()], number)
            solution = contest.decide(solution, run)
        else:
            solution = solve(study, run, problem, earlier)
        best, constant = solution.optima[0], solution.constant
        yields = study.fit.final_yields(problem, [best, constant])
        outcome = Outcome(
            protocol=best.values.tolist(),
            predicted=yields[0],
            constant=constant.values[0].tolist(),
            constant_predicted=yields[1],
            names=list(names),
            goal=study.config.goal.to_dict(),
            question=study.question(),
        )
        self.archive.writer.call(RunStore.write_outcome, number, outcome)
        summary = self._summary(study.counts)
        log.info("%s Predicted yield %.3f, best constant %.3f.", summary, *yields)
        return solution, outcome

    def _plan(self, study: Study, solution: Solution, finished: Round) -> Plan | Result:
        """The next round's plan, or the result if the campaign has converged or must stop."""
        planner, store, step = self.planner, self.archive.store, _Step(Allocation())
        asked = Allocation([("user", point) for point in finished._asked])
        configured, starts = planner.configured(study.history), study.starts(planner.system)
        if not (configured or finished._only):
            if plan := self._turn_to_logs(study, solution, starts, asked):
                return plan
            choose = self._along_protocols if study.config.along_protocols else self._at_nodes
            step = choose(study, solution, starts, asked)
        wanted = replace(step.wanted, nodes=asked.nodes + step.wanted.nodes)
        history, goes_on = store.history(), bool(configured or wanted)
        if goes_on and (plan := planner.grant(starts, history, study.model.states, wanted)):
            if plan.adopted and not (configured or asked) and planner.room(history).rounds > 1:
                log.info("The verification's trajectories become data before more are planned.")
                return _counting(history, plan.adopted)
            return plan
        if history.deferred():
            return _counting(history)
        result = step.result or self._conclude(study, solution, settled=False)
        warnings = [*result.warnings, *filter(None, step.doubts)]
        if goes_on:
            warnings.append(planner.shortfall(history, wanted))
        reason = "budget" if goes_on else "user" if finished._only else step.verdict
        return replace(result, stop_reason=reason, warnings=warnings)

    def _along_protocols(
        self, study: Study, solution: Solution, starts: Starts, asked: Allocation
    ) -> _Step:
        planner, result = self.planner, None
        run_lags = math.ceil(planner.restart_frames / planner.lag_frames)
        scout = Scout(
            TrustRegion(study, solution.problem), solution, _usable(study, starts), run_lags
        )
        doubts = scout.doubts()
        # A model that fails twice, with nothing else amiss, is not short of data.
        incurable = {"contradicted"} if scout.contradictions > 1 else set()
        if doubts.keys() <= incurable and not asked and not study.history.deferred():
            result = self._conclude(study, solution, settled=True)
            doubts = scout.doubts((result.predicted.high - result.predicted.low) / 2)
        if doubts.keys() <= incurable:
            verdict = "unconfirmed" if doubts else "converged"
            return _Step(Allocation(), result, [*doubts.values()], verdict)
        room = planner.room(self.archive.store.history(), asked)
        return _Step(scout.allocation(doubts, room), result, [*doubts.values()])

    def _at_nodes(
        self, study: Study, solution: Solution, starts: Starts, asked: Allocation
    ) -> _Step:
        history, planner = study.history, self.planner
        spent = planner.room(history).spent * solution.problem.intervals
        run_lags = planner.restart_frames / planner.lag_frames
        guide = Guide(study, solution, _usable(study, starts), run_lags, spent)
        # Imported data bring no snapshots, so whole trajectories must come first.
        if all(plan.imported for plan in history.plans):
            return _Step(Allocation(guide.suggestions()))
        if (wanted := guide.allocation()) or asked or history.deferred():
            return _Step(wanted)
        result = self._conclude(study, solution, settled=True)
        precision = sampling_for(study.config, result.predicted.value).precision
        if (reach := (result.predicted.high - result.predicted.low) / 2) <= precision:
            return _Step(wanted, result)
        doubt = f"The predicted interval reaches {reach:.2g} each way, over sampling.precision."
        return _Step(guide.sharpen(reach / precision), result, [doubt], "imprecise")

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
            return _counting(history)
        raise type(error)(f"{error} {planner.shortfall(history, options[0])}") from None

    def _conclude(self, study: Study, solution: Solution, settled: bool) -> Result:
        self.simulator.progress("Estimating errors", 0, 1)
        return conclude(study, solution, self.interpolants.run, mention_edges=not settled)

    def _summary(self, counts: Counts) -> str:
        new, local = len(self.archive.store.plans()[counts.round].nodes), counts.local
        summary = (
            f"Round {counts.round}: {local.listed} nodes ({new} new), {len(local.states):,} states."
        )
        if counts.refined and self.planner.config.model.states:
            summary += f" {len(counts.refined):,} of model.states were split into their labels."
        return summary


def with_data(result: Result, study: Study) -> Result:
    """Adds the nodes and the cost behind a result."""
    assert study.store and study.counts
    history = study.store.history().until(study.counts.round)
    names = {request.name for plan in history.plans for request in plan.requests}
    return replace(
        with_physics(result, study.store),
        nodes=history.nodes,
        rounds=len(history.plans),
        sampled_time=history.sampled_time(own_trials=True),
        lost=[loss for name, loss in study.store.losses().items() if name in names],
    )


def _usable(study: Study, starts: Starts) -> Flags:
    """The states that runs can start from. A box is in no one state, so its runs are all whole.

    So are all runs under a rate limit, since a snapshot may have formed at any other parameters.
    """
    is_limited = (build.step_limits(study.config) < study.lattice.bounds.width).any()
    saved = {} if study.box_fit or is_limited else starts.saved
    return np.array([state in saved for state in study.model.states])


def _describe(study: Study, outcome: Outcome) -> Round:
    return Round(
        number=len(study.history.plans) - 1,
        protocol=Protocol(study.domain.names, study.config.model.lag, np.array(outcome.protocol)),
        predicted=outcome.predicted,
        constant=study.domain.named(np.array(outcome.constant)),
        constant_predicted=outcome.constant_predicted,
        nodes=study.history.nodes,
        sampled_time=study.history.sampled_time(),
        model=study.model,
        _bounds=study.lattice.bounds,
    )


def _counting(history: History, adopted: Sequence[str] = ()) -> Plan:
    """A round with no requests of its own. It counts those left over, and those `adopted`."""
    parameters = history.plans[-1].parameters
    return Plan("sampling", parameters, [], round=len(history.plans), adopted=list(adopted))


def _adopted(history: History) -> list[Plan]:
    """The requests of verifications that have become data, each in a plan of its own.

    Their movies were written when they verified, and later verifications have taken those names.
    """
    return [
        replace(plan, requests=[replace(request, movies=())])
        for plan, request in history.counted()
        if plan.kind == "verification"
    ]
