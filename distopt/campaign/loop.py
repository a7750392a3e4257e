"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.campaign.first_lag import proposed_lag, usable_lags
from distopt.campaign.rounds import Round, describe_round
from distopt.config.load import read_config
from distopt.data.plans import Plan, Request
from distopt.data.policies import Feedback
from distopt.data.results import Result
from distopt.data.rounds import Counts, History, Outcome
from distopt.errors import MissingDataError, TargetError
from distopt.interpolation.cache import CacheMap
from distopt.io import folder
from distopt.planning.allocation import Allocation
from distopt.planning.planner import restart_states
from distopt.planning.scheduler import Scheduler
from distopt.planning.stopping import Advice, advise, doubts
from distopt.sampling.simulator import Archive, Simulator
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.counting import aggregate, counting
from distopt.study.diagnosis import best_settings
from distopt.study.scales import crowded_at_the_low_end
from distopt.study.solving import Solution, checked_problem, serve
from distopt.study.study import Study, fit_counts
from distopt.study.variants import kind_of_run

log = logging.getLogger("distopt")

_RAREST = 8  # states, from which a campaign goes on while it has not seen the target


Answer = TypeVar("Answer", bound=Result | Feedback)


@dataclass
class Loop(Generic[Answer]):
    """A campaign under way. `study` holds the config and model of the latest optimized round.

    `choose` makes the answer of a round's solution, and is told whether to warn of edges.
    """

    scheduler: Scheduler
    archive: Archive
    simulator: Simulator
    interpolants: Interpolants
    choose: Callable[[Study, Solution, CacheMap, bool], Answer]
    study: Study | None = None
    _solution: Solution | None = None
    _result: Answer | None = None

    def rounds(self, stepping: bool = True) -> Iterator[Round]:
        """Samples and optimizes round after round, from the last stored plan on, and yields each.

        The next round is planned only once the caller asks for it. While the caller is `stepping`,
        no round leaves any of its simulations to the next.
        """
        store = self.archive.store
        step: Plan | Answer | None = None if store.plans() else self.scheduler.first()
        while not self._result:
            if isinstance(step, Plan):
                plan = step if stepping else self.scheduler.overlapping(step, store.history())
                self.archive.writer.call(RunStore.write_plan, plan)
                if self.study and self.study.config is not self.scheduler.config:
                    self._record_config()
            self.study = None
            counts = None
            number = self._sample()
            if self.scheduler.config.model.choose_lag:
                self._choose_lag(number)
            try:
                with self.simulator.working_on():
                    counts = self._count(number)
                    study = self._fit(counts)
                    solution, outcome = self._optimize(study)
            except MissingDataError as error:
                assert counts
                step = self._explore(counts, error)
                continue
            self.study = study
            self._solution = solution
            finished = describe_round(study, outcome)
            yield finished
            step = self._plan(study, solution, finished)
            if not isinstance(step, Plan):
                self._result = step

    def result(self) -> Answer:
        """The latest round's result, not yet verified. If there is none, all rounds are run."""
        if not self.study:
            deque(self.rounds(stepping=False), maxlen=0)
        assert self.study and self._solution
        if not self._result:
            stopped = self._choose(self.study, self._solution, settled=False)
            self._result = replace(stopped, stop_reason="user")
        return self._result

    @property
    def solution(self) -> Solution:
        """What the latest round's optimization has found."""
        assert self._solution
        return self._solution

    def _sample(self) -> int:
        """Simulates what is missing of the planned rounds, and returns the last one's number.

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

    def _choose_lag(self, number: int) -> None:
        """Goes on with the lag that the trajectories so far propose.

        If the user has not fixed the states either, a lag and states that forecast clearly better
        take its place.
        """
        store = self.archive.store
        system = self.scheduler.system
        configs = usable_lags(self.scheduler.config, store.frame_time)
        lag = proposed_lag(self.scheduler, store, [*configs])
        self.scheduler = Scheduler(configs[lag], system, store)
        if not configs[lag].model.states:
            with suppress(MissingDataError):
                if better := best_settings(self._fit(self._count(number)), configs):
                    self.scheduler = Scheduler(read_config(configs[lag], better), system, store)
                    keys = " and ".join(f"{key} = {value!r}" for key, value in better.items())
                    log.info("Forecasts are clearly better with %s, so that is taken.", keys)
        self._record_config()

    def _record_config(self) -> None:
        config = self.scheduler.config
        self.archive.writer.call(RunStore.write_header, {"study": config.to_record()})
        folder.write_config(self.archive.store.path.parent, config)

    def _count(self, number: int) -> Counts:
        self.simulator.progress(f"Round {number}: optimizing", 0, 1)
        settings = counting(self.scheduler.config, self.scheduler.own_starts.states)
        return self.archive.writer.call(aggregate, number, settings)

    def _fit(self, counts: Counts) -> Study:
        config = self.scheduler.config
        states = self.scheduler.own_starts.states
        return fit_counts(config, self.archive.store, counts, states, self.interpolants.map)

    def _optimize(self, study: Study) -> tuple[Solution, Outcome]:
        """Solves a round's problem, from the last round's protocol too, and stores the outcome."""
        assert study.counts
        number = study.counts.round
        names = study.domain.names
        problem = checked_problem(study)
        before = [each.values(names) for each in self.archive.store.outcomes(number - 1)[-1:]]
        earlier = [values for values in before if values is not None]
        run = serve(self.interpolants, study, problem)
        solution = self.scheduler.planner.solve(study, run, problem, earlier)
        best = solution.optima[0]
        constant = solution.constant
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
        log.info(
            "%s Predicted yield %.3f, best constant %.3f.%s", summary, *yields, solution.remark
        )
        return solution, outcome

    def _plan(self, study: Study, solution: Solution, finished: Round) -> Plan | Answer:
        """The next round's plan, or the result if the campaign has converged or must stop."""
        scheduler = self.scheduler
        history = self.archive.store.history()
        starts = study.starts(scheduler.system)
        asked = Allocation([("user", point) for point in finished._asked])
        configured = scheduler.configured(study.history)
        advice = Advice(Allocation(), verdict="user")
        planner = result = None
        if not (configured or finished._only):
            if plan := self._turn_to_logs(study, solution, starts, asked):
                return plan
            saved = restart_states(study.config, study.kind, starts)
            restartable = np.array([state in saved for state in study.model.states])
            planner = self.scheduler.planner(study, solution, restartable, scheduler.lengths)
            room = scheduler.room(history, asked)
            advice = advise(planner, room)
            if not (advice.allocation or asked or history.deferred()):
                result = self._choose(study, solution, settled=True)
                advice = advise(planner, room, result.predicted)
        wanted = replace(advice.allocation, nodes=asked.nodes + advice.allocation.nodes)
        goes_on = bool(configured or wanted)
        if goes_on and (plan := scheduler.grant(starts, history, wanted)):
            if (
                plan.adopted
                and not (configured or asked)
                and scheduler.budget(history).rounds_left > 1
            ):
                log.info("The verification's trajectories become data before more are planned.")
                return scheduler.counting(history, plan.adopted)
            return plan
        if history.deferred():
            return scheduler.counting(history)
        result = result or self._choose(study, solution, settled=False)
        left = doubts(planner, result.predicted) if planner else {}
        warnings = [*result.warnings, *filter(None, left.values())]
        if goes_on:
            warnings.append(scheduler.shortfall(history, wanted))
        return replace(
            result, stop_reason="budget" if goes_on else advice.verdict, warnings=warnings
        )

    def _turn_to_logs(
        self, study: Study, solution: Solution, starts: Starts, wanted: Allocation
    ) -> Plan | None:
        """Switches parameters to a log scale if the protocol dwells near their lower bounds.

        It returns the plan for a round on the new grid, or None if nothing is switched.
        """
        store = self.archive.store
        values = solution.optima[0].values
        names = crowded_at_the_low_end(study.lattice.bounds, values)
        if (config := self.scheduler.rescaled(names, study.history)) is study.config:
            return None
        scheduler = Scheduler(config, self.scheduler.system, store)
        inner = scheduler.lattice.apart(
            study.sampled_fit.domain.nodes, values, np.ones(len(values)), 1
        )
        wanted = Allocation([*wanted.nodes, *(("error", point[None]) for point in inner)])
        if plan := scheduler.grant(starts, store.history(), wanted):
            self.scheduler = scheduler
            turned = [name for name in names if config.controls[name].log]
            log.info(
                "The protocol needs a finer scale, so %s now has log = true.", " and ".join(turned)
            )
        return plan

    def _explore(self, counts: Counts, error: MissingDataError) -> Plan:
        """The next round's plan, when `error` says that the data are too few to optimize on."""
        log.info("%s %s", self._summary(counts), error)
        scheduler = self.scheduler
        store = self.archive.store
        history = store.history()
        states = counts.refining(scheduler.own_starts.states)
        starts = replace(scheduler.own_starts, states=states, store=store, history=history)
        saved = restart_states(scheduler.config, kind_of_run(store), starts)
        visits = dict(zip(counts.local.states, counts.local.visits.sum(axis=1), strict=False))
        rare = sorted((state for state in visits if state in saved), key=visits.__getitem__)
        options = scheduler.exploration(history, isinstance(error, TargetError), rare[:_RAREST])
        for wanted in options:
            if plan := scheduler.grant(starts, history, wanted):
                return plan
        if history.deferred():
            return scheduler.counting(history)
        raise type(error)(f"{error} {scheduler.shortfall(history, options[0])}") from None

    def _choose(self, study: Study, solution: Solution, settled: bool) -> Answer:
        self.simulator.progress("Estimating errors", 0, 1)
        return self.choose(study, solution, self.interpolants.run, not settled)

    def _summary(self, counts: Counts) -> str:
        new = len(self.archive.store.plans()[counts.round].nodes)
        local = counts.local
        summary = (
            f"Round {counts.round}: {local.listed} nodes ({new} new), {len(local.states):,} states."
        )
        if counts.refined and self.scheduler.config.model.states:
            summary += f" {len(counts.refined):,} of model.states were split into their labels."
        if counts.learned:
            summary += f" {len(counts.learned.parts):,} were divided by their features."
        return summary


def _adopted(history: History) -> list[Plan]:
    """One plan for each batch of verification trajectories that has become data for the model.

    They write no GSD files: that was done when they verified, and later verifications have taken
    those names.
    """
    return [
        replace(plan, requests=[replace(request, movies=())])
        for plan, request in history.counted()
        if plan.kind == "verification"
    ]
