"""How wrong a predicted yield may be. docs/method.md derives the interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from distopt.arrays import Flags, Floats
from distopt.control.ascent import Method, ascend, ascend_roughly
from distopt.control.knots import Knots
from distopt.control.problem import Problem, propagate
from distopt.control.sensitivity import adjoint
from distopt.control.thinning import thinned
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.posterior import Variances, notable_entries
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.fitting import interpolate
from distopt.interpolation.interpolant import Interpolant, Recipe
from distopt.markov.grouped import GROUPS, GroupedCounts
from distopt.markov.model import Model
from distopt.systems.base import Stream

_RECLIMB_ITERATIONS = 30
_Z = 1.96


@dataclass(frozen=True)
class Scenario:
    """What `values`, a protocol or a policy, yields.

    If they were chosen with the model, `choose` chooses again with another.
    """

    problem: Problem
    values: Floats
    choose: Callable[[Model], Floats] | None = None


class Resample(NamedTuple):
    """A scenario's yields over time in a refit, and how much choosing there overrates the last.

    That is None in a refit where nothing was chosen.
    """

    curve: Floats
    optimism: float | None


def optimized(
    problem: Problem, values: Floats, method: Method, knots: Knots | None = None
) -> Scenario:
    """The scenario of a local optimum, which each refit climbs from again."""
    ascent = ascend_roughly if problem.floor else ascend
    method = method if problem.floor else replace(method, max_iterations=_RECLIMB_ITERATIONS)

    def climb(model: Model) -> Floats:
        optimum = ascent(model, problem, values, method, knots)
        return values if optimum is None else optimum.values

    return Scenario(problem, values, climb)


@dataclass(frozen=True)
class Bootstrap:
    """Fits a model again to groups of whole trajectories with random weights.

    The weights are continuous, so no resample loses a rare transition altogether. Yields come
    from sketches, whose error the refits and the model share. `common` marks the entries that
    pruning keeps, which follows the real `counts` and not the weighted ones. `visits` are each
    state's, at all nodes.
    """

    counts: GroupedCounts
    common: Flags
    visits: Floats
    domain: FeasibilitySet
    recipe: Recipe
    estimated_start: bool
    accuracy: Accuracy
    resamples: int
    seed: int

    def answers(self, scenarios: Sequence[Scenario], run: CacheMap) -> list[list[Resample]]:
        """For each scenario, those of all refits."""
        notable = None
        if self.accuracy.large and all(each.values.ndim == 2 for each in scenarios):
            notable = np.any(run(partial(_notable, visits=self.visits), scenarios), axis=0)
        by_refit = run(partial(self._resample, scenarios, notable), range(self.resamples))
        return [*map(list, zip(*by_refit, strict=True))]

    def _resample(
        self, scenarios: Sequence[Scenario], notable: Flags | None, served: GridCache, number: int
    ) -> list[Resample]:
        """An answer to each scenario. The refit takes over the room of the `served` cache."""
        room = served.release()
        weights = Stream(self.seed, "bootstrap", number).generator().exponential(size=GROUPS)
        local, model = self.counts.weighted(weights / weights.mean()), served.exact
        local = local if self.common.all() else local.keeping(self.common)
        recipe = replace(self.recipe, min_count=0, min_self_count=0)
        assert isinstance(model, Interpolant)
        refit = interpolate(local, self.domain, recipe, {}, like=model, notable=notable)
        start = np.array([local.start.get(state, 0.0) for state in local.states])
        del local  # its room is better spent on matrices
        gridded = self.accuracy.grid(refit, 0.8 * room)
        other, original = (self.accuracy.sketch(each, 0.1 * room) for each in (refit, model))
        # Choosing is slow on a large model, so there only some refits do it.
        chooses_again = not self.accuracy.large or number % min(4, self.resamples // 4) == 0
        answers, choice_of = [], cache(lambda choose: choose(gridded))  # a worst case shares one
        for scenario in scenarios:
            problem, overrating = scenario.problem, None
            curve = shifted = self._curve(other, problem, scenario.values)
            if self.estimated_start and not np.array_equal(start, problem.start):
                curve = self._curve(other, replace(problem, start=start), scenario.values)
            if scenario.choose and chooses_again:
                chosen, overrating = choice_of(scenario.choose), 0.0
                if not np.array_equal(chosen, scenario.values):
                    # Less the same difference at the fixed values, which is noise that they share.
                    gain = self._curve(other, problem, chosen) - shifted
                    true_gain = self._curve(original, problem, chosen) - self._curve(
                        original, problem, scenario.values
                    )
                    overrating = gain[-1] - true_gain[-1]
            answers.append(Resample(curve, overrating))
        return answers

    def _curve(self, refit: Model, problem: Problem, values: Floats) -> Floats:
        """Only differences between these count, so a large model's protocol needs few holds."""
        if self.accuracy.large and values.ndim == 2:
            held = self.accuracy.held(problem.actual(values, refit.lag))
            ideal = replace(problem, apparatus=None)
            return propagate(refit.exact, ideal, held, problem.rough.floor).yields
        return propagate(refit, problem, values).yields


def _notable(served: GridCache, scenario: Scenario, visits: Floats) -> Flags:
    """The entries whose dependence on the parameters is worth fitting again for a scenario."""
    model, cheap = served.exact, thinned(served, scenario.problem)
    assert isinstance(model, Interpolant)
    if not isinstance(model.entries, CountsFit):
        return np.ones(len(model.indices), bool)
    found = adjoint(cheap, propagate(cheap, scenario.problem, scenario.values))
    return notable_entries(model.entries, model.indices, visits, found)


def deviations(curve: Floats, resamples: Sequence[Resample], known: Variances) -> Floats:
    """Rows whose outer products sum to the covariance of the yields at all times.

    The `known` variances are those of the last yield, and are taken to have grown with the yield.
    The noise is never taken for less than is known, although the refits show less. It is widened
    as Student's t is, since the refits are few.
    """
    curves = np.array([resample.curve for resample in resamples])
    widening = special.stdtrit(len(curves) - 1, 0.975) / _Z
    noise = widening * (curves - curves.mean(axis=0)) / np.sqrt(len(curves) - 1)
    systematic = np.sqrt(known.open + max(0, known.noise - curves[:, -1].var(ddof=1)))
    return np.vstack([noise, systematic * _grown(curve)])


def band(curve: Floats, resamples: Sequence[Resample], known: Variances) -> Floats:
    """The interval at each time, with shape (times, 2). The optimism grows with the yield."""
    if not resamples:  # the model was given
        return np.column_stack([curve, curve]).clip(0, 1)
    reach = _Z * np.linalg.norm(deviations(curve, resamples, known), axis=0)
    centre = curve - optimism(resamples) * _grown(curve)
    return np.column_stack([centre - reach, np.maximum(curve, centre + reach)]).clip(0, 1)


def _grown(curve: Floats) -> Floats:
    """The share of the last yield that is there at each time."""
    return np.append((curve[:-1] / max(curve[-1], 1e-300)).clip(0, 1), 1)


def optimism(resamples: Sequence[Resample]) -> float:
    """By how much choosing with the model overrates the final yield."""
    return max(0.0, float(np.mean([each for _, each in resamples if each is not None] or 0.0)))
