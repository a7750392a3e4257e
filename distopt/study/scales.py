"""Adapts a study to the sizes that it meets: parameters that span decades, and small yields."""

from collections.abc import Collection

import numpy as np

from distopt.arrays import Floats
from distopt.config.load import read_config
from distopt.config.schema import Config, Sampling
from distopt.data.rounds import History
from distopt.interpolation.domain import Domain

_DECADES = 100.0  # the least ratio between a range's ends for which logarithms matter
_LOW_END = 0.05  # of the bounds, which is closer than the default lattice puts any two nodes
_ORDINARY_YIELD = 0.1
_SMALLEST_YIELD = 0.005  # sampling to a relative precision below this could go on for ever


def with_logs(config: Config, names: Collection[str], history: History) -> Config:
    """The config with `log` set for these parameters, where the user and the data allow that."""
    keys = {
        f"parameters.{name}.log": True
        for name, parameter in config.controls.items()
        if name in names and parameter.may_turn_log and (history.points([name]) > 0).all()
    }
    return read_config(config, keys) if keys else config


def spaced_by_log(values: Floats) -> bool:
    """Whether one parameter's values span decades, and far more evenly so in their logarithms."""
    ticks = np.unique(values)
    if ticks[0] <= 0 or ticks[-1] < _DECADES * ticks[0] * (1 - 1e-9):
        return False
    linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (ticks, np.log(ticks)))
    return bool(logarithmic < 0.6 * linear)


def crowded_at_the_low_end(bounds: Domain, values: Floats) -> list[str]:
    """The parameters whose linear scale is too coarse for where a protocol spends its time.

    A protocol that rests on the lower bound, or only passes the low end, needs no finer one.
    """
    wide = ~bounds.log & (bounds.lower > 0) & (bounds.upper >= _DECADES * bounds.lower)
    low = (values > 1.5 * bounds.lower) & (values < bounds.lower + _LOW_END * bounds.width)
    return np.array(bounds.names)[wide & (low.mean(axis=0) > 0.2)].tolist()


def scale_warnings(config: Config, bounds: Domain, values: Floats) -> list[str]:
    return [
        f"{name} has bounds that span decades, and the protocol needs their lowest "
        f"{_LOW_END:.0%}, which a linear scale hardly resolves. Set parameters.{name}.log = true."
        for name in crowded_at_the_low_end(bounds, values)
        if config.controls[name].log is None
    ]


def yield_unit(best_yield: float) -> float:
    """The factor on tolerances in yield: 1 for a yield of 0.1 or more, and in proportion below."""
    return min(1.0, best_yield / _ORDINARY_YIELD)


def sampling_for(config: Config, best_yield: float) -> Sampling:
    """The sampling settings, with their tolerances scaled to the yield."""
    sampling = config.sampling
    unit = yield_unit(max(best_yield, _SMALLEST_YIELD))
    keys = "precision", "min_gain", "max_interpolation_error"
    given = sampling.model_dump(include=set(keys), exclude_none=True)
    return sampling.model_copy(update={key: unit * value for key, value in given.items()})
