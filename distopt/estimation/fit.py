"""A model over parameter space, and its predictions with their intervals."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, tidy_time
from distopt.control.ascent import Optimum
from distopt.control.constant import Steady, steady_yields
from distopt.control.equations import forward
from distopt.control.objective import Path, Term
from distopt.control.problem import Problem, local_map, propagate
from distopt.control.sensitivity import Adjoint, Sensitivity, adjoint, sensitivity
from distopt.data.results import Yield
from distopt.data.rounds import Counts, Loss
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.intervals import Bootstrap, Scenario, band, deviations, optimism
from distopt.estimation.lag_check import LagChecker
from distopt.estimation.posterior import Variances, yield_variances
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.fitting import interpolate
from distopt.interpolation.interpolant import Interpolant, Recipe
from distopt.interpolation.tables import EntryTable, tabulate
from distopt.markov.local import LocalModels
from distopt.markov.model import Model

_NOTABLE_BLINDNESS = 0.05
_NOTABLE_DISTANCE = 0.005  # in scaled units


@dataclass(frozen=True)
class FitSettings:
    """What predictions depend on, besides the model.

    Attributes:
        intervals: The length of the protocols that will be asked about, in lags.
        grid: The grid cache's spacing in scaled units, or None to choose it by the model's size.
        resamples: How many times the bootstrap fits the model again, following the `recipe`.
        estimated_start: Whether the start is the trajectories' own, and so has sampling error.
    """

    intervals: int
    grid: float | None
    cache_bytes: float
    recipe: Recipe
    resamples: int
    seed: int
    estimated_start: bool


@dataclass(frozen=True)
class Fit:
    """A model that is given, not estimated, so its yields have no sampling error.

    `notes` are warnings that go with every prediction.
    """

    model: Model
    domain: Domain
    settings: FitSettings
    notes: list[str]

    def predict(self, scenarios: Sequence[Scenario], run: CacheMap | None = None) -> list[Yield]:
        """The exact model's yields, with their intervals. `run` serves it, or this process does."""
        return self.appraise(scenarios, run)[0]

    def appraise(
        self, scenarios: Sequence[Scenario], run: CacheMap | None
    ) -> tuple[list[Yield], list[float]]:
        """The same, and by how much each is overrated for having been chosen with this model."""
        cases = [self._worst_case(each) for each in scenarios]
        further = [case for case in cases if case]
        found, optimisms = self._appraise([*scenarios, *further], run)
        worst = iter(found[len(scenarios) :])
        for number, (scenario, case) in enumerate(zip(scenarios, cases, strict=True)):
            own, warnings = found[number], self._beyond_the_data(scenario)
            if case:
                assert case.problem.apparatus
                error = self.domain.named(
                    np.zeros(case.values.shape[1]) + case.problem.apparatus.error
                )
                own = replace(own, worst=replace(least := next(worst), offsets=error))
                warnings += [doubt for doubt in least.warnings if doubt not in own.warnings]
            found[number] = replace(own, warnings=[*own.warnings, *warnings])
        return found[: len(scenarios)], optimisms[: len(scenarios)]

    def curve_errors(self, scenario: Scenario, run: CacheMap) -> Floats:
        """Rows whose outer products sum to the covariance of a scenario's yields over time."""
        (path,) = run(_exact_path, [scenario])
        if not (bootstrap := self._bootstrap()):
            return np.zeros((0, len(path.times)))
        (resamples,) = bootstrap.answers([scenario], [path], run)
        return deviations(path.yields, resamples, self._known(path))

    def served_here(self, problem: Problem) -> CacheMap:
        """The model as the optimizer evaluates it for a problem, in this process."""
        approximation = self.accuracy.for_search(self.model, problem)
        return local_map(GridCache(self.model, approximation, self.settings.cache_bytes))

    def warnings(self, path: Path) -> list[str]:
        """All that makes a prediction along this path unsafe."""
        return [*self.notes, *self._doubts(path)]

    def _worst_case(self, scenario: Scenario) -> Scenario | None:
        if len(cases := scenario.problem.cases) == 1:
            return None
        yields = [
            propagate(self.approximate_model, case, scenario.values).yields[-1] for case in cases
        ]
        return replace(scenario, problem=cases[int(np.argmin(yields))])

    def _beyond_the_data(self, scenario: Scenario) -> list[str]:
        apparatus = scenario.problem.apparatus
        for case in apparatus.cases if apparatus else ():
            actual = case.actual(scenario.values, self.model.lag)
            far = np.linalg.norm(self.domain.offsets(actual, self.domain.project(actual)), axis=1)
            if far.max() > _NOTABLE_DISTANCE:
                return [
                    "The apparatus may take the protocol out of the feasibility set, to "
                    f"{self.domain.describe(actual[far.argmax()])}. The model takes the nearest "
                    "point inside, so it may overrate the worst yield. Sample there."
                ]
        return []

    def _appraise(
        self, scenarios: Sequence[Scenario], run: CacheMap | None
    ) -> tuple[list[Yield], list[float]]:
        run = run or self.served_here(scenarios[0].problem)
        predictions = []
        with ThreadPoolExecutor(1) as helper:  # this process is idle while the pool works
            bootstrap = helper.submit(self._bootstrap)
            paths = run(_exact_path, scenarios)
            doubts = helper.submit(lambda: [(self._known(p), self.warnings(p)) for p in paths])
            refits = bootstrap.result()
            resamples = refits.answers(scenarios, paths, run) if refits else [[] for _ in paths]
        for path, answers, (known, warnings) in zip(paths, resamples, doubts.result(), strict=True):
            ends = band(path.yields, answers, known).tolist()
            curve, times = path.yields.clip(0, 1).tolist(), [*map(tidy_time, path.times)]
            low, high = ends[-1]
            predictions.append(Yield(curve[-1], low, high, None, times, curve, warnings, ends))
        optimisms = [*map(optimism, resamples)]
        return predictions, optimisms

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.model, self.domain, self.settings.intervals, self.settings.grid)

    @cached_property
    def approximate_model(self) -> Model:
        """For what is not reported as a yield. A large model is taken from its grid."""
        return self.accuracy.approximate_model(self.model, self.settings.cache_bytes / 4)

    @property
    def coverage(self) -> Term | None:
        """What keeps a protocol where the model holds, besides the domain."""
        return None

    def final_yields(self, problem: Problem, optima: Sequence[Optimum]) -> list[float]:
        """What direct simulation should give for some optima."""
        return [optimum.final_yield for optimum in optima]

    @staticmethod
    def steady(model: Model, point: Floats, problem: Problem) -> Steady:
        """The yields of a constant protocol, on this fit's model wherever that is served."""
        return steady_yields(model, point, problem)

    def _bootstrap(self) -> Bootstrap | None:
        return None

    def _known(self, path: Path) -> Variances:
        """The variances of the final yield that need no refits."""
        return Variances(0, 0)

    def _doubts(self, path: Path) -> list[str]:
        return []


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model that interpolates the `local` models of a `dataset`."""

    model: Interpolant
    domain: FeasibilitySet
    dataset: Dataset = field(repr=False)
    local: LocalModels = field(repr=False)

    @cached_property
    def _kept(self) -> LocalModels:
        return self.settings.recipe.kept(self.local)

    @cached_property
    def at_nodes(self) -> LocalModels:
        """The counts that each listed node stands for: those that are nearest to it."""
        return self.local.at_listed(self.domain.nearest(self.local.nodes))

    @cached_property
    def lag_checker(self) -> LagChecker:
        return LagChecker(self.dataset, self.local, self.settings.estimated_start, self._refit)

    def forecast(self, problem: Problem, values: Floats) -> float:
        """The yield of a run, which may go beyond the feasibility set."""
        return float(forward(self.model.anywhere, problem.start, values)[-1] @ problem.target)

    def including(self, samples: Sequence[Sample]) -> "SampledFit":
        """Fitted again with more trajectories, whose states must be among the model's."""
        old, states = self.dataset, {state: state for state in self.dataset.states}
        dataset = Dataset.of(
            [*old.samples, *samples], old.nodes, old.frame_time, states, old.lattice
        )
        local = dataset.count(self.local.lag_frames)
        model = interpolate(local, self.domain, self.settings.recipe, self.model.targets)
        return replace(self, model=model, dataset=dataset, local=local)

    def sensitivity(self, path: Path) -> Sensitivity:
        return sensitivity(self.approximate_model, self.domain, self.at_nodes, path)

    def variances(self, found: Adjoint) -> Variances:
        """Those of a protocol's final yield, as far as they can be had without refits."""
        if isinstance(self.model.entries, CountsFit):
            points, nearby = (
                self.domain.whole.scaled(self.accuracy.held(found.path.values)),
                self.visits_near(found.path.values),
            )
            return yield_variances(self.model.entries, self._table, points, found, nearby)
        at_nodes = self.sensitivity(found.path)
        # Weighting n trajectories at random shows only (n − 1)/(n + 1) of a node's variance.
        unseen = 2 / (np.maximum(self.dataset.trajectories(), 1) + 1)
        noise = unseen @ at_nodes.variances(self.at_nodes.visits.T.toarray())
        return Variances(0, at_nodes.interpolation_error**2 + at_nodes.misfit**2 + float(noise))

    def visits_near(self, points: Floats) -> Floats:
        """The visits at the nodes within a cell of each point, with shape (points, states)."""
        domain, kept = self.domain, self._kept
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        near = (
            cdist(domain.scaled(kept.nodes), domain.scaled(distinct)) <= domain.longest_edge + 1e-9
        )
        return (kept.visits @ near.astype(float)).T[which, : len(kept.states)]

    def blind_share(self, path: Path) -> float:
        """The probability of ever passing through a row that nearby nodes have no data for.

        The paper's fit takes such a row as zeros, so there each node counts by its weight. The
        default fit does without it, and is blind only if no node within a cell has the row.
        """
        points, which = np.unique(
            path.values.reshape(-1, len(self.domain.names)), axis=0, return_inverse=True
        )
        if self.settings.recipe.estimator == "paper":
            by_point = self.domain.weights(points) @ (self._kept.visits.T.toarray() > 0)
        else:
            by_point = self.visits_near(points) > 0
        states = np.arange(len(path.states))
        known = by_point[which.reshape(len(path.values), -1), states]
        start = path.probabilities[0]
        return 1 - float(
            forward(self.approximate_model, start, path.values, known.__getitem__)[-1].sum()
        )

    def _refit(self, local: LocalModels) -> Model:
        if local is self.local and self.settings.recipe == Recipe():
            return self.model.anywhere
        return interpolate(local, self.domain, Recipe(), {}).anywhere

    @cached_property
    def _table(self) -> EntryTable:
        return tabulate(self._kept, self.domain.whole)

    def _bootstrap(self) -> Bootstrap:
        settings, recipe = self.settings, self.settings.recipe
        return Bootstrap(
            counts=self.dataset.count_by_group(self.local.lag_frames),
            common=self.local.common(recipe.min_count, recipe.min_self_count),
            visits=self._kept.visits.sum(axis=1),
            domain=self.domain,
            recipe=recipe,
            estimated_start=settings.estimated_start,
            accuracy=self.accuracy,
            resamples=settings.resamples,
            seed=settings.seed,
        )

    def _known(self, path: Path) -> Variances:
        if path.values.ndim == 3:  # a policy's rows each have their own values
            return Variances(0, 0)
        return self.variances(adjoint(self.approximate_model, path))

    def _doubts(self, path: Path) -> list[str]:
        doubts = self.lag_checker.warnings(path.probabilities[0] > 0, path.target, len(path.values))
        if (share := self.blind_share(path)) >= _NOTABLE_BLINDNESS:
            doubts.append(
                f"{share:.0%} of the probability passes through states that nearby nodes never "
                "sampled. The predicted interval does not allow for that."
            )
        return doubts


