"""Which protocol produced a measured yield curve."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from distopt.analysis.curve_fitting import Curve, fit_curve
from distopt.api.notebooks import notebook_bar
from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Start, Target, open_source, studying
from distopt.arrays import STEP_TOLERANCE
from distopt.config.checks import MAX_INTERVALS
from distopt.data.studies import Estimate
from distopt.errors import InputError
from distopt.io.curves import load_curve
from distopt.report.studies import estimate_figure
from distopt.sampling.simulator import Progress
from distopt.study.solving import serve


def fit(
    source: Source,
    curve: str | Path | Mapping[str, Sequence[float]],
    out: str | Path | None = None,
    *,
    varying: bool = False,
    smoothing: float = 1.0,
    start: Start = None,
    target: Target = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Estimate:
    """Finds the protocol whose yield curve is nearest to a measured one.

    The config's fixed ends, holds, rate limits and penalties do not apply.

    Args:
        source: A run's folder, or a config that names a model.
        curve: A table or a mapping with `time`, `yield` and optionally `error`.
        out: A new folder for the results. By default, nothing is written.
        varying: Whether the protocol may change in time.
        smoothing: A varying fit minimizes χ² plus this times N Σ Δθ², with θ in scaled units.
        start, target: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The protocol and its curve. A constant also has its parameters' standard errors.

    Raises:
        InputError: If the curve cannot be read.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> curve = {"time": [1.5, 2.25, 3], "yield": [0.02, 0.06, 0.1], "error": [0.02] * 3}
        >>> sorted(distopt.fit("runs/quick", curve).parameters)
        ['E_BB', 'E_RB']
    """
    if not 0 <= smoothing < math.inf:
        raise InputError(f"The smoothing is {smoothing:g}, but must be zero or more.")
    times, yields, given = load_curve(curve)
    config, store = open_source(source, overrides, start, target)
    folder = claim(out)
    lag = config.model.lag
    count = max(1, math.ceil(times[-1] / lag - STEP_TOLERANCE))
    if count > MAX_INTERVALS:
        raise InputError(
            f"The curve lasts until time {times[-1]:g}, which is over {MAX_INTERVALS:,} times "
            f"model.lag ({lag:g}). Give its times in the unit of the simulation."
        )
    with studying(config, store, address) as (study, pool):
        progress("Fitting", 0, 1)
        run = serve(pool, study, None)
        estimate = fit_curve(study, run, Curve(times, yields, given), count, varying, smoothing)
    return save(estimate, folder, config, {"fit.png": partial(estimate_figure, estimate)})
