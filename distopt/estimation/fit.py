"""A model over parameter space, and its predictions with their intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, tidy_time
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.control.problem import local_map, propagate
from distopt.control.sensitivity import Sensitivity, sensitivity
from distopt.data.results import Yield
from distopt.data.rounds import Counts, Loss
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.lag_check import LagChecker
from distopt.estimation.uncertainty import Bootstrap, Scenario, band
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.interpolant import Recipe
from distopt.markov.local import Dataset, LocalModels
from distopt.markov.model import Model

_NOTABLE_BLINDNESS = 0.05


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
        run = run or local_map(self.accuracy.grid(self.model, self.settings.cache_bytes))
        paths = run(_exact_path, scenarios)
        predictions = []
        for path, ends in zip(paths, self._bands(scenarios, paths, run), strict=True):
            curve, limits = path.yields.clip(0, 1).tolist(), ends.clip(0, 1).tolist()
            times = [tidy_time(time) for time in path.times]
            warnings, (low, high) = [*self.notes, *self._doubts(path)], limits[-1]
            predictions.append(Yield(curve[-1], low, high, None, times, curve, warnings, limits))
        return predictions

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.model, self.domain, self.settings.intervals, self.settings.grid)

    @cached_property
    def sketch(self) -> Model:
        """For what is not reported as a yield. A large model is taken from its grid."""
        return self.accuracy.sketch(self.model, self.settings.cache_bytes / 4)

    def _bands(
        self, scenarios: Sequence[Scenario], paths: Sequence[Path], run: CacheMap
    ) -> list[Floats]:
        return [np.column_stack([path.yields] * 2) for path in paths]

    def _doubts(self, path: Path) -> list[str]:
        return []


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model that interpolates the `local` models of a `dataset`."""

    domain: FeasibilitySet
    dataset: Dataset = field(repr=False)
    local: LocalModels = field(repr=False)

    @cached_property
    def _kept(self) -> LocalModels:
        recipe = self.settings.recipe
        return self.local.pruned(recipe.min_count, recipe.min_self_count)

    @cached_property
    def lag_checker(self) -> LagChecker:
        return LagChecker(self.dataset, self.local, self.settings.estimated_start)

    def sensitivity(self, path: Path) -> Sensitivity:
        return sensitivity(self.sketch, self.domain, self.local, path)

    def blind_share(self, path: Path) -> float:
        """The probability of ever passing through a row that nearby nodes have no data for.

        The paper's fit takes such a row as zeros, so there each node counts by its weight. The
        default fit does without it, and is blind only if no node within a cell has the row.
        """
        domain, sampled = self.domain, self._kept.visits() > 0

        def known(n: int) -> Floats:
            points = np.atleast_2d(path.values[n])
            if self.settings.recipe.estimator == "paper":
                return (domain.weights(points) * sampled.T).sum(axis=1)
            gaps = cdist(domain.scaled(points), domain.scaled(domain.nodes))
            return ((gaps <= domain.longest_edge + 1e-9) & sampled.T).any(axis=1)

        return 1 - float(forward(self.sketch, path.probabilities[0], path.values, known)[-1].sum())

    def _bands(
        self, scenarios: Sequence[Scenario], paths: Sequence[Path], run: CacheMap
    ) -> list[Floats]:
        settings = self.settings
        bootstrap = Bootstrap(
            dataset=self.dataset,
            kept=self._kept,
            domain=self.domain,
            recipe=settings.recipe,
            estimated_start=settings.estimated_start,
            accuracy=self.accuracy,
            resamples=settings.resamples,
            seed=settings.seed,
        )
        resample = partial(bootstrap.resample, scenarios)
        resamples = zip(*run(resample, range(settings.resamples)), strict=True)
        # Weighting n trajectories at random shows only (n − 1)/(n + 1) of a node's variance.
        unseen = 2 / (np.maximum(self.dataset.trajectories(), 1) + 1)
        bands = []
        for path, answers in zip(paths, resamples, strict=True):
            systematic = 0.0
            if path.values.ndim == 2:  # a policy's rows each have their own values
                found = self.sensitivity(path)
                noise = math.sqrt(unseen @ found.variances(self.local.visits()))
                systematic = math.hypot(found.interpolation_error, found.misfit, noise)
            bands.append(band(path.yields, answers, systematic))
        return bands

    def _doubts(self, path: Path) -> list[str]:
        doubts = self.lag_checker.warnings(path.probabilities[0] > 0, path.target, len(path.values))
        if (share := self.blind_share(path)) >= _NOTABLE_BLINDNESS:
            doubts.append(
                f"{share:.0%} of the probability passes through states that nearby nodes never "
                "sampled. The predicted interval does not allow for that."
            )
        return doubts


def _exact_path(served: GridCache, scenario: Scenario) -> Path:
    """A policy comes back to the same few values, so those are kept."""
    room = served.release() if scenario.values.ndim == 3 else 0
    exact = GridCache(served.exact, scenario.problem.domain, 0, room)
    return propagate(exact, scenario.problem, scenario.values)


def held_warnings(domain: Domain) -> list[str]:
    return [
        f"{name} is {low:g} at every node, so it is constant and was held there."
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
        if low == high
    ]


def data_gaps(dataset: Dataset, counted: Counts, domain: Domain, lost: Sequence[Loss]) -> list[str]:
    """Warnings of what is missing from the data."""
    local, notes = counted.local, list(counted.filled_in)
    if short := dataset.too_short(local.lag_frames):
        notes.append(f"{short:,} trajectories are shorter than the lag, and were skipped.")
    if lost:
        notes.append(
            f"{sum(loss.trajectories for loss in lost):,} sampled trajectories were lost, so the "
            f"model may lack whatever made them fail. {lost[0]}"
        )
    empty = [node for node, counts in zip(local.nodes, local.counts, strict=True) if not counts.nnz]
    if empty:
        notes.append(
            f"{len(empty)} nodes have no data, first {domain.describe(empty[0])}. Around them the "
            "model only guesses."
        )
    return notes
