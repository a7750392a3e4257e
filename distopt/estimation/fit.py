"""A model over parameter space, and its predictions with their intervals."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats
from distopt.control.ascent import Optimum
from distopt.control.constant import Steady, steady_yields
from distopt.control.ignorance import Ignorance
from distopt.control.objective import Path, Term
from distopt.control.problem import Problem, local_map, propagate
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.estimation.accuracy import Accuracy
from distopt.estimation.estimators import Estimator
from distopt.estimation.intervals import Bootstrap, Scenario, band, deviations, optimism
from distopt.estimation.posterior import Variances
from distopt.interpolation.cache import CacheMap, GridCache
from distopt.interpolation.domain import Domain
from distopt.markov.clusters import Clusters
from distopt.markov.labels import Label
from distopt.markov.model import Model
from distopt.markov.trajectories import Observed, Trajectories, mixed_labels

_NOTABLE_UNFOUNDED = 0.1  # of the yield
_NOTABLE_DISTANCE = 0.005  # in scaled units


@dataclass(frozen=True)
class FitSettings:
    """What predictions depend on, besides the model.

    Attributes:
        intervals: The length of the protocols that will be asked about, in lags.
        grid: The grid cache's spacing in scaled units, or None to choose it by the model's size.
        resamples: How many times the bootstrap fits the model again, with the `estimator`.
        estimated_start: Whether the start is the trajectories' own, and so has sampling error.
    """

    intervals: int
    grid: float | None
    cache_bytes: float
    estimator: Estimator
    resamples: int
    seed: int
    estimated_start: bool


class StartSource(NamedTuple):
    """One entry of the setting `goal.start`, with its `weight` in the starting distribution.

    `amounts` has a column for each state. If the entry is a configuration that the system `loads`,
    there is a row for each replica, with what it holds of each state. Otherwise one row marks the
    states that the entry names.
    """

    weight: float
    amounts: Floats
    loads: bool


@dataclass(frozen=True)
class Fit:
    """A model with its domain and settings, which predicts yields.

    This base class is for a model that is given, not estimated, so its yields have no sampling
    error. `notes` are warnings that go with every prediction.
    """

    model: Model
    domain: Domain
    settings: FitSettings
    notes: list[str]

    def predict(self, scenarios: Sequence[Scenario], run: CacheMap | None = None) -> list[Yield]:
        """The exact model's yield for each scenario (a problem and a protocol), with its interval.

        `run` maps a function over copies of the model, such as those of actors. By default, this
        process does the work.
        """
        return self.appraise(scenarios, run)[0]

    def appraise(
        self, scenarios: Sequence[Scenario], run: CacheMap | None
    ) -> tuple[list[Yield], list[float]]:
        """Like `predict`, but it also returns the optimism of each scenario's predicted yield."""
        cases = [self._worst_case(each) for each in scenarios]
        further = [case for case in cases if case]
        found, optimisms = self._appraise([*scenarios, *further], run)
        worst = iter(found[len(scenarios) :])
        for number, (scenario, case) in enumerate(zip(scenarios, cases, strict=True)):
            own = found[number]
            warnings = self._beyond_the_data(scenario)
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
        """A factor E of the covariance `Eᵀ E` of a scenario's predicted yields at all times.

        It has a column for each time, and no rows if the model has no sampling error.
        """
        (path,) = run(_exact_path, [scenario])
        if not (bootstrap := self.bootstrap()):
            return np.zeros((0, len(path.times)))
        (resamples,) = bootstrap.answers([scenario], [path], run)
        return deviations(path.yields, resamples, self._known(path))

    def served_here(self, problem: Problem) -> CacheMap:
        """A `map` that applies functions to the model in this process, and not in Ray actors.

        They get the model cached and approximated as the optimizer evaluates it for the `problem`.
        """
        approximation = self.accuracy.for_search(self.model, problem)
        return local_map(GridCache(self.model, approximation, self.settings.cache_bytes))

    def warnings(self, path: Path) -> list[str]:
        """The warnings that go with a prediction, whose protocol and populations are in `path`."""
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
                    "The apparatus may take the protocol out of the feasibility set, where "
                    "there are no data, to "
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
            bootstrap = helper.submit(self.bootstrap)
            paths = run(_exact_path, scenarios)
            doubts = helper.submit(
                lambda: [(self._known(p), self._unfounded(p), self.warnings(p)) for p in paths]
            )
            refits = bootstrap.result()
            resamples = refits.answers(scenarios, paths, run) if refits else [[] for _ in paths]
        for path, answers, (known, unfounded, warnings) in zip(
            paths, resamples, doubts.result(), strict=True
        ):
            if unfounded[-1] > _NOTABLE_UNFOUNDED * abs(path.yields[-1]):
                warnings.append(
                    "Much of this yield passes through states that no run had at such parameters, "
                    "so the interval is wide. Simulate this protocol, and add that to the data."
                )
            ends = band(path, answers, known, unfounded)
            shares = path.shares(path.probabilities[-1])
            own = Yield.of(path.times, path.yields.clip(*path.span), ends, warnings, parts=shares)
            predictions.append(self._corrected(own, path))
        optimisms = [*map(optimism, resamples)]
        return predictions, optimisms

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.model, self.domain, self.settings.intervals, self.settings.grid)

    @cached_property
    def approximate_model(self) -> Model:
        """The model for everything but reported yields.

        A large one uses a grid of cached matrices.
        """
        return self.accuracy.approximate_model(self.model, self.settings.cache_bytes / 4)

    def at_concentration(self, factor: float) -> "Fit":
        """The fit of the same system at `factor` times its concentration."""
        raise InputError(
            "goal.concentration is for a box of many clusters, but this model follows one "
            "structure. Make the concentration a parameter with `constant = true` instead."
        )

    def completed(self, problem: Problem, sources: Sequence[StartSource]) -> Problem:
        """The `problem` with all that this model needs of the start beyond one distribution.

        `sources` are the entries of `goal.start`. This base class needs nothing more.
        """
        return problem

    @property
    def coverage(self) -> Term | None:
        """A penalty that keeps a protocol where the model holds, if the domain cannot do that."""
        return None

    @property
    def ignorance(self) -> Ignorance | None:
        """The losses that keep the search from states at parameters where no run had them.

        It is None for a given model, which is known everywhere.
        """
        return None

    @property
    def selectable_states(self) -> Sequence[Label]:
        """The states that a target may name: those that a simulation can tell apart too."""
        return self.model.states

    def links(self, points: Floats) -> sparse.csr_array:
        """A matrix that is nonzero for each transition that is possible at any of the `points`."""
        return sparse.csr_array(sum(self.model.matrices(point).to_scipy()[0] for point in points))

    def amounts(self, observed: Observed, state_of: Callable[[Label], Label]) -> Counter[Any]:
        """How much of one labelled frame is in each state: here, 1 in the state of its label.

        The key None stands for a frame without a label.
        """
        if isinstance(observed, Clusters):
            raise mixed_labels()
        return Counter([None if observed is None else state_of(observed)])

    def yield_step(self, target: Flags) -> float:
        """By how much one more assembly of the target changes a run's yield."""
        return 1.0

    def mass_by_size(
        self, problem: Problem, values: Floats, runs: Sequence[Trajectories]
    ) -> Floats:
        """The share of the subunits by time and cluster size: in the `runs`, or as predicted."""
        raise InputError("There are no sizes of clusters, since each run has one structure.")

    def final_yields(self, problem: Problem, optima: Sequence[Optimum]) -> list[float]:
        """The final yield that direct simulation should give for each optimized protocol."""
        return [optimum.final_yield for optimum in optima]

    @staticmethod
    def steady(model: Model, point: Floats, problem: Problem) -> Steady:
        """The yields of holding the parameters at one `point`.

        It is static, so that it can run on any copy of this fit's `model`, such as an actor's.
        """
        return steady_yields(model, point, problem)

    def bootstrap(self) -> Bootstrap | None:
        return None

    def _corrected(self, predicted: Yield, path: Path) -> Yield:
        """The prediction along a `path`, corrected for what the model is known to get wrong."""
        return predicted

    def _known(self, path: Path) -> Variances:
        """The parts of the final yield's variance along a `path` that can be had without refits."""
        return Variances(0, 0)

    def _unfounded(self, path: Path) -> Floats:
        """The part of the yield at each time that passed through states without data nearby.

        Nearby means at parameters close to the protocol's at that moment.
        """
        return 0 * path.times

    def _doubts(self, path: Path) -> list[str]:
        return []


def _exact_path(served: GridCache, scenario: Scenario) -> Path:
    return propagate(served.exact, scenario.problem, scenario.values)
