"""How wrong a predicted yield may be. docs/method.md derives the interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from distopt.arrays import Flags, Floats
from distopt.control.ascent import Method, ascend
from distopt.control.knots import Knots
from distopt.control.objective import Path
from distopt.control.problem import Problem
from distopt.control.search import better_start
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.estimators import Estimator
from distopt.estimation.grouped_counts import GROUPS, GroupedCounts
from distopt.estimation.posterior import Variances
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.interpolant import Interpolant
from distopt.markov.model import Model
from distopt.systems.base import Stream

_Z = 1.96


@dataclass(frozen=True)
class Scenario:
    """A question to a model: what a protocol with these `values` yields in a `problem`.

    If the values were optimized on the model, `choose` optimizes them again on a refit, which
    measures the optimism.
    """

    problem: Problem
    values: Floats
    choose: Callable[[Model], Floats] | None = None


class Resample(NamedTuple):
    """What one refit says of a protocol: its yield over time (`curve`), and the `optimism`.

    That is how much optimizing on the refit overrates the final yield, or None if the protocol was
    not optimized again there.
    """

    curve: Floats
    optimism: float | None


def optimized(
    problem: Problem, values: Floats, method: Method, knots: Knots | None = None
) -> Scenario:
    """The `Scenario` of an optimized protocol, which refits optimize again to measure optimism.

    Each climbs from the `values`, after looking for a better initial guess unless there are
    `knots`.
    """

    def climb(model: Model) -> Floats:
        start = values if knots else better_start(model, problem, values)
        optimum = ascend(model, problem, start, method.brief, knots)
        return values if optimum is None else optimum.values

    return Scenario(problem, values, climb)


@dataclass(frozen=True)
class Bootstrap:
    """Fits a model again to groups of whole trajectories with random weights.

    The weights are continuous, so no resample loses a rare transition altogether. `common` marks
    the transitions at nodes that are frequent enough to be kept, by the real `counts` and not the
    weighted ones. `visits` is each state's count over all nodes.
    """

    counts: GroupedCounts
    common: Flags
    visits: Floats
    estimator: Estimator
    estimated_start: bool
    accuracy: Accuracy
    resamples: int
    seed: int

    def answers(
        self, scenarios: Sequence[Scenario], paths: Sequence[Path], run: CacheMap
    ) -> list[list[Resample]]:
        """For each scenario (a problem and a protocol), every refit's yield curve and optimism.

        `paths` are the scenarios' predictions by the original model, and `run` maps a function over
        copies of that model.
        """
        find_notable = partial(self.estimator.notable_entries, visits=self.visits)
        notable = self.accuracy.refitted_entries(find_notable, paths, run)
        resample = partial(self._resample, [*zip(scenarios, paths, strict=True)], notable)
        return [*map(list, zip(*run(resample, range(self.resamples)), strict=True))]

    def _resample(
        self,
        questions: Sequence[tuple[Scenario, Path]],
        notable: Flags | None,
        served: GridCache,
        number: int,
    ) -> list[Resample]:
        """Makes refit `number`, and returns its yield curve and optimism for each scenario.

        `questions` pairs the scenarios with the original model's predictions, and `notable` marks
        the matrix entries to fit again. The refit takes over the memory of `served`, the original
        model's cache.
        """
        room = served.release()
        model = served.exact
        refit, own_start = self.refit(model, notable, number)
        yields = self.accuracy.refit_yields
        is_chosen_again = number % min(self.accuracy.refits_per_choice, self.resamples // 4) == 0
        gridded = GridCache(refit, served.approximation, room) if is_chosen_again else None
        answers, choice_of = [], cache(lambda choose: choose(gridded))  # a worst case shares one
        for scenario, path in questions:
            start = path.probabilities[0]
            overrating = None
            curve = shifted = yields(refit, path, start)
            is_pooled = self.estimated_start and not scenario.problem.designed_start
            if is_pooled and not np.array_equal(own_start, start):
                curve = yields(refit, path, own_start)
            if scenario.choose and is_chosen_again:
                values = scenario.problem.actual(choice_of(scenario.choose), model.lag)
                chosen = replace(path, values=values)
                # Less the same difference at the fixed values, which is noise that they share.
                designed = scenario.problem.begun_at(values[0]).start
                gain = yields(refit, chosen, designed) - shifted
                true_gain = yields(model, chosen, designed) - yields(model, path, start)
                overrating = gain[-1] - true_gain[-1]
            answers.append(Resample(curve, overrating))
        return answers

    def refit(self, model: Model, notable: Flags | None, number: int) -> tuple[Interpolant, Floats]:
        """The model of bootstrap sample `number`, and its reweighted starting distribution."""
        weights = Stream(self.seed, "bootstrap", number).generator().exponential(size=GROUPS)
        local = self.counts.weighted(weights / weights.mean())
        local = local if self.common.all() else local.keeping(self.common)
        refit = self.estimator.refit(model, local, notable)
        return refit, np.array([local.start.get(state, 0.0) for state in local.states])


def deviations(curve: Floats, resamples: Sequence[Resample], known: Variances) -> Floats:
    """A factor E of the covariance `Eᵀ E` of the predicted yields `curve`, with a column per time.

    The refits' scatter gives the noise, widened as Student's t is since they are few, and never
    taken for less than the `known` noise. The `known` variances are those of the final yield,
    computed without refits, and are taken to have grown with the yield.
    """
    curves = np.array([resample.curve for resample in resamples])
    widening = special.stdtrit(len(curves) - 1, 0.975) / _Z
    noise = widening * (curves - curves.mean(axis=0)) / np.sqrt(len(curves) - 1)
    systematic = np.sqrt(known.open + max(0, known.noise - curves[:, -1].var(ddof=1)))
    return np.vstack([noise, systematic * _grown(curve)])


def band(path: Path, resamples: Sequence[Resample], known: Variances, unfounded: Floats) -> Floats:
    """The 95% interval around the predicted yield of a `path` at each time, with shape (times, 2).

    It comes from the refits and the `known` variances, and is shifted by an optimism that grows
    with the yield. The `unfounded` part of the yield, which passed through states without data, may
    all be lost.
    """
    curve = path.yields
    if not resamples:  # the model was given
        return np.column_stack([curve, curve]).clip(*path.span)
    reach = _Z * np.linalg.norm(deviations(curve, resamples, known), axis=0)
    centre = curve - optimism(resamples) * _grown(curve)
    ends = centre - reach - unfounded, np.maximum(curve, centre + reach)
    return np.column_stack(ends).clip(*path.span)


def _grown(curve: Floats) -> Floats:
    """A yield curve divided by its final value, and clipped to between 0 and 1."""
    return np.append((abs(curve[:-1]) / max(abs(curve[-1]), 1e-300)).clip(0, 1), 1)


def optimism(resamples: Sequence[Resample]) -> float:
    """By how much optimizing on the model overrates the final yield: the refits' mean, or 0."""
    return max(0.0, float(np.mean([each for _, each in resamples if each is not None] or 0.0)))
