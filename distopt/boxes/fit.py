"""Predictions for a box of clusters: for its simulated size, with the infinite box beside it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from distopt.arrays import Floats
from distopt.boxes.coverage import Coverage
from distopt.boxes.dataset import BoxDataset
from distopt.boxes.lag_check import BoxLagChecker
from distopt.boxes.model import BoxModel
from distopt.boxes.network import BoxModels
from distopt.control.ascent import Optimum
from distopt.control.constant import Steady
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.control.problem import Problem
from distopt.control.sensitivity import Adjoint
from distopt.data.results import Yield
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.fit import SampledFit
from distopt.estimation.intervals import Scenario
from distopt.estimation.posterior import Variances, unseen_variance
from distopt.interpolation.cache import CacheMap
from distopt.markov.model import Model

# Subunits in all the boxes that are replayed for one yield, whose noise is then 0.002 or more.
_REPORTED, _IN_PASSING, _ROUGH = 400_000, 100_000, 25_000
_FEWEST_BOXES, _MOST_BOXES = 16, 1000
_NOTABLE_MERGES = 0.15

MIXED_STARTS = (
    "The boxes begin differently. Yields are means over those beginnings, but protocols are "
    "optimized for one box with their mean populations. goal.start, or --start, chooses one."
)


@dataclass(frozen=True)
class BoxFit(SampledFit):
    """Protocols are optimized for an infinite box. Yields come from replays of finite ones."""

    model: BoxModel
    dataset: BoxDataset = field(repr=False)
    local: BoxModels = field(repr=False)

    @cached_property
    def accuracy(self) -> Accuracy:
        """There is no grid, since no matrix belongs to a point of parameter space."""
        return Accuracy(self.domain, spacing=0)

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.local, self.domain)

    @cached_property
    def lag_checker(self) -> BoxLagChecker:
        return BoxLagChecker(self.dataset, self.local, False, self._refit)

    def _appraise(
        self, scenarios: Sequence[Scenario], run: CacheMap | None
    ) -> tuple[list[Yield], list[float]]:
        run = run or self.served_here(scenarios[0].problem)
        infinite, optimisms = super()._appraise(scenarios, run)
        work = partial(_replayed_yields, subunits=_REPORTED, seed=self.settings.seed)
        predictions = map(self._for_the_box, scenarios, infinite, run(work, scenarios))
        return list(predictions), optimisms

    def _for_the_box(self, scenario: Scenario, infinite: Yield, curve: Floats) -> Yield:
        """Moves an infinite box's prediction, with its band, to the `curve` of the finite one."""
        band = (np.array(infinite.band) + (curve - infinite.curve)[:, None]).clip(0, 1).tolist()
        starts, limit, warnings = scenario.problem.beginnings, infinite.value, infinite.warnings
        if starts and self.model.network.are_unlike(starts):
            actual = scenario.problem.actual(scenario.values, self.model.lag)
            ends = [forward(self.model, each, actual)[-1] for each in starts.populations]
            limit = float(starts.weights @ ends @ scenario.problem.target)
            warnings = [*warnings, MIXED_STARTS]
        return replace(
            infinite,
            value=float(curve[-1]),
            low=band[-1][0],
            high=band[-1][1],
            curve=curve.tolist(),
            band=band,
            warnings=warnings,
            subunits=self.model.network.subunits,
            infinite_box=limit,
        )

    def final_yields(self, problem: Problem, optima: Sequence[Optimum]) -> list[float]:
        scenarios, seed = (Scenario(problem, each.values) for each in optima), self.settings.seed
        return [float(_replayed_yields(self.model, s, _IN_PASSING, seed)[-1]) for s in scenarios]

    def forecast(self, problem: Problem, values: Floats) -> float:
        scenario = Scenario(replace(problem, apparatus=None), values)
        return float(_replayed_yields(self._anywhere, scenario, _ROUGH, self.settings.seed)[-1])

    def populations(self, problem: Problem, values: Floats) -> Floats:
        """Those of the simulated box, with shape (intervals + 1, states)."""
        return _replayed(self.model, problem, values, _REPORTED, self.settings.seed)

    @staticmethod
    def steady(model: Model, point: Floats, problem: Problem) -> Steady:
        assert isinstance(model.exact, BoxModel)
        limit, unique = model.exact.long_time_limit(point, problem.start)
        values = np.tile(point, (problem.intervals, 1))
        final = _replayed_yields(model, Scenario(problem, values), _IN_PASSING, 0)[-1]
        return Steady(float(final), float(limit @ problem.target), unique)

    def variances(self, found: Adjoint) -> Variances:
        path, fit = found.path, self.model.entries
        before = path.probabilities[:-1].copy()
        steps = zip(self.model.batched_steps(path.values), before, found.values[1:], strict=True)
        effects = np.transpose([step.effects(own, later) for step, own, later in steps])
        depletion = self.model.network.depletion(before)
        points = np.hstack([self.domain.whole.scaled(path.values), depletion])
        least = (1e-5 * path.yields[-1]) ** 2
        noise, open_ = fit.variances(self._table, np.arange(len(effects)), points, effects, least)
        return Variances(noise, open_ + unseen_variance(found, self.visits_near(path.values)))

    @cached_property
    def _anywhere(self) -> Model:
        return self.model.anywhere

    def _doubts(self, path: Path) -> list[str]:
        doubts = super()._doubts(path)
        if (outside := self.coverage.outside(path)).any():
            first = int(outside.argmax())
            free = path.probabilities[first, self.model.network.free].sum()
            doubts.append(
                f"In {outside.sum()} of {len(outside)} intervals the protocol has a share of free "
                f"subunits that no run had at such parameters, first {free:.2g} at "
                f"{self.domain.describe(path.values[first])}. The model only extrapolates there. "
                "Simulate this protocol, and add that to the data."
            )
        if (share := self._merged_by_chance(path)) > _NOTABLE_MERGES:
            doubts.append(
                f"{min(share, 1):.0%} of the subunits go through merges that were seen only once, "
                "so about as many go through merges that the model lacks. It then underrates large "
                "clusters, and no interval allows for that. Sample more boxes."
            )
        return doubts

    def _merged_by_chance(self, path: Path) -> float:
        """Good and Turing: what was seen once weighs about as much as what was never seen."""
        table, network = self._table, self.model.network
        reactants = network.reactants[table.rows]
        once = (reactants[:, 1] >= 0) & (table.counts.sum(axis=1) < 1.5)
        masses = network.sizes[reactants.clip(0)].sum(axis=1) * once * (table.rows != table.columns)
        return float(self.model.events(path.values, path.probabilities).sum(axis=0) @ masses)


def _replayed(model: Model, problem: Problem, values: Floats, subunits: int, seed: int) -> Floats:
    assert isinstance(model.exact, BoxModel) and problem.beginnings
    size = max(model.exact.network.subunits, _REPORTED // _MOST_BOXES)
    boxes = max(subunits // size, _FEWEST_BOXES)
    return model.exact.replay(problem.beginnings, problem.actual(values, model.lag), boxes, seed)


def _replayed_yields(model: Model, scenario: Scenario, subunits: int, seed: int) -> Floats:
    problem = scenario.problem
    populations = _replayed(model, problem, scenario.values, subunits, seed)
    return (populations @ problem.target).clip(0, 1)
