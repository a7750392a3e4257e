"""A model that was estimated from trajectories, with the errors and doubts that follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Optimum
from distopt.control.equations import forward
from distopt.control.ignorance import Ignorance
from distopt.control.objective import Path
from distopt.control.problem import Problem, propagate
from distopt.control.sensitivity import Adjoint, Sensitivity, adjoint, sensitivity
from distopt.data.yields import Yield
from distopt.estimation.calibration import Calibration
from distopt.estimation.dataset import Dataset
from distopt.estimation.estimators import CountsEstimator, Estimator
from distopt.estimation.fit import Fit
from distopt.estimation.intervals import Bootstrap
from distopt.estimation.lag_check import LagChecker
from distopt.estimation.posterior import Variances
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.interpolant import Interpolant
from distopt.interpolation.tables import EntryTable, Map, tabulate
from distopt.markov.labels import Predicate, whole_of
from distopt.markov.local import LocalModels
from distopt.markov.model import Model


@dataclass(frozen=True)
class SampledFit(Fit):
    """A model estimated from a `dataset` of trajectories, which predicts yields with intervals.

    It interpolates the `local` models, which are the transition counts at the nodes.
    """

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
        """Fits one model over the feasibility set to the nodes' transition counts, `local`.

        A subclass may build another kind of model.
        """
        return estimator.interpolate(local, domain, targets, map_blocks)

    @cached_property
    def pruned(self) -> LocalModels:
        return self.settings.estimator.pruned(self.local)

    @cached_property
    def at_nodes(self) -> LocalModels:
        """The transition counts, with those at lattice points moved to the nearest listed node."""
        return self.local.at_listed(self.domain.nearest(self.local.nodes))

    @cached_property
    def lag_checker(self) -> LagChecker:
        return LagChecker(self.dataset, self.local, self.settings.estimated_start, self._refit)

    def forecast(self, problem: Problem, values: Floats) -> float:
        """The yield expected of a run under these values, even outside the feasibility set."""
        return float(
            propagate(self.model.anywhere, replace(problem, apparatus=None), values).yields[-1]
        )

    def sensitivity(self, path: Path) -> Sensitivity:
        return sensitivity(self.approximate_model, self.domain, self.at_nodes, path)

    def variances(self, adjoint: Adjoint) -> Variances:
        """The variances of a protocol's final yield, as far as they can be had without refits."""
        return self.settings.estimator.variances(self, adjoint)

    @cached_property
    def seen(self) -> Ignorance:
        """How often the data visited each state, by location in parameter space."""
        return Ignorance.of(self.pruned, self.domain)

    @property
    def ignorance(self) -> Ignorance | None:
        return self.seen if self.settings.estimator.is_cautious else None

    def final_yields(self, problem: Problem, optima: Sequence[Optimum]) -> list[float]:
        yields = []
        for optimum in optima:
            path = propagate(self.model, problem, optimum.values)
            plain = Yield.of(path.times, path.yields, np.column_stack([path.yields] * 2), [])
            yields.append(self._corrected(plain, path).value)
        return yields

    def visits_near(self, points: Floats) -> Floats:
        """The independent visits of each state near each point, with shape (points, states)."""
        return self.seen.visits_near(points)

    def _unfounded(self, path: Path) -> Floats:
        kept = self.settings.estimator.sampled_share(self, path.values)
        model, start = self.approximate_model, path.probabilities[0]
        whole, founded = (forward(model, start, path.values, each) for each in (None, kept))
        return ((whole - founded) @ path.worth.clip(0)).clip(0)

    def _refit(self, local: LocalModels) -> Model:
        """Interpolates local models for the lag check, by the default estimator without pruning."""
        estimator = CountsEstimator()
        if local is self.local and self.settings.estimator == estimator:
            return self.model.anywhere
        return self.interpolate(estimator, local, self.domain, {}).anywhere

    @cached_property
    def table(self) -> EntryTable:
        return tabulate(self.pruned, self.domain.whole)

    def bootstrap(self) -> Bootstrap:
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

    def _corrected(self, predicted: Yield, path: Path) -> Yield:
        if all(whole_of(state) == state for state in self.dataset.states):
            return predicted
        for part in path.terms_of_the_yield:
            if (key := (len(path.values), part.states.tobytes())) not in self._calibrations:
                data = self.dataset, self.local.lag_frames, len(path.values), part.states
                self._calibrations[key] = Calibration.of(self.model.anywhere, *data)
            if calibration := self._calibrations[key]:
                predicted = calibration.applied(predicted, path, part)
        return predicted

    @cached_property
    def _calibrations(self) -> dict[tuple[int, bytes], Calibration | None]:
        return {}

    def _known(self, path: Path) -> Variances:
        return self.variances(adjoint(self.approximate_model, path))

    def _doubts(self, path: Path) -> list[str]:
        return self.lag_checker.warnings(path.probabilities[0] > 0, path.target, len(path.values))