def _exact_path(served: GridCache, scenario: Scenario) -> Path:
    return propagate(served.exact, scenario.problem, scenario.values)


def held_warnings(domain: Domain) -> list[str]:
    return [
        f"{name} is {low:g} at every node, so it is constant and was held there."
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
        if low == high
    ]


def data_gaps(
    dataset: Dataset, local: LocalModels, counted: Counts, domain: Domain, lost: Sequence[Loss]
) -> list[str]:
    """Warnings of what is missing from the `local` models, of all that has been `counted`."""
    notes = list(counted.filled_in)
    if short := dataset.too_short(local.lag_frames):
        notes.append(f"{short:,} trajectories are shorter than the lag, and were skipped.")
    if lost:
        notes.append(
            f"{sum(loss.trajectories for loss in lost):,} sampled trajectories were lost, so the "
            f"model may lack whatever made them fail. {lost[0]}"
        )
    if local.windows.sum() < (1 - _NOTABLE_BLINDNESS) * (total := counted.local.windows.sum()):
        notes.append(
            f"The paper's estimator leaves out the {1 - local.windows.sum() / total:.0%} of the "
            "windows that come from runs along protocols."
        )
    # Runs along protocols pass by a node, and need not count at it.
    along = len(local.nodes) > local.listed
    expected = dataset.trajectories() > 0 if along else np.ones(local.listed, bool)
    visited = set(map(tuple, local.nodes[local.visits.sum(axis=0) > 0].tolist()))
    if empty := [node for node in dataset.nodes[expected] if tuple(node) not in visited]:
        notes.append(
            f"{len(empty)} nodes have no data, first {domain.describe(empty[0])}. Around them the "
            "model only guesses."
        )
    return notes
