"""Predictions for a box of clusters: for its simulated size, with the infinite box beside it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats
from distopt.boxes.coverage import Coverage
from distopt.boxes.dataset import BoxDataset
from distopt.boxes.lag_check import BoxLagChecker
from distopt.boxes.model import BoxModel
from distopt.boxes.network import BoxModels
from distopt.control.ascent import Optimum
from distopt.control.constant import Steady
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.control.problem import Beginnings, Problem, propagate
from distopt.control.sensitivity import Adjoint
from distopt.data.yields import Yield
from distopt.errors import InputError, MissingDataError
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.estimators import Estimator
from distopt.estimation.fit import StartSource
from distopt.estimation.intervals import Scenario
from distopt.estimation.posterior import Variances, unseen_variance
from distopt.estimation.sampled_fit import SampledFit
from distopt.interpolation.cache import CacheMap
from distopt.interpolation.counts_model import CountsModel
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.tables import Map, tabulate
from distopt.markov.clusters import Clusters, masses_of
from distopt.markov.labels import Label, Predicate, sort_labels
from distopt.markov.model import Model
from distopt.markov.trajectories import Observed, Trajectories, as_boxes

# Subunits in all the boxes that are replayed for one yield, whose noise is then 0.002 or more.
_REPORTED = 400_000
_IN_PASSING = 100_000
_ROUGH = 25_000
_FEWEST_BOXES = 16
_MOST_BOXES = 1000
_MOST_RAISED = 1.15  # times the highest concentration in the data

NEEDS_DEFAULTS = (
    "A box of clusters needs runs along protocols and the default estimator, since runs at "
    "constant parameters miss most shares of free subunits that a protocol meets. Remove "
    "sampling.along and model.estimator. The simulations so far are kept."
)
MIXED_STARTS = (
    "The boxes begin differently. Yields are means over those beginnings, but protocols are "
    "optimized for one box with their mean populations. goal.start, or --start, chooses one."
)


@dataclass(frozen=True)
class BoxFit(SampledFit):
    """The fitted model of a box of clusters, with its predictions and their errors.

    Protocols are optimized for an infinite box. Yields are predicted by stochastic simulation of
    the model in finite boxes.
    """

    model: BoxModel
    dataset: BoxDataset = field(repr=False)
    local: BoxModels = field(repr=False)

    @staticmethod
    def interpolate(
        estimator: Estimator,
        local: BoxModels,
        domain: FeasibilitySet,
        targets: Mapping[str, Predicate],
        map_blocks: Map = map,
    ) -> BoxModel:
        if not issubclass(estimator.model_class, CountsModel):
            raise InputError(NEEDS_DEFAULTS)
        model = estimator.interpolate(local, domain, targets, map_blocks)
        table = tabulate(estimator.pruned(local), domain.whole)
        reactants = local.network.reactants[table.rows]
        is_merge = (reactants[:, 1] >= 0) & (table.rows != table.columns)
        seen_once = is_merge & (table.counts.sum(axis=1) < 1.5)
        masses = local.network.sizes[reactants.clip(0)].sum(axis=1) * seen_once
        return BoxModel(**vars(model), network=local.network, merged_once=masses)

    def at_concentration(self, factor: float) -> "BoxFit":
        reached = max(sample.concentration for sample in self.dataset.samples)
        if factor > _MOST_RAISED * reached:
            raise MissingDataError(
                f"goal.concentration is {factor:g}, but no run had more than {reached:g}, so the "
                "model knows nothing of so many free subunits. Simulate at that concentration with "
                "`distopt run`, or ask for less."
            )
        return replace(self, model=self.model.at(factor))

    def completed(self, problem: Problem, sources: Sequence[StartSource]) -> Problem:
        """The problem, with the initial populations of the boxes that the goal's starts describe.

        Each loaded frame makes a box of its own, while starts given as labels are mixed in one box.
        """
        if not sources:
            return replace(problem, beginnings=self.dataset.beginnings)
        boxes: list[Floats] = []
        mixed = np.zeros(len(self.model.states))
        for weight, amounts, loads in sources:
            if loads:
                boxes += [*(weight * amounts / amounts.sum())]
            else:
                mixed += weight * amounts[0] / amounts.sum()
        masses = np.array([*boxes, mixed] if mixed.any() else boxes)
        weights = masses.sum(axis=1)
        beginnings = Beginnings(masses / weights[:, None], weights / weights.sum())
        return replace(problem, beginnings=beginnings)

    @property
    def selectable_states(self) -> Sequence[Label]:
        return sort_labels(self.model.network.wholes)

    def links(self, points: Floats) -> sparse.csr_array:
        return self.model.links()

    def amounts(self, observed: Observed, state_of: Callable[[Label], Label]) -> Counter[Any]:
        if not isinstance(observed, Clusters):
            return super().amounts(observed, state_of)
        amounts = Counter[Label]()
        for kind, mass in masses_of(observed).items():
            amounts[self.dataset.state_name(kind)] += mass
        return amounts

    def yield_step(self, target: Flags) -> float:
        return float(self.model.network.sizes[target].max() / self.model.network.subunits)

    def mass_by_size(
        self, problem: Problem, values: Floats, runs: Sequence[Trajectories]
    ) -> Floats:
        masses: Any
        if boxes := [*map(as_boxes, runs)]:
            masses = np.hstack([box.masses.sum(axis=0) for box in boxes])
            sizes = np.array([kind.size for box in boxes for kind in box.kinds])
        else:
            masses = _replayed(self.model, problem, values, _REPORTED, self.settings.seed)
            sizes = self.model.network.sizes
        by_size = np.array([np.bincount(sizes - 1, row) for row in masses])
        return by_size / by_size.sum(axis=1, keepdims=True).clip(1e-300)

    @cached_property
    def accuracy(self) -> Accuracy:
        """The accuracy settings: exact, since a box's model has no matrices to tabulate."""
        return Accuracy(self.domain, spacing=0)

    @property
    def ignorance(self) -> None:
        """None: a box is kept near its data by `coverage`, which allows for the free shares too."""
        return None

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.local, self.domain, self.model.network)

    @cached_property
    def lag_checker(self) -> BoxLagChecker:
        return BoxLagChecker(self.dataset, self.local, False, self._refit)

    def _appraise(
        self, scenarios: Sequence[Scenario], run: CacheMap | None
    ) -> tuple[list[Yield], list[float]]:
        run = run or self.served_here(scenarios[0].problem)
        infinite, optimisms = super()._appraise(scenarios, run)
        work = partial(_in_a_box, subunits=_REPORTED, seed=self.settings.seed)
        predictions = map(self._for_the_box, scenarios, infinite, run(work, scenarios))
        return list(predictions), optimisms

    def _for_the_box(self, scenario: Scenario, infinite: Yield, populations: Floats) -> Yield:
        """Shifts an infinite box's yield and interval onto a finite box's `populations`."""
        problem = scenario.problem.begun_at(scenario.values[0])
        curve = populations @ problem.worth
        band = (np.array(infinite.band) + (curve - infinite.curve)[:, None]).clip(*problem.span)
        starts = problem.beginnings
        limit = infinite.value
        warnings = infinite.warnings
        if starts and self.model.network.are_unlike(starts):
            actual = problem.actual(scenario.values, self.model.lag)
            ends = [forward(self.model, each, actual)[-1] for each in starts.populations]
            limit = float(starts.weights @ ends @ problem.worth)
            warnings = [*warnings, MIXED_STARTS]
        return replace(
            infinite.along(curve, band),
            warnings=warnings,
            subunits=self.model.network.subunits,
            infinite_box=limit,
            parts=problem.shares(populations[-1]),
        )

    def final_yields(self, problem: Problem, optima: Sequence[Optimum]) -> list[float]:
        scenarios = (Scenario(problem, each.values) for each in optima)
        seed = self.settings.seed
        return [_final_yield(self.model, each, _IN_PASSING, seed) for each in scenarios]

    def forecast(self, problem: Problem, values: Floats) -> float:
        scenario = Scenario(replace(problem, apparatus=None), values)
        return _final_yield(self._anywhere, scenario, _ROUGH, self.settings.seed)

    @staticmethod
    def steady(model: Model, point: Floats, problem: Problem) -> Steady:
        assert isinstance(model.exact, BoxModel)
        limit, unique = model.exact.long_time_limit(point, problem.begun_at(point).start)
        values = np.tile(point, (problem.intervals, 1))
        final = _final_yield(model, Scenario(problem, values), _IN_PASSING, 0)
        return Steady(final, float(limit @ problem.worth), unique)

    def variances(self, adjoint: Adjoint) -> Variances:
        path = adjoint.path
        fit = self.model.entries
        before = path.probabilities[:-1].copy()
        steps = zip(self.model.batched_steps(path.values), before, adjoint.values[1:], strict=True)
        effects = np.transpose([step.effects(own, later) for step, own, later in steps])
        depletion = self.model.network.depletion(before)
        points = np.hstack([self.domain.whole.scaled(path.values), depletion])
        least = (1e-5 * path.yields[-1]) ** 2
        noise, open_ = fit.variances(self.table, np.arange(len(effects)), points, effects, least)
        return Variances(noise, open_ + unseen_variance(adjoint, self.visits_near(path.values)))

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
                "`distopt run` with this goal simulates such protocols, and adds them to the data."
            )
        return doubts


