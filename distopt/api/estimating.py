"""Which protocol produced a measured yield curve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

from distopt.analysis.curve_mismatch import (
    Mismatch,
    curve_slopes,
    noise_level,
    standard_errors,
    unexplained,
    widths,
)
from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Start, Target, open_source, studying
from distopt.arrays import STEP_TOLERANCE, Floats
from distopt.config import build
from distopt.config.checks import MAX_INTERVALS
from distopt.control.ascent import Optimum
from distopt.control.constant import best_constants
from distopt.control.problem import Problem, propagate, stretch
from distopt.control.protocol import Protocol
from distopt.control.search import search
from distopt.data.studies import Estimate
from distopt.errors import InputError
from distopt.estimation.fit import held_warnings
from distopt.estimation.intervals import Scenario
from distopt.io.curves import load_curve
from distopt.report.studies import estimate_figure
from distopt.sampling.simulator import Progress, silent
from distopt.study.goal import unconstrained
from distopt.study.solving import own_guesses, serve
from distopt.study.study import Study

_RIVAL_CHI_SQUARED = 6.0  # a second solution within this much cannot be ruled out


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
    progress: Progress = silent,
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
        address: That of a Ray cluster to join.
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
    folder, lag = claim(out), config.model.lag
    count = max(1, math.ceil(times[-1] / lag - STEP_TOLERANCE))
    if count > MAX_INTERVALS:
        raise InputError(
            f"The curve lasts until time {times[-1]:g}, which is over {MAX_INTERVALS:,} times "
            f"model.lag ({lag:g}). Give its times in the unit of the simulation."
        )
    errors = np.full(len(times), noise_level(times, yields)) if given is None else given
    mismatch = Mismatch(times, yields, errors)
    weight = smoothing / mismatch.total_weight
    with studying(config, store, address) as (study, pool):
        problem = replace(unconstrained(study, count), terms=(mismatch,), smoothing=weight)
        if apparatus := build.apparatus(config):  # a curve shows one run, whose offset is unknown
            problem = replace(problem, apparatus=apparatus.cases[0])
        progress("Fitting", 0, 1)
        run, settings = serve(pool, study, None), study.search
        optima = best_constants(run, problem, settings.method)
        if varying:
            guesses = [stretch(guess, count) for guess in own_guesses(config)]
            optima = search(run, problem, settings, optima[0].values[0], guesses)
        values, names = optima[0].values, study.domain.names
        by_lag = study.fit.curve_errors(Scenario(problem, values), run)
    at_times = [np.interp(times, lag * np.arange(count + 1), row) for row in by_lag]
    model_errors = np.reshape(at_times, (-1, len(times)))
    estimate = Estimate(
        Protocol(names, lag, values),
        *(None, None, times, yields, errors),
        fitted=mismatch.fitted(propagate(study.model, problem, values)),
        warnings=[
            *study.fit.notes,
            *held_warnings(study.domain),
            *study.edge_warnings(values),
        ],
    )
    if varying:
        estimate.warnings.append("Many varying protocols fit one curve. This is a smooth one.")
    else:
        slopes = curve_slopes(study.model, problem, mismatch, values[0])
        rescale = given is None
        estimate = _with_errors(estimate, study, problem, optima, slopes, model_errors, rescale)
        # The fit has followed a part of the model's errors, which moved the curve along its slopes.
        model_errors = np.vstack([model_errors, slopes])
    misfit = unexplained(estimate.residuals, errors, model_errors)
    # Errors that come from the scatter, or mostly from a few refits, are rough themselves.
    is_rough = given is None or misfit < estimate.chi_squared / 2
    if misfit > special.chdtri(len(times), 0.001) * (2 if is_rough else 1):
        advice = "Check the start and the target" + ("." if varying else ", or let it vary.")
        estimate.warnings.insert(
            0,
            f"The fit misses the curve by more than its noise (χ² = {estimate.chi_squared:.4g} for "
            f"{len(times)} points). {advice}",
        )
    return save(estimate, folder, config, {"fit.png": partial(estimate_figure, estimate)})


def _with_errors(
    estimate: Estimate,
    study: Study,
    problem: Problem,
    optima: list[Optimum],
    by_parameter: Floats,
    model_errors: Floats,
    rescale: bool,
) -> Estimate:
    """With `rescale`, the residuals say how large the points' errors are."""
    domain, point = study.domain, optima[0].values[0]
    mismatch = Mismatch(estimate.times, estimate.measured, estimate.errors)
    freedom = max(1, len(mismatch.times) - len(point))
    noise = mismatch.errors * math.sqrt(max(estimate.chi_squared / freedom, 1e-6) if rescale else 1)
    errors = standard_errors(by_parameter, noise, model_errors) * widths(problem, point)
    errors *= domain.width > 0
    slopes = domain.slopes(point)
    warnings = [
        f"The curve does not determine {name}: its standard error is {error:.3g}."
        for name, error, width in zip(domain.names, errors, domain.extent * slopes, strict=True)
        if error > width / 4
    ]
    least = unexplained(estimate.residuals, noise, model_errors)
    for other in optima[1:]:
        residuals = mismatch.yields - mismatch.fitted(propagate(study.model, problem, other.values))
        worse = unexplained(residuals, noise, model_errors) - least
        apart = abs(other.values[0] - point) > np.maximum(3 * errors, 0.01 * domain.scale * slopes)
        if worse < _RIVAL_CHI_SQUARED and apart.any():
            warnings.append(f"{domain.describe(other.values[0])} fits the curve about as well.")
            break
    return replace(
        estimate,
        parameters=domain.named(point),
        standard_errors=domain.named(errors),
        warnings=[*estimate.warnings, *warnings],
    )
