"""Parameter estimation: how far a protocol's yield curve is from a measured one."""

from dataclasses import dataclass

import numpy as np

from distopt.arrays import Floats
from distopt.control.objective import Path, Score
from distopt.control.problem import Problem, propagate
from distopt.markov.model import Model

_LEAST_NOISE = 1e-3


@dataclass(frozen=True)
class Mismatch:
    """The objective for fitting a measured curve: `−χ² / 2`, in units of yield.

    The model's yield is taken as linear between multiples of the lag.
    """

    times: Floats
    yields: Floats
    errors: Floats

    @property
    def total_weight(self) -> float:
        return float((self.errors**-2.0).sum())

    def fitted(self, path: Path) -> Floats:
        return np.interp(self.times, path.times, path.yields)

    def __call__(self, path: Path) -> Score:
        residuals = self.yields - self.fitted(path)
        pulls = residuals / self.errors**2 / self.total_weight
        places = np.interp(self.times, path.times, np.arange(len(path.times)))
        before = np.minimum(places.astype(int), len(path.times) - 2)
        slope = np.bincount(before, pulls * (before + 1 - places), len(path.times))
        slope += np.bincount(before + 1, pulls * (places - before), len(path.times))
        return Score(-float(pulls @ residuals) / 2, slope[:, None] * path.worth)


def noise_level(times: Floats, yields: Floats) -> float:
    """A curve's scatter, from each point's distance to the line through its neighbours."""
    if len(times) < 3:
        return _LEAST_NOISE
    span = times[2:] - times[:-2]
    share = np.divide(times[1:-1] - times[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    gaps = yields[1:-1] - (1 - share) * yields[:-2] - share * yields[2:]
    spread = abs(gaps) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return max(1.4826 * float(np.median(spread)), _LEAST_NOISE)  # the median ignores real bends


def curve_slopes(model: Model, problem: Problem, mismatch: Mismatch, point: Floats) -> Floats:
    """The derivatives of the yield curve at constant parameters, with shape (parameters, times).

    Each parameter is in the unit that `widths` gives.
    """
    domain = problem.domain
    width = widths(problem, point)

    def curve(at: Floats) -> Floats:
        return mismatch.fitted(propagate(model, problem, np.tile(at, (problem.intervals, 1))))

    # At an edge, some probes are moved back inside, so the slopes come from a regression.
    probes = domain.project(point + 1e-4 * np.concatenate([np.diag(width), -np.diag(width)]))
    centre = curve(point)
    changes = np.array([curve(probe) - centre for probe in probes])
    return np.linalg.lstsq((probes - point) / width, changes, rcond=None)[0]


def widths(problem: Problem, point: Floats) -> Floats:
    """The width of each parameter's range, linearized at `point`: its unit in `curve_slopes`."""
    domain = problem.domain
    return np.where(domain.extent, domain.extent, domain.scale) * domain.slopes(point)


def standard_errors(slopes: Floats, errors: Floats, model_errors: Floats) -> Floats:
    """The standard errors of constant parameters that were fitted to a yield curve.

    They are large where the curve does not determine them. `slopes` are the curve's derivatives by
    the parameters, and `errors` are those of its points. The outer products of the rows of
    `model_errors` sum to the covariance of the model's yields at those times.
    """
    scaled = slopes / errors
    inverse = np.linalg.inv(scaled @ scaled.T + 1e-6 * np.eye(len(slopes)))
    shifts = (model_errors / errors) @ scaled.T @ inverse  # of the fit, by each row
    return np.sqrt(inverse.diagonal() + (shifts**2).sum(axis=0))


def unexplained(residuals: Floats, errors: Floats, model_errors: Floats) -> float:
    """The χ² of a yield curve's residuals, allowing for the model's errors and the points' own.

    The outer products of the rows of `model_errors` sum to the covariance of the model's yields.
    """
    scaled = residuals / errors
    rows = model_errors / errors
    along = rows @ scaled
    return float(
        scaled @ scaled - along @ np.linalg.solve(np.eye(len(rows)) + rows @ rows.T, along)
    )
