"""The model's optima compete in simulation, and the winner may move only a bounded step.

An optimizer finds a model's errors. So a campaign returns a protocol only near one that it has run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from distopt.arrays import Floats
from distopt.config.identity import same_forecasts
from distopt.control.ascent import Method, Optimum, ascend_exactly
from distopt.control.limits import Constraints, Limits
from distopt.control.problem import Evaluation, ModelMap, Problem, stretch
from distopt.control.search import KEPT_OPTIMA, better_start, distinct
from distopt.estimation.comparisons import Comparison
from distopt.estimation.dataset import Sample
from distopt.estimation.proportions import effective_size
from distopt.markov.model import Model
from distopt.study.solving import Solution
from distopt.study.study import Study

_STEP = 1.0  # cells
_SHIFT = 0.04  # of the duration, by which a step may move a jump
_FINALISTS = 3


@dataclass(frozen=True)
class FinishedTrial:
    """A test of a `protocol` in a `round`: the batches run near it, and their predicted yields.

    The `forecasts`, one for each batch in `samples`, were made before the batches were run.
    """

    round: int
    protocol: Floats
    samples: list[Sample]
    forecasts: list[float]


@dataclass(frozen=True)
class TrustRegion:
    """The protocols that a campaign may return: those within a step of one that it has simulated.

    A step is one cell in each parameter, with a small shift in time.
    """

    study: Study
    problem: Problem

    @cached_property
    def trials(self) -> list[FinishedTrial]:
        """The finished tests of protocols that fit the current goal and bounds, oldest first.

        The shortest time to a yield changes from round to round, so they are stretched to it.
        """
        study = self.study
        trials = []
        for plan in study.history.plans:
            if plan.feedback or not (plan.contenders and same_forecasts(plan.config, study.config)):
                continue
            for each in (c for c in plan.contenders if study.asks(c.question, plan.round - 1)):
                names = [name for name in each.forecasts if name in self._samples]
                own = [self._samples[name] for name in names], [each.forecasts[n] for n in names]
                if names and study.lattice.bounds.contains(np.array(each.protocol)).all():
                    protocol = stretch(np.array(each.protocol), self.problem.intervals)
                    trials.append(FinishedTrial(plan.round, protocol, *own))
        return trials

    def decide(self, solution: Solution, run: ModelMap) -> Solution:
        """The solution, led by the best protocol that lies within one cell of a simulated one."""
        problem = solution.problem
        method = self.study.search.method
        constraints = Constraints(problem.limits, problem.domain)
        centres = []
        for trial in self.trials[::-1]:
            allowed = constraints.project(trial.protocol)
            if allowed is not None and self.is_near(allowed, trial.protocol):
                centres.append(allowed)
        scores = np.array(run(partial(_objective, problem=problem), centres)).round(12)
        finalists: list[Floats] = []
        for centre in (centres[i] for i in np.argsort(-scores, kind="stable")):
            if not any(self.is_near(centre, other, 0.5) for other in finalists):
                finalists.append(centre)
        bounded = [(replace(problem, limits=self.around(each)), each) for each in finalists]
        climbed = run(partial(_climb, method=method), bounded[:_FINALISTS])
        entrants = [(top, own) for top, (own, _) in zip(climbed, bounded, strict=False) if top]
        if not entrants:
            return solution
        entrants.sort(key=lambda pair: -round(pair[0].objective, 12))
        winner, trust_region = entrants[0]
        if (steady := solution.constrained_constant) and steady.objective > winner.objective:
            winner = steady
            trust_region = replace(problem, limits=self.around(steady.values))
        others = distinct([*(top for top, _ in entrants[1:]), *solution.optima], problem.domain)
        optima = [winner, *(o for o in others if len(distinct([winner, o], problem.domain)) > 1)]
        return replace(solution, optima=optima[:KEPT_OPTIMA], trust_region=trust_region.limits)

    def around(self, protocol: Floats) -> Limits:
        """The problem's limits, narrowed to one cell and a small time shift around a protocol."""
        lower, upper = self._tube(protocol, 1)
        return replace(self.problem.limits, trust_region=np.array([lower, upper]))

    def is_near(self, values: Floats, protocol: Floats, steps: float = 1.001) -> bool:
        """Whether `values` stay within `steps` cells of a protocol, up to a small time shift."""
        lower, upper = self._tube(protocol, steps)
        return bool(((lower <= values) & (values <= upper)).all())

    def near(self, values: Floats) -> list[FinishedTrial]:
        """The finished tests of protocols within about one cell of the protocol `values`."""
        return [each for each in self.trials if self.is_near(values, each.protocol)]

    def held_out(self, trials: Sequence[FinishedTrial]) -> Comparison:
        """Compares the yield in some tests of protocols with what was predicted beforehand."""
        samples = [sample for each in trials for sample in each.samples]
        if not samples:
            return Comparison()
        dataset = self.study.sampled_fit.dataset
        worth = self.problem.worth
        found, squares = (
            np.concatenate([dataset.final_share(each, own) for each in samples])
            for own in (worth, worth**2)
        )
        forecasts = [value for each in trials for value in each.forecasts]
        predicted = np.average(forecasts, weights=[len(sample.frames) for sample in samples])
        size = float(effective_size(found, self.step))
        excess = float((squares - found).mean())
        return Comparison(float(found.mean()), float(predicted), len(found), size, excess)

    @property
    def step(self) -> float:
        """By how much one more assembly of the target changes a run's yield."""
        return self.study.fit.yield_step(self.problem.target)

    def _tube(self, protocol: Floats, steps: float) -> tuple[Floats, Floats]:
        lattice = self.study.lattice
        size = 1 + 2 * math.ceil(_SHIFT * len(protocol))
        lowest = ndimage.minimum_filter1d(protocol, size, axis=0, mode="nearest")
        highest = ndimage.maximum_filter1d(protocol, size, axis=0, mode="nearest")
        reach = steps * _STEP * lattice.cell
        return lattice.bounds.moved(lowest, -reach), lattice.bounds.moved(highest, reach)

    @cached_property
    def _samples(self) -> dict[str, Sample]:
        names = (request.name for _, request in self.study.history.counted())
        return dict(zip(names, self.study.sampled_fit.dataset.samples, strict=True))


def _objective(model: Model, values: Floats, problem: Problem) -> float:
    return Evaluation(model, problem, values).value


def _climb(model: Model, start: tuple[Problem, Floats], method: Method) -> Optimum | None:
    problem, centre = start
    return ascend_exactly(model, problem, better_start(model, problem, centre), method)
