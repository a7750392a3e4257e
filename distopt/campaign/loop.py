"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Floats, tidy_time
from distopt.campaign.fitting import SampledFit, fit_samples
from distopt.campaign.guidance import Guide, Wishes
from distopt.campaign.planning import Planner
from distopt.campaign.simulation import Archive, Batch, Progress, Simulator
from distopt.campaign.solving import Solution, checked_problem, conclude, serve, solve
from distopt.campaign.starts import Starts
from distopt.campaign.trials import contradicts, surprises
from distopt.campaign.verification import Verifier
from distopt.errors import TargetError
from distopt.markov.labels import as_label, label_text
from distopt.store.results import Result
from distopt.store.rounds import Outcome, Plan, Trial
from distopt.store.run import RunStore

log = logging.getLogger("distopt")


@dataclass(frozen=True)
class Campaign:
    planner: Planner
    archive: Archive
    simulator: Simulator
    interpolants: Interpolants
    progress: Progress

    def run(self) -> Result:
        """Goes on from the last stored plan. The result is not yet verified."""
        store, writer = self.archive.store, self.archive.writer
        if not store.plans():
            writer.write(RunStore.write_plan, self.planner.first)
        while isinstance(step := self._round(store.plans()[-1]), Plan):
            writer.write(RunStore.write_plan, step)
        result = with_data(step, store, len(store.plans()) - 1)
        return replace(result, devices=sorted(self.simulator.devices))

    def _round(self, plan: Plan) -> Plan | Result:
        planner, store = self.planner, self.archive.store
        fit = self._sample(plan)
        starts = Starts(fit.config, planner.system, store, plan.round, fit.state_of)
        summary = (
            f"Round {plan.round}: {len(fit.local.nodes)} nodes ({len(plan.nodes)} new), "
            f"{len(fit.model.states):,} states."
        )
        try:
            solution = self._optimize(plan.round, fit, summary)
        except TargetError as error:
            log.info("%s %s", summary, error)
            if further := planner.explore(store, starts, fit.domain):
                return further
            raise TargetError(
                f"{error} The budget is spent; to sample on, raise it and run the command again."
            ) from None
        if further := planner.configured(store, starts):
            return further
        usable = np.array([state in starts.saved for state in fit.local.states])
        spent = store.sampled_time(plan.round) / fit.config.model.lag
        run_lags = planner.restart_frames / planner.lag_frames
        guide = Guide(fit, solution, planner.lattice, usable, run_lags, spent)
        result = None
        if not (wishes := guide.wishes()):
            result, wishes = self._check(plan.round, fit, solution, guide, starts)
        if wishes and (further := planner.grant(store, starts, fit.local.states, wishes)):
            return further
        result = result or self._conclude(fit, solution, settled=False)
        return replace(result, stop_reason="budget" if wishes else "converged")

    def _check(
        self, number: int, fit: SampledFit, solution: Solution, guide: Guide, starts: Starts
    ) -> tuple[Result, Wishes]:
        """The last steps before the answer is frozen: its real interval, then a trial run."""
        config, result = fit.config, self._conclude(fit, solution, settled=True)
        sampling, doubts = config.sampling, result.warnings
        reach = (result.predicted.high - result.predicted.low) / 2
        if reach > sampling.precision:
            if wishes := guide.sharpen(reach / sampling.precision):
                return result, wishes
            doubts.append(
                f"The predicted interval reaches {reach:.3f} each way, over sampling.precision,"
                " and no short runs could narrow it. Raise sampling.restarts or trajectories."
            )
        cost = sampling.trial * config.goal.duration
        if self.archive.store.sampled_time(number) + cost > (config.budget.time or np.inf):
            doubts.append("The budget left no room for a trial run of the protocol.")
        elif (
            sampling.trial
            and (booked := self._try_out(number, fit, result, guide, starts)) is not None
        ):
            doubts.append("A trial run contradicted the prediction, and that was not resolved.")
            return result, guide.repair(booked)
        return result, Wishes()

    def _sample(self, plan: Plan) -> SampledFit:
        """Earlier rounds are complete, unless a damaged batch has been dropped."""
        config, store = self.planner.config, self.archive.store
        earlier: list[Batch] = []
        for number, batches in enumerate(self.planner.batches(store)):
            self.simulator.run(batches, f"Round {number}: sampling", earlier)
            earlier += batches
        self.progress(f"Round {plan.round}: optimizing", 0, 1)
        counted = self.archive.writer.aggregate(plan.round, config.to_dict())
        return fit_samples(config, store, self.interpolants.map, counted)

    def _optimize(self, number: int, fit: SampledFit, summary: str) -> Solution:
        problem, before = checked_problem(fit), self.archive.store.outcome(number - 1)
        earlier = [before.protocol] if before else []
        solution = solve(fit.config, serve(self.interpolants, fit), problem, earlier)
        best, constant = solution.optima[0].values, solution.constant.values
        predicted, steady = (float(fit.path(problem, v).yields[-1]) for v in (best, constant))
        outcome = Outcome(best, predicted, constant[0], steady)
        self.archive.writer.write(RunStore.write_outcome, number, outcome)
        log.info("%s Predicted yield %.3f, best constant %.3f.", summary, predicted, steady)
        return solution

    def _conclude(self, fit: SampledFit, solution: Solution, settled: bool) -> Result:
        self.progress("Estimating errors", 0, 1)
        return conclude(fit, solution, self.interpolants.map, mention_edges=not settled)

    def _try_out(
        self, number: int, fit: SampledFit, result: Result, guide: Guide, starts: Starts
    ) -> Floats | None:
        """Simulates the protocol. If that contradicts the prediction, says where the two part."""
        config, system = fit.config, self.planner.system
        count, predicted = config.sampling.trial, result.predicted.value
        verifier = Verifier(config, system, starts, f"trial-{number}", list(fit.state_of))
        batches = verifier.batches(result.protocol, count)
        parts = list(filter(None, self.simulator.run(batches, f"Round {number}: trial run")))
        measured = verifier.tally(parts, config.model.lag, count)
        observed, trial = measured.value, Trial(count, count * config.goal.duration, measured.value)
        self.archive.writer.write(RunStore.write_trial, number, trial)
        log.info("Round %d: a trial run gave %.3f.", number, observed)
        if not contradicts(
            observed, measured.replicas or count, predicted, config.sampling.precision
        ):
            return None
        states = fit.model.states
        frames = [
            part.over(
                states, [fit.state_of.get(s, as_label(system.coarsen(s))) for s in part.states]
            )
            for part in parts
        ]
        booked = surprises(np.concatenate(frames), guide.best)
        state = int(abs(booked.sum(axis=0)).argmax())
        log.info(
            "That contradicts the prediction, most of all from the state %s near time %g.",
            label_text(states[state]),
            abs(booked[:, state]).argmax() * config.model.lag,
        )
        return booked


def with_data(result: Result, store: RunStore, last_round: int) -> Result:
    """Adds the nodes and the cost behind a result."""
    trial = store.trial(last_round)
    time = store.sampled_time(last_round) + (trial.time if trial else 0)
    nodes = store.nodes(last_round)
    lost = [loss for name, loss in store.losses().items() if not name.startswith("checks/final")]
    return replace(
        result, nodes=nodes, rounds=last_round + 1, sampled_time=tidy_time(time), lost=lost
    )
