"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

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
from distopt.control.protocol import Protocol
from distopt.errors import InputError, TargetError
from distopt.interpolation.domain import Domain
from distopt.markov.labels import as_label, label_text
from distopt.markov.model import Model
from distopt.store.results import Result
from distopt.store.rounds import Node, Outcome, Plan, Trial
from distopt.store.run import RunStore

log = logging.getLogger("distopt")


@dataclass
class Round:
    """A round that has been sampled and optimized. Its yields are the model's word alone."""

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
        """Has the next round run `sampling.trajectories` at each point, if the budget allows.

        With `only`, it leaves out what distopt itself would sample.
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
    planner: Planner
    archive: Archive
    simulator: Simulator
    interpolants: Interpolants
    progress: Progress
    #: The model of the latest round that was yielded.
    fit: SampledFit | None = None
    _solution: Solution | None = None
    _result: Result | None = None

    def rounds(self) -> Iterator[Round]:
        """Goes on from the last stored plan. The next is made once the caller asks for more."""
        store, writer = self.archive.store, self.archive.writer
        if not store.plans():
            writer.write(RunStore.write_plan, self.planner.first)
        while not self._result:
            plan, self.fit = store.plans()[-1], None
            fit = self._sample(plan)
            starts = Starts(fit.config, self.planner.system, store, plan.round, fit.state_of)
            summary = (
                f"Round {plan.round}: {len(fit.local.nodes)} nodes ({len(plan.nodes)} new), "
                f"{len(fit.model.states):,} states."
            )
            step: Plan | Result | None
            try:
                solution, finished = self._optimize(plan.round, fit, summary)
            except TargetError as error:
                log.info("%s %s", summary, error)
                if not (step := self.planner.explore(store, starts, fit.domain)):
                    raise TargetError(
                        f"{error} The budget is spent; to sample on, raise it and run the command "
                        "again."
                    ) from None
            else:
                self.fit, self._solution = fit, solution
                yield finished
                step = self._next(plan, fit, solution, starts, finished)
            if isinstance(step, Plan):
                writer.write(RunStore.write_plan, step)
            else:
                self._result = step

    def result(self) -> Result:
        """That of the latest round, or of all rounds if none has been asked for. Not verified."""
        if not self.fit:
            deque(self.rounds(), maxlen=0)
        assert self.fit and self._solution
        if not self._result:
            stopped = self._conclude(self.fit, self._solution, settled=False)
            self._result = replace(stopped, stop_reason="user")
        result = with_data(self._result, self.archive.store, len(self.archive.store.plans()) - 1)
        return replace(result, devices=sorted(self.simulator.devices))

    def _next(
        self, plan: Plan, fit: SampledFit, solution: Solution, starts: Starts, finished: Round
    ) -> Plan | Result:
        planner, store, result = self.planner, self.archive.store, None
        wishes = Wishes([("user", point) for point in finished._asked])
        configured = bool(planner.configured(plan.round + 1))
        if not (configured or finished._only):
            usable = np.array([state in starts.saved for state in fit.local.states])
            imported = sum(each.frames for each in store.plans() if each.imported)
            spent = store.sampled_time(plan.round) / fit.config.model.lag
            spent += imported / planner.lag_frames
            run_lags = planner.restart_frames / planner.lag_frames
            guide = Guide(fit, solution, planner.lattice, usable, run_lags, spent)
            # Imported data bring no snapshots, so whole trajectories must come first.
            own = Wishes(guide.suggestions()) if plan.imported else guide.wishes()
            wishes = replace(own, nodes=wishes.nodes + own.nodes)
            if not wishes:
                result, wishes = self._check(plan.round, fit, solution, guide, starts)
        wanted = configured or bool(wishes)
        if wanted and (further := planner.grant(store, starts, fit.local.states, wishes)):
            return further
        result = result or self._conclude(fit, solution, settled=False)
        reason = "budget" if wanted else "user" if finished._only else "converged"
        return replace(result, stop_reason=reason)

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

    def _optimize(self, number: int, fit: SampledFit, summary: str) -> tuple[Solution, Round]:
        store, names = self.archive.store, fit.domain.names
        problem, before = checked_problem(fit), store.outcome(number - 1)
        earlier = [before.protocol] if before else []
        solution = solve(fit, serve(self.interpolants, fit), problem, earlier)
        best, constant = solution.optima[0].values, solution.constant.values
        predicted, steady = solution.optima[0].final_yield, solution.constant.final_yield
        outcome = Outcome(best, predicted, constant[0], steady)
        self.archive.writer.write(RunStore.write_outcome, number, outcome)
        log.info("%s Predicted yield %.3f, best constant %.3f.", summary, predicted, steady)
        return solution, Round(
            number=number,
            protocol=Protocol(names, fit.config.model.lag, best),
            predicted=predicted,
            constant=fit.domain.named(constant[0]),
            constant_predicted=steady,
            nodes=store.nodes(number),
            sampled_time=tidy_time(store.sampled_time(number)),
            model=fit.model,
            _bounds=fit.domain.bounds,
        )

    def _conclude(self, fit: SampledFit, solution: Solution, settled: bool) -> Result:
        self.progress("Estimating errors", 0, 1)
        return conclude(fit, solution, self.interpolants.run, mention_edges=not settled)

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
