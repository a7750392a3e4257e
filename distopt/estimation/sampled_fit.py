"""A model that was estimated from trajectories, with the errors and doubts that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats
from distopt.control.equations import forward
from distopt.control.objective import Path
from distopt.control.problem import Problem
from distopt.control.sensitivity import Adjoint, Sensitivity, adjoint, sensitivity
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.estimators import CountsEstimator, Estimator
from distopt.estimation.fit import Fit
from distopt.estimation.intervals import Bootstrap
from distopt.estimation.lag_check import LagChecker
from distopt.estimation.posterior import Variances
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.interpolant import Interpolant
from distopt.interpolation.tables import EntryTable, Map, tabulate
from distopt.markov.labels import Predicate
from distopt.markov.local import LocalModels
from distopt.markov.model import Model

_NOTABLE_BLINDNESS = 0.05


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model that interpolates the `local` models of a `dataset`."""

    model: Interpolant
    domain: FeasibilitySet
    dataset: Dataset = field(repr=False)
    local: LocalModels = field(repr=False)

    @staticmethod
    def interpolate(
        estimator: Estimator,
        local: Any,
        domain: FeasibilitySet,
        targets: Mapping[str, Predicate],
        map_blocks: Map = map,
    ) -> Interpolant:
        """The model that a fit of this class has for some local models."""
        return estimator.interpolate(local, domain, targets, map_blocks)

    @cached_property
    def pruned(self) -> LocalModels:
        return self.settings.estimator.pruned(self.local)

    @cached_property
    def at_nodes(self) -> LocalModels:
        """The counts that each listed node stands for: those that are nearest to it."""
        return self.local.at_listed(self.domain.nearest(self.local.nodes))

    @cached_property
    def lag_checker(self) -> LagChecker:
        return LagChecker(self.dataset, self.local, self.settings.estimated_start, self._refit)

    def forecast(self, problem: Problem, values: Floats) -> float:
        """The yield expected of a run under these values, even outside the feasibility set."""
        return float(forward(self.model.anywhere, problem.start, values)[-1] @ problem.target)

    def including(self, samples: Sequence[Sample]) -> "SampledFit":
        """A new fit that also has these trajectories, whose states must be among the model's."""
        old = self.dataset
        states = {state: state for state in self.dataset.states}
        dataset = Dataset.of(
            [*old.samples, *samples], old.nodes, old.frame_time, states, old.lattice
        )
        local = dataset.count(self.local.lag_frames)
        model = self.interpolate(self.settings.estimator, local, self.domain, self.model.targets)
        return replace(self, model=model, dataset=dataset, local=local)

    def sensitivity(self, path: Path) -> Sensitivity:
        return sensitivity(self.approximate_model, self.domain, self.at_nodes, path)

    def variances(self, adjoint: Adjoint) -> Variances:
        """The variances of a protocol's final yield, as far as they can be had without refits."""
        return self.settings.estimator.variances(self, adjoint)

    def visits_near(self, points: Floats) -> Floats:
        """The visits at the nodes within a cell of each point, with shape (points, states)."""
        domain = self.domain
        kept = self.pruned
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        near = (
            cdist(domain.scaled(kept.nodes), domain.scaled(distinct)) <= domain.longest_edge + 1e-9
        )
        return (kept.visits @ near.astype(float)).T[which, : len(kept.states)]

    def blind_share(self, path: Path) -> float:
        """The probability of ever passing through a row that nearby nodes have no data for."""
        points, which = np.unique(
            path.values.reshape(-1, len(self.domain.names)), axis=0, return_inverse=True
        )
        by_point = self.settings.estimator.sampled_share(self, points)
        states = np.arange(len(path.states))
        known = by_point[which.reshape(len(path.values), -1), states]
        start = path.probabilities[0]
        return 1 - float(
            forward(self.approximate_model, start, path.values, known.__getitem__)[-1].sum()
        )

    def _refit(self, local: LocalModels) -> Model:
        """The lag check's model of some local models, which is never pruned."""
        estimator = CountsEstimator()
        if local is self.local and self.settings.estimator == estimator:
            return self.model.anywhere
        return self.interpolate(estimator, local, self.domain, {}).anywhere

    @cached_property
    def table(self) -> EntryTable:
        return tabulate(self.pruned, self.domain.whole)

    def _bootstrap(self) -> Bootstrap:
        settings = self.settings
        estimator = settings.estimator
        return Bootstrap(
            counts=self.dataset.count_by_group(self.local.lag_frames),
            common=self.local.common(estimator.min_count, estimator.min_self_count),
            visits=self.pruned.visits.sum(axis=1),
            estimator=estimator,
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
