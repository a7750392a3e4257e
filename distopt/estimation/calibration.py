"""Corrects a model's yields by how its own whole runs ended.

Parts that were learned can still mix structures with different fates, and their many rare
transitions are fitted too smoothly. Such a model underrates good protocols and overrates poor ones,
and no refit shows it.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from distopt.arrays import Flags, Floats, Integers
from distopt.control.equations import forward
from distopt.control.objective import Part, Path
from distopt.data.yields import Yield
from distopt.estimation.dataset import Dataset
from distopt.markov.labels import UNASSIGNED
from distopt.markov.model import Model
from distopt.markov.schedules import FineLattice

_MOST_PROTOCOLS = 300
_EXTREME = 1e-3  # forecasts count as no nearer to 0 or 1
# How large the error that is particular to a kind of protocol may be, in log odds.
_AMPLITUDES = 0.0, 0.1, 0.2, 0.4, 0.8


class Forecasts(NamedTuple):
    """Some `protocols` (count, intervals, parameters) in cells, and the model's log `odds`."""

    protocols: Floats
    odds: Floats

    @classmethod
    def of(cls, lattice: FineLattice, protocols: Floats, yields: Floats) -> "Forecasts":
        return cls(lattice.to_cells(protocols), special.logit(yields.clip(_EXTREME, 1 - _EXTREME)))

    def covariance(self, other: "Forecasts", amplitude: float) -> Floats:
        """The prior covariance of the errors in these log odds with those in the `other` ones.

        An error is a linear function of the log odds, plus a part of this `amplitude` that
        protocols share if they lie within about a cell of each other.
        """
        ours, theirs = (each.protocols.reshape(len(each.odds), -1) for each in (self, other))
        likeness = np.exp(-cdist(ours, theirs, "sqeuclidean") / ours.shape[1] / 2)
        return 1 + np.outer(self.odds, other.odds) + amplitude**2 * likeness


@dataclass(frozen=True)
class Regression:
    """A Gaussian process for the errors of some `forecasts`, in Laplace's approximation.

    For each protocol, `surplus` is the runs' successes less those that are expected after the
    correction. `precision` is that of the errors as the runs measure them, noise included.
    """

    forecasts: Forecasts
    amplitude: float
    surplus: Floats
    precision: Floats
    log_evidence: float

    @classmethod
    def of(
        cls, forecasts: Forecasts, successes: Floats, runs: Floats, amplitude: float
    ) -> "Regression":
        covariance = forecasts.covariance(forecasts, amplitude)
        variances, axes = linalg.eigh(covariance, subset_by_value=(1e-8, np.inf))
        modes = axes * np.sqrt(variances)

        def cost(weights: Floats) -> tuple[float, Floats]:
            odds = forecasts.odds + modes @ weights
            value = runs @ np.logaddexp(0, odds) - successes @ odds + weights @ weights / 2
            return value, weights - (successes - runs * special.expit(odds)) @ modes

        def information(weights: Floats) -> Floats:
            shares = special.expit(forecasts.odds + modes @ weights)
            return runs * shares * (1 - shares)

        def hessian(weights: Floats) -> Floats:
            return np.eye(len(weights)) + modes.T * information(weights) @ modes

        best = optimize.minimize(cost, 0 * variances, jac=True, hess=hessian, method="trust-exact")
        known = information(best.x)
        noisy = np.eye(len(runs)) + known[:, None] * covariance
        return cls(
            forecasts,
            amplitude,
            surplus=successes - runs * special.expit(forecasts.odds + modes @ best.x),
            precision=np.linalg.solve(noisy, np.diag(known)),
            log_evidence=-best.fun - np.linalg.slogdet(hessian(best.x))[1] / 2,
        )

    def error(self, one: Forecasts) -> tuple[float, float]:
        """The mean and the variance of the error in `one` protocol's log odds."""
        (shared,) = one.covariance(self.forecasts, self.amplitude)
        prior = one.covariance(one, self.amplitude).item()
        return float(shared @ self.surplus), float(prior - shared @ self.precision @ shared)


@dataclass(frozen=True)
class Calibration:
    """The mean of several `regressions` of outcomes on forecasts, weighted by their evidence."""

    lattice: FineLattice
    regressions: list[Regression]

    @classmethod
    def of(
        cls, model: Model, dataset: Dataset, lag: int, lags: int, target: Flags
    ) -> "Calibration | None":
        """Regresses the runs' outcomes after `lags` on their forecasts, if there are such runs."""
        if not (dataset.lattice and (whole_runs := _whole_runs(dataset, lag, lags))):
            return None
        outcomes = []
        for values, (first, last) in whole_runs:
            start = np.bincount(first, minlength=len(target)) / len(first)
            forecast = forward(model, start, values)[-1] @ target
            outcomes.append((forecast, target[last].sum(), len(last)))
        yields, successes, runs = np.transpose(outcomes)
        protocols = np.array([values for values, _ in whole_runs])
        forecasts = Forecasts.of(dataset.lattice, protocols, yields)
        regressions = [Regression.of(forecasts, successes, runs, each) for each in _AMPLITUDES]
        return cls(dataset.lattice, regressions)

    def applied(self, predicted: Yield, path: Path, part: Part) -> Yield:
        """The yield with one `part` of it corrected. Its band also has the correction's error.

        The part's shares at earlier times change by the same factor as the final one.
        """
        own = path.probabilities @ part.states
        forecast = Forecasts.of(self.lattice, path.values[None], own[-1:])
        means, variances = np.transpose([each.error(forecast) for each in self.regressions])
        weights = special.softmax([each.log_evidence for each in self.regressions])
        change = weights @ means
        spread = np.sqrt(weights @ (variances + (means - change) ** 2))
        final = special.expit(forecast.odds + change)
        shares = (own * final / special.expit(forecast.odds)).clip(0, 1)
        error = 1.96 * spread * (1 - final) * shares
        before = np.array(predicted.curve)
        reach = np.hypot(np.array(predicted.band) - before[:, None], part.weight * error[:, None])
        curve = (before + part.weight * (shares - own)).clip(*path.span)
        parts = predicted.parts and predicted.parts | {part.name: float(shares[-1])}
        band = (curve[:, None] + [-1, 1] * reach).clip(*path.span)
        return replace(predicted.along(curve, band), parts=parts)


def _whole_runs(dataset: Dataset, lag: int, lags: int) -> list[tuple[Floats, Integers]]:
    """The protocols that were run most often from the start for so many `lags`.

    Each comes with its runs' first and last states, as an array of shape (2, runs).
    """
    protocols = {}
    ends = defaultdict(list)
    for sample in dataset.samples:
        if sample.fresh and not sample.steered and sample.frames.shape[1] > lag * lags:
            values = dataset.window_means(sample, lag * np.arange(lags + 1))
            if UNASSIGNED not in (states := sample.frames[:, [0, lags * lag]].T):
                protocols[values.tobytes()] = values
                ends[values.tobytes()].append(states)
    found = [(protocols[key], np.hstack(own)) for key, own in ends.items()]
    return sorted(found, key=lambda pair: -pair[1].size)[:_MOST_PROTOCOLS]
