"""The model that a config names or a run's data give, and its predictions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, tidy_time
from distopt.campaign.effort import Effort
from distopt.campaign.lattice import Lattice
from distopt.campaign.uncertainty import Bootstrap, Question, band
from distopt.config import build
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.control.objective import Path
from distopt.control.problem import local_map, propagate, step_forward
from distopt.control.sensitivity import Sensitivity, sensitivity
from distopt.errors import InputError
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.estimators import Map
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.interpolant import interpolate
from distopt.markov.labels import Label
from distopt.markov.local import Dataset, LocalModels
from distopt.markov.model import Model
from distopt.store.results import Yield
from distopt.store.run import Catalogue, Counted, RunStore

_NOTABLE_BLINDNESS = 0.05


@dataclass(frozen=True)
class Fit:
    """A model that is given, not estimated, so its yields have no sampling error.

    `notes` are warnings that go with every prediction.
    """

    config: Config
    model: Model
    domain: Domain
    notes: list[str]

    def predict(self, questions: Sequence[Question], run: CacheMap | None = None) -> list[Yield]:
        """The exact model's yields, with their intervals. `run` serves it, or this process does."""
        run = run or local_map(self.effort.grid(self.model, self._cache_bytes))
        paths = run(_exact_path, questions)
        predictions = []
        for path, ends in zip(paths, self._bands(questions, paths, run), strict=True):
            curve, limits = path.yields.clip(0, 1).tolist(), ends.clip(0, 1).tolist()
            times = [tidy_time(time) for time in path.times]
            warnings, (low, high) = [*self.notes, *self._doubts(path)], limits[-1]
            predictions.append(Yield(curve[-1], low, high, None, times, curve, warnings, limits))
        return predictions

    def with_settings(self, overrides: Mapping[str, Any]) -> Self:
        """The same model under a config with another goal or other optimizer settings."""
        return replace(self, config=read_config(self.config, overrides))

    def edge_warnings(self, values: Floats) -> list[str]:
        """Says where the data, not the bounds, hold a protocol back."""
        return []

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.config, self.model, self.domain)

    @cached_property
    def sketch(self) -> Model:
        """For what is not reported as a yield. A large model is taken from its grid."""
        return self.effort.sketch(self.model, self._cache_bytes / 4)

    @property
    def _cache_bytes(self) -> float:
        return self.config.resources.cache_mb * 1e6

    def _bands(
        self, questions: Sequence[Question], paths: Sequence[Path], run: CacheMap
    ) -> list[Floats]:
        return [np.column_stack([path.yields] * 2) for path in paths]

    def _doubts(self, path: Path) -> list[str]:
        return []


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model that interpolates the `local` models of a `dataset`. `state_of` maps its labels."""

    domain: FeasibilitySet
    dataset: Dataset = field(repr=False)
    local: LocalModels = field(repr=False)
    state_of: dict[Label, Label] = field(repr=False)

    def edge_warnings(self, values: Floats) -> list[str]:
        near = Lattice.of(self.config).near_edge(self.domain, values)
        if not len(near):
            return []
        return [
            f"The protocol presses on the edge of the feasibility set in {len(near)} of "
            f"{len(values)} intervals, first at {self.domain.describe(near[0])}. Nodes beyond it "
            "may give a better one."
        ]

    @cached_property
    def _kept(self) -> LocalModels:
        return self.local.pruned(self.config.model.min_count, self.config.model.min_self_count)

    def sensitivity(self, path: Path) -> Sensitivity:
        return sensitivity(self.sketch, self.domain, self.local, path)

    def blind_share(self, path: Path) -> float:
        """The probability of ever passing through a row that nearby nodes have no data for.

        The paper's fit takes such a row as zeros, so there each node counts by its weight. The
        default fit does without it, and is blind only if no node within a cell has the row.
        """
        settings, domain = self.config.model, self.domain
        sampled = self._kept.visits() > 0
        informed, model = path.probabilities[0], self.sketch
        for values in path.values:
            points = np.atleast_2d(values)
            if settings.estimator == "paper":
                known = (domain.weights(points) * sampled.T).sum(axis=1)
            else:
                gaps = cdist(domain.scaled(points), domain.scaled(domain.nodes))
                known = ((gaps <= domain.longest_edge + 1e-9) & sampled.T).any(axis=1)
            informed = step_forward(model, values, informed * known)
        return 1 - float(informed.sum())

    def _bands(
        self, questions: Sequence[Question], paths: Sequence[Path], run: CacheMap
    ) -> list[Floats]:
        config = self.config
        bootstrap = Bootstrap(
            dataset=self.dataset,
            kept=self._kept,
            domain=self.domain,
            recipe=build.recipe(config),
            estimated_start=config.goal.start is None,
            effort=self.effort,
            seed=config.seed,
        )
        resample = partial(bootstrap.resample, questions)
        resamples = zip(*run(resample, range(config.model.resamples)), strict=True)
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
        share = self.blind_share(path)
        if share < _NOTABLE_BLINDNESS:
            return []
        return [
            f"{share:.0%} of the probability passes through states that nearby nodes never "
            "sampled. The predicted interval does not allow for that."
        ]


def _exact_path(served: GridCache, question: Question) -> Path:
    """A policy comes back to the same few values, so those are kept."""
    room = served.vacate() if question.values.ndim == 3 else 0
    exact = GridCache(served.exact, question.problem.domain, 0, room)
    return propagate(exact, question.problem, question.values)


def fit(config: Config, store: RunStore | None) -> Fit:
    if config.model.name:
        return Fit(config, build.model(config), build.bounds(config), [])
    if store is None:
        raise InputError(
            "This config has no model until it has been sampled. Run `distopt run` on it and give "
            "the run's folder, or name a model in model.name."
        )
    return fit_samples(config, store)


def fit_samples(
    config: Config, store: RunStore, map_blocks: Map = map, counted: Counted | None = None
) -> SampledFit:
    """From the rounds that the store has completed. `counted` saves counting them again."""
    catalogue = latest_catalogue(store)
    state_of = counted.state_of if counted else store.state_of(config, catalogue)
    dataset = store.dataset(config, catalogue.round, state_of)
    local = counted.local if counted else dataset.count(store.lag_frames(config))
    domain = Lattice.of(config).cover(dataset.nodes)
    targets = catalogue.named_sets(state_of, config.goal.selectors)
    model = interpolate(local, domain, build.recipe(config), targets, map_blocks)
    notes = data_gaps(store, dataset, local, domain)
    return SampledFit(config, model, domain, notes, dataset, local, state_of)


def latest_catalogue(store: RunStore) -> Catalogue:
    if not (catalogue := store.catalogue()):
        raise InputError(
            f"{store.path.parent} has no model yet: its first round is unfinished. "
            "Wait for it, or resume it with `distopt run`."
        )
    return catalogue


def held_warnings(domain: Domain) -> list[str]:
    return [
        f"{name} is {low:g} at every node, so it is constant and was held there."
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
        if low == high
    ]


def data_gaps(store: RunStore, dataset: Dataset, local: LocalModels, domain: Domain) -> list[str]:
    """What is missing from the data."""
    notes = []
    if short := dataset.too_short(local.lag_frames):
        notes.append(f"{short:,} trajectories are shorter than the lag, and were skipped.")
    lost = [loss for loss in store.losses().values() if loss.batch.startswith("batches/")]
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
