"""The campaign: sample, count, fit, optimize and plan, until nothing is left to do."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.actors.samplers import Samplers
from distopt.campaign.fitting import SampledFit, fit_samples
from distopt.campaign.planning import Planner
from distopt.campaign.simulation import Archive, Batch, Progress, simulate
from distopt.campaign.solving import Solution, checked_problem, conclude, serve, solve
from distopt.config import build
from distopt.control.objective import Path
from distopt.control.problem import propagate
from distopt.errors import TargetError
from distopt.store.results import Result
from distopt.store.rounds import Outcome, Plan
from distopt.store.run import RunStore
from distopt.systems.base import Stream

log = logging.getLogger("distopt")


@dataclass(frozen=True)
class Campaign:
    planner: Planner
    archive: Archive
    samplers: Samplers
    interpolants: Interpolants
    progress: Progress

    def run(self) -> Result:
        """Goes on from the last stored plan. The result is not yet verified."""
        store = self.archive.store
        if not store.plans():
            self.archive.writer.plan(self.planner.first())
        while True:
            plan = store.plans()[-1]
            fit = self._sample(plan)
            solution, paths = self._optimize(plan, fit)
            step = self.planner.next(store, fit.local, fit.domain, paths)
            if isinstance(step, Plan):
                self.archive.writer.plan(step)
            elif isinstance(solution, TargetError):
                raise TargetError(
                    f"{solution} The budget is spent; to sample on, raise it and run the same "
                    "command again."
                )
            else:
                self.progress("Estimating errors", 0, 1)
                result = with_data(conclude(fit, solution), store, plan.round)
                self.progress("Estimating errors", 1, 1)
                return replace(result, stop_reason=step)

    def _sample(self, plan: Plan) -> SampledFit:
        planner, store = self.planner, self.archive.store
        config, names = planner.config, list(planner.config.controls)
        nodes = np.array([[n.parameters[name] for name in names] for n in store.nodes(plan.round)])
        points = build.complete(config, planner.system.parameters, nodes)
        batches = [
            Batch(
                name=request.name,
                count=request.replicas,
                starts=None if request.starts is None else plan.snapshots[request.starts],
                schedule=np.broadcast_to(points[request.node], (request.frames, points.shape[1])),
                frame_time=planner.frame_time,
                segment_frames=planner.segment_frames,
                stream=Stream(config.seed, "sampling", request.stream),
                snapshots=config.sampling.snapshots,
            )
            for request in plan.requests
        ]
        simulate(
            batches, self.samplers, self.archive, self.progress, f"Round {plan.round}: sampling"
        )
        self.progress(f"Round {plan.round}: optimizing", 0, 1)
        local = self.archive.writer.aggregate(plan.round, names, planner.lag_frames)
        return fit_samples(config, store, self.interpolants.map, local)

    def _optimize(self, plan: Plan, fit: SampledFit) -> tuple[Solution | TargetError, list[Path]]:
        """The solution with its two paths, or why the target is out of reach so far."""
        summary = (
            f"Round {plan.round}: {len(fit.local.nodes)} nodes ({len(plan.nodes)} new), "
            f"{len(fit.model.states):,} states."
        )
        try:
            problem = checked_problem(fit)
        except TargetError as error:
            log.info("%s %s", summary, error)
            return error, []
        before = self.archive.store.outcome(plan.round - 1)
        earlier = [before.protocol] if before else []
        solution = solve(fit.config, serve(self.interpolants, fit), problem, earlier)
        best, constant = (
            propagate(fit.model, problem, optimum.values)
            for optimum in (solution.optima[0], solution.constant)
        )
        outcome = Outcome(best.values, best.yields[-1], constant.values[0], constant.yields[-1])
        self.archive.writer.outcome(plan.round, outcome)
        log.info(
            "%s Predicted yield %.3f, best constant %.3f.",
            *(summary, outcome.predicted, outcome.constant_predicted),
        )
        return solution, [best, constant]


def with_data(result: Result, store: RunStore, last_round: int) -> Result:
    """Adds the nodes and the cost behind a result."""
    frames = sum(plan.frames for plan in store.plans()[: last_round + 1])
    return replace(
        result,
        nodes=store.nodes(last_round),
        rounds=last_round + 1,
        sampled_time=float(f"{frames * store.frame_time:.12g}"),
    )
