"""Corrects a model's yields by how its own whole runs ended.

Parts that were learned can still mix structures with different fates. Such a model underrates
good protocols and overrates poor ones, and no refit shows it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from distopt.arrays import Flags, Floats
from distopt.control.equations import forward
from distopt.control.objective import Part, Path
from distopt.data.yields import Yield
from distopt.estimation.dataset import Dataset
from distopt.markov.labels import UNASSIGNED
from distopt.markov.model import Model

_MOST_BATCHES = 160
_EXTREME = 1e-3  # forecasts count as no nearer to 0 or 1


@dataclass(frozen=True)
class Calibration:
    """A yield's log odds x become `x + change[0] + change[1] x`. `change` has this `covariance`."""

    change: Floats
    covariance: Floats

    @classmethod
    def of(
        cls, model: Model, dataset: Dataset, lag: int, lags: int, target: Flags
    ) -> "Calibration | None":
        """Regresses the runs' outcomes after `lags` on their forecasts, if there are such runs."""
        forecasts, successes, runs = _outcomes(model, dataset, lag, lags, target)
        terms = _terms(forecasts)

        def cost(change: Floats) -> float:
            odds = terms[:, 1] + terms @ change
            return float(runs @ np.logaddexp(0, odds) - successes @ odds + change @ change / 2)

        best = optimize.minimize(cost, np.zeros(2))
        if not len(runs) or best.x[1] <= -1:  # the ranking of protocols must stay
            return None
        shares = special.expit(terms[:, 1] + terms @ best.x)
        information = terms.T * (runs * shares * (1 - shares)) @ terms + np.eye(2)
        return cls(best.x, np.linalg.inv(information))

    def applied(self, predicted: Yield, path: Path, part: Part) -> Yield:
        """The yield with one `part` of it corrected. Its band also has the correction's error.

        The part's shares at earlier times change by the same factor as the final one.
        """
        own = path.probabilities @ part.states
        (terms,) = _terms(own[-1:])
        final = special.expit(terms[1] + terms @ self.change)
        shares = (own * final / special.expit(terms[1])).clip(0, 1)
        error = 1.96 * np.sqrt(terms @ self.covariance @ terms) * (1 - final) * shares
        before = np.array(predicted.curve)
        reach = np.hypot(np.array(predicted.band) - before[:, None], part.weight * error[:, None])
        curve = (before + part.weight * (shares - own)).clip(*path.span)
        parts = predicted.parts and predicted.parts | {part.name: float(shares[-1])}
        band = (curve[:, None] + [-1, 1] * reach).clip(*path.span)
        return replace(predicted.along(curve, band), parts=parts)


def _terms(yields: Floats) -> Floats:
    odds = special.logit(yields.clip(_EXTREME, 1 - _EXTREME))
    return np.column_stack([np.ones(len(odds)), odds])


def _outcomes(model: Model, dataset: Dataset, lag: int, lags: int, target: Flags) -> Floats:
    """For the largest batches from the start: the forecast, the successes, and the runs."""
    batches = [
        s for s in dataset.samples if s.fresh and not s.steered and s.frames.shape[1] > lag * lags
    ]
    found = []
    for sample in sorted(batches, key=lambda sample: -sample.frames.size)[:_MOST_BATCHES]:
        values = dataset.window_means(sample, lag * np.arange(lags + 1))
        first, last = sample.frames[:, [0, lags * lag]].T
        if UNASSIGNED not in (*first, *last):
            start = np.bincount(first, minlength=len(target)) / len(first)
            forecast = forward(model, start, values)[-1] @ target
            found.append((forecast, target[last].sum(), len(last)))
    return np.reshape(found, (-1, 3)).T
