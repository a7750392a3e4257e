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
    """`−χ² / 2`, divided by the sum of the weights `1 / errors²` to keep it in units of yield.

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
        return Score(-float(pulls @ residuals) / 2, slope[:, None] * path.target.astype(float))


def noise_level(times: Floats, yields: Floats) -> float:
    """A curve's scatter, from each point's distance to the line through its neighbours."""
    if len(times) < 3:
        return _LEAST_NOISE
    span = times[2:] - times[:-2]
    share = np.divide(times[1:-1] - times[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    gaps = yields[1:-1] - (1 - share) * yields[:-2] - share * yields[2:]
    spread = abs(gaps) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    return max(1.4826 * float(np.median(spread)), _LEAST_NOISE)  # the median ignores real bends


def standard_errors(model: Model, problem: Problem, mismatch: Mismatch, point: Floats) -> Floats:
    """Of a fitted constant, from the curve's errors alone. Large where it does not fix one."""
    domain = problem.domain
    width = np.where(domain.extent, domain.extent, domain.scale) * domain.slopes(point)

    def curve(at: Floats) -> Floats:
        path = propagate(model, problem, np.tile(at, (problem.intervals, 1)))
        return mismatch.fitted(path) / mismatch.errors

    # At an edge, some probes are moved back inside, so the slopes come from a regression.
    probes = domain.project(point + 1e-4 * np.concatenate([np.diag(width), -np.diag(width)]))
    centre = curve(point)
    changes = np.array([curve(probe) - centre for probe in probes])
    slopes = np.linalg.lstsq((probes - point) / width, changes, rcond=None)[0]
    information = slopes @ slopes.T + 1e-6 * np.eye(len(point))
    return np.sqrt(np.linalg.inv(information).diagonal()) * width
