"""Finds the protocol whose yield curve is nearest to a measured one, and says how sure that is."""

import math
from dataclasses import replace
from typing import NamedTuple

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
from distopt.arrays import Floats
from distopt.config import build
from distopt.control.ascent import Optimum
from distopt.control.constant import best_constants
from distopt.control.problem import Problem, propagate, stretch
from distopt.control.search import search
from distopt.data.studies import Estimate
from distopt.estimation.data_warnings import held_warnings
from distopt.estimation.intervals import Scenario
from distopt.interpolation.cache import CacheMap
from distopt.study.goal import unconstrained
from distopt.study.solving import own_guesses
from distopt.study.study import Study

_RIVAL_CHI_SQUARED = 6.0  # a second solution within this much cannot be ruled out


class Curve(NamedTuple):
    """A yield curve: `yields` measured at some `times`, with their standard `errors` if known."""

    times: Floats
    yields: Floats
    errors: Floats | None


def fit_curve(
    study: Study, run: CacheMap, curve: Curve, count: int, varying: bool, smoothing: float
) -> Estimate:
    """Fits a protocol of `count` intervals to a measured yield curve.

    The protocol is constant, unless it may be `varying`; then `smoothing` penalizes its roughness.
    """
    times, yields, given = curve
    lag = study.config.model.lag
    errors = np.full(len(times), noise_level(times, yields)) if given is None else given
    mismatch = Mismatch(times, yields, errors)
    weight = smoothing / mismatch.total_weight
    problem = replace(unconstrained(study, count), terms=(mismatch,), smoothing=weight)
    if apparatus := build.apparatus(study.config):  # a curve shows one run, of unknown offset
        problem = replace(problem, apparatus=apparatus.cases[0])
    optima = best_constants(run, problem, study.search.method)
    if varying:
        guesses = [stretch(guess, count) for guess in own_guesses(study.config)]
        optima = search(run, problem, study.search, optima[0].values[0], guesses)
    values = optima[0].values
    by_lag = study.fit.curve_errors(Scenario(problem, values), run)
    at_times = [np.interp(times, lag * np.arange(count + 1), row) for row in by_lag]
    model_errors = np.reshape(at_times, (-1, len(times)))
    estimate = Estimate(
        build.protocol(study.config, values),
        *(None, None, times, yields, errors),
        fitted=mismatch.fitted(propagate(study.model, problem, values)),
        warnings=[*study.fit.notes, *held_warnings(study.domain), *study.edge_warnings(values)],
    )
    if varying:
        estimate.warnings.append(
            "Many varying protocols fit one curve. This is a smooth one, so do not read its "
            "details as measured."
        )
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
    return estimate


def _with_errors(
    estimate: Estimate,
    study: Study,
    problem: Problem,
    optima: list[Optimum],
    by_parameter: Floats,
    model_errors: Floats,
    rescale: bool,
) -> Estimate:
    """The estimate of a constant protocol, with its parameters' standard errors and any warnings.

    With `rescale`, the errors of the curve's points are scaled to match the residuals.
    """
    domain = study.domain
    point = optima[0].values[0]
    mismatch = Mismatch(estimate.times, estimate.measured, estimate.errors)
    freedom = max(1, len(mismatch.times) - len(point))
    noise = mismatch.errors * math.sqrt(max(estimate.chi_squared / freedom, 1e-6) if rescale else 1)
    errors = standard_errors(by_parameter, noise, model_errors) * widths(problem, point)
    errors *= domain.width > 0
    slopes = domain.slopes(point)
    advice = "Fix a parameter that you know, or measure a longer curve."
    warnings = [
        f"The curve does not determine {name}: its standard error is {error:.3g}. {advice}"
        for name, error, width in zip(domain.names, errors, domain.extent * slopes, strict=True)
        if error > width / 4
    ]
    least = unexplained(estimate.residuals, noise, model_errors)
    for other in optima[1:]:
        residuals = mismatch.yields - mismatch.fitted(propagate(study.model, problem, other.values))
        worse = unexplained(residuals, noise, model_errors) - least
        apart = abs(other.values[0] - point) > np.maximum(3 * errors, 0.01 * domain.scale * slopes)
        if worse < _RIVAL_CHI_SQUARED and apart.any():
            rival = domain.describe(other.values[0])
            warnings.append(f"{rival} fits the curve about as well. {advice}")
            break
    return replace(
        estimate,
        parameters=domain.named(point),
        standard_errors=domain.named(errors),
        warnings=[*estimate.warnings, *warnings],
    )
