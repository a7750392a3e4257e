"""The model that a config names or a run's data give, and its predictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, whole_steps
from distopt.campaign.goal import start_distribution
from distopt.campaign.lattice import Lattice
from distopt.config import build
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.control.objective import Path
from distopt.control.problem import Problem, propagate, step_forward
from distopt.errors import InputError
from distopt.interpolation.cache import GridCache
from distopt.interpolation.domain import Domain
from distopt.interpolation.estimators import Map
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.interpolant import interpolate
from distopt.markov.local import FOLDS, LocalModels, local_models
from distopt.markov.model import Model
from distopt.store.results import Yield
from distopt.store.run import RunStore

_NOTABLE_BLINDNESS = 0.02


@dataclass(frozen=True)
class Fit:
    """A model that is given, not estimated, so its yields have no sampling error.

    `notes` are warnings that go with every prediction.
    """

    config: Config
    model: Model
    domain: Domain
    notes: list[str]

    def predict(self, problem: Problem, protocols: Sequence[Floats]) -> list[Yield]:
        """The exact model's yields. Each of `protocols` is the values of a protocol or a policy."""
        model = self._remembering(self.model)
        paths = [propagate(model, problem, values) for values in protocols]
        predictions = []
        for path, spread in zip(paths, self._spreads(problem, protocols), strict=True):
            curve = path.yields.clip(0, 1).tolist()
            low, high = max(0.0, curve[-1] - spread), min(1.0, curve[-1] + spread)
            times = [float(f"{time:.12g}") for time in path.times]
            warnings = [*self.notes, *self._doubts(path)]
            predictions.append(Yield(curve[-1], low, high, None, times, curve, warnings))
        return predictions

    def with_settings(self, overrides: Mapping[str, Any]) -> Self:
        """The same model under a config with another goal or other optimizer settings."""
        return replace(self, config=read_config(self.config, overrides))

    def usual_values(self, problem: Problem, policy: Floats) -> Floats:
        """What a policy does in the likeliest state of each interval."""
        path = propagate(self._remembering(self.model), problem, policy)
        return policy[np.arange(len(policy)), path.probabilities[:-1].argmax(axis=1)]

    def edge_warnings(self, values: Floats) -> list[str]:
        """Says where the data, not the bounds, hold a protocol back."""
        return []

    def _remembering(self, model: Model) -> Model:
        return GridCache(model, self.domain, 0, self.config.resources.cache_mb * 1e6 / 4)

    def _spreads(self, problem: Problem, protocols: Sequence[Floats]) -> list[float]:
        return [0.0] * len(protocols)

    def _doubts(self, path: Path) -> list[str]:
        return []


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model that interpolates `local`. `refit(k)` makes it again without fold k of the data."""

    domain: FeasibilitySet
    local: LocalModels
    refit: Callable[[int], Model] = field(repr=False)

    def edge_warnings(self, values: Floats) -> list[str]:
        domain = self.domain
        warnings = [
            f"{name} is {value:g} at every node, so it is constant and was held there."
            for name, value, varies in zip(domain.names, domain.lower, domain.varying, strict=True)
            if not varies
        ]
        near = Lattice.of(self.config).near_edge(domain, values)
        if len(near):
            warnings.append(
                f"The protocol presses on the edge of the feasibility set in {len(near)} of "
                f"{len(values)} intervals, first at {domain.describe(near[0])}. Nodes beyond it "
                "may give a better one."
            )
        return warnings

    def blind_share(self, path: Path) -> float:
        """The probability of ever passing through a row that nearby nodes have no data for.

        The paper's fit takes such a row as zeros, so there each node counts by its weight. The
        default fit does without it, and is blind only if no node within a cell has the row.
        """
        settings, domain = self.config.model, self.domain
        sampled = self.local.pruned(settings.min_count, settings.min_self_count).visits() > 0
        informed, model = path.probabilities[0], self._remembering(self.model)
        for values in path.values:
            points = np.atleast_2d(values)
            if settings.estimator == "paper":
                known = (domain.weights(points) * sampled.T).sum(axis=1)
            else:
                gaps = cdist(domain.scaled(points), domain.scaled(domain.nodes))
                known = ((gaps <= domain.longest_edge + 1e-9) & sampled.T).any(axis=1)
            informed = step_forward(model, values, informed * known)
        return 1 - float(informed.sum())

    def _spreads(self, problem: Problem, protocols: Sequence[Floats]) -> list[float]:
        """Half-widths of 95% intervals, from a jackknife over whole trajectories."""
        yields = np.empty((FOLDS, len(protocols)))
        for fold in range(FOLDS):
            model = self._remembering(self.refit(fold))
            own = problem
            if self.config.goal.start is None and model.start:  # the start is estimated too
                own = replace(problem, start=start_distribution(self.config, model))
            yields[fold] = [propagate(model, own, values).yields[-1] for values in protocols]
        errors = np.sqrt((FOLDS - 1) * yields.var(axis=0))
        return (stats.t.ppf(0.975, FOLDS - 1) * errors).tolist()

    def _doubts(self, path: Path) -> list[str]:
        share = self.blind_share(path)
        if share < _NOTABLE_BLINDNESS:
            return []
        return [
            f"{share:.0%} of the probability passes through states that nearby nodes never "
            "sampled. The predicted interval does not allow for that."
        ]


def fit(config: Config, store: RunStore | None, map_blocks: Map = map) -> Fit:
    if config.model.name:
        return Fit(config, build.model(config), build.bounds(config), [])
    if store is None:
        raise InputError(
            "This config has no model until it has been sampled. Run `distopt run` on it and give "
            "the run's folder, or name a model in model.name."
        )
    return fit_samples(config, store, map_blocks)


def fit_samples(
    config: Config, store: RunStore, map_blocks: Map, counted: LocalModels | None = None
) -> SampledFit:
    """From the rounds that the store has completed. `counted` saves counting them again."""
    catalogue = store.catalogue()
    if catalogue is None:
        raise InputError(
            f"{store.path.parent} has no model yet: its first round is unfinished. "
            "Wait for it, or resume it with `distopt run`."
        )
    nodes = [node.parameters for node in store.nodes(catalogue.round)]
    points = np.array([[node[name] for name in config.controls] for node in nodes])
    lag_frames = whole_steps(config.model.lag, store.frame_time, "model.lag", "the frame time")
    domain, samples = Lattice.of(config).cover(points), store.samples(catalogue.round)
    short = sum(
        len(s.trajectories.frames) for s in samples if s.trajectories.frames.shape[1] <= lag_frames
    )

    def count(leave_out: int | None = None) -> LocalModels:
        state_of = catalogue.state_of.__getitem__
        return local_models(samples, points, store.frame_time, lag_frames, state_of, leave_out)

    def model_of(local: LocalModels) -> Model:
        return interpolate(local, domain, build.recipe(config), catalogue.predicates, map_blocks)

    local = counted or count()
    notes = [f"{short:,} trajectories are shorter than the lag, and were skipped."] * (short > 0)
    return SampledFit(config, model_of(local), domain, notes, local, lambda k: model_of(count(k)))