def _replayed(model: Model, problem: Problem, values: Floats, subunits: int, seed: int) -> Floats:
    problem = problem.begun_at(values[0])
    assert isinstance(model.exact, BoxModel) and problem.beginnings
    size = max(model.exact.network.subunits, _REPORTED // _MOST_BOXES)
    boxes = max(subunits // size, _FEWEST_BOXES)
    return model.exact.replay(problem.beginnings, problem.actual(values, model.lag), boxes, seed)


def _final_yield(model: Model, scenario: Scenario, subunits: int, seed: int) -> float:
    return float(_in_a_box(model, scenario, subunits, seed)[-1] @ scenario.problem.worth)


def _in_a_box(model: Model, scenario: Scenario, subunits: int, seed: int) -> Floats:
    """The populations over time in a box of the simulated size.

    A finite box is played out with the pairs that were seen to merge, so it stalls on the others.
    The infinite box averages over pairs, and does not. It therefore takes over as far as the
    subunits go through merges that were never seen.
    """
    problem = scenario.problem
    assert isinstance(model.exact, BoxModel)
    finite = _replayed(model, problem, scenario.values, subunits, seed)
    infinite = propagate(model.exact, problem, scenario.values)
    events = model.exact.events(infinite.values, infinite.probabilities).sum(axis=0)
    # After Good and Turing, as many go through unseen merges as through those seen once.
    unseen = min(float(events @ model.exact.merged_once), 1.0)
    return (finite + unseen * (infinite.probabilities - finite)).clip(0, 1)
