"""Whether a run's lag is long enough."""

import numpy as np

from distopt.arrays import Flags, tidy_time
from distopt.data.studies import LagCheck
from distopt.errors import InputError
from distopt.estimation.fit import Fit, SampledFit
from distopt.markov.labels import label_text
from distopt.markov.lags import compare, longest_runs

_FACTORS = (0.2, 0.5, 1, 2, 4, 5, 10)
_TOLERANCE = 0.02
_COARSEST_RESOLUTION = 0.15
_MAIN_STATES = 3


def judge_lag(fitted: Fit, in_target: Flags, target_name: str) -> LagCheck:
    """Follows the target and the most populated states, in the data and in the local models."""
    if not isinstance(fitted, SampledFit):
        raise InputError("This model was given, not sampled, so there is no lag to check.")
    dataset, own = longest_runs(fitted.dataset), fitted.local.lag_frames
    length = dataset.samples[0].frames.shape[1] - 1
    if length < 2 * own:
        raise InputError("The lag check needs trajectories of two lags or more. Sample for longer.")
    population = sum(counts.sum(axis=1) for counts in fitted.local.counts) * ~in_target
    main = [
        i for i in np.argsort(-population, kind="stable")[:_MAIN_STATES].tolist() if population[i]
    ]
    sets = [in_target, *(np.arange(len(in_target)) == i for i in main)]
    lags = sorted({own, *(max(1, round(own * f)) for f in _FACTORS if 3 * own * f <= length)})
    curves = [compare(dataset, lag, sets) for lag in lags]
    passing = [
        c.lag_frames for i, c in enumerate(curves) if all(d.gap <= _TOLERANCE for d in curves[i:])
    ]
    # A lag that the duration is a multiple of can be used as it stands.
    usable = [lag for lag in passing if fitted.settings.intervals * own % lag == 0] or passing
    current = curves[lags.index(own)]
    verdict = "too short" if current.gap > _TOLERANCE else "good"
    if verdict == "good" and current.resolution > _COARSEST_RESOLUTION:
        verdict, usable = "inconclusive", []
    return LagCheck(
        lag=tidy_time(fitted.local.lag),
        verdict=verdict,
        suggested=tidy_time(usable[0] * dataset.frame_time) if usable else None,
        frame_time=dataset.frame_time,
        names=[target_name, *(label_text(dataset.states[i]) for i in main)],
        curves=curves,
    )
