"""Which protocol produced a measured yield curve."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special

from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Start, Target, open_source, studying
from distopt.arrays import STEP_TOLERANCE
from distopt.campaign.goal import unconstrained
from distopt.campaign.solving import own_guesses, serve
from distopt.campaign.study import Study
from distopt.config import build
from distopt.control.ascent import Optimum
from distopt.control.constant import best_constants
from distopt.control.estimation import Mismatch, noise_level, standard_errors
from distopt.control.problem import Problem, propagate, stretch
from distopt.control.protocol import Protocol
from distopt.control.search import search
from distopt.data.studies import Estimate
from distopt.errors import InputError
from distopt.estimation.fit import held_warnings
from distopt.io.curves import load_curve
from distopt.report.studies import estimate_figure
from distopt.sampling.simulator import Progress, silent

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
    errors = np.full(len(times), noise_level(times, yields)) if given is None else given
    mismatch = Mismatch(times, yields, errors)
    weight = smoothing / mismatch.total_weight
    with studying(config, store, address) as (study, pool):
        problem = replace(unconstrained(study, count), terms=(mismatch,), smoothing=weight)
        if apparatus := build.apparatus(config):  # a curve shows one run, whose offset is unknown
            problem = replace(problem, apparatus=apparatus.cases[0])
        progress("Fitting", 0, 1)
        run, settings = serve(pool, study), study.search
        optima = best_constants(run, problem, settings.method)
        if varying:
            guesses = [stretch(guess, count) for guess in own_guesses(config)]
            optima = search(run, problem, settings, optima[0].values[0], guesses)
    values, names = optima[0].values, study.domain.names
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
        estimate = _with_errors(estimate, study, problem, mismatch, optima, given is None)
    # Errors taken from the scatter are rough themselves.
    limit = special.chdtri(len(times), 0.001) * (1 if given is not None else 2)
    if estimate.chi_squared > limit:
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
    mismatch: Mismatch,
    optima: list[Optimum],
    rescale: bool,
) -> Estimate:
    """With `rescale`, the residuals say how large the points' errors are."""
    domain, point = study.domain, optima[0].values[0]
    freedom = max(1, len(mismatch.times) - len(point))
    variance = estimate.chi_squared / freedom if rescale else 1.0
    errors = standard_errors(study.model, problem, mismatch, point) * (domain.width > 0)
    errors *= math.sqrt(max(variance, 1e-6))
    slopes = domain.slopes(point)
    warnings = [
        f"The curve does not determine {name}: its standard error is {error:.3g}."
        for name, error, width in zip(domain.names, errors, domain.extent * slopes, strict=True)
        if error > width / 4
    ]
    for other in optima[1:]:
        worse = 2 * mismatch.total_weight * (optima[0].objective - other.objective)
        apart = abs(other.values[0] - point) > np.maximum(3 * errors, 0.01 * domain.scale * slopes)
        if worse < _RIVAL_CHI_SQUARED * variance and apart.any():
            warnings.append(f"{domain.describe(other.values[0])} fits the curve about as well.")
            break
    return replace(
        estimate,
        parameters=domain.named(point),
        standard_errors=domain.named(errors),
        warnings=[*estimate.warnings, *warnings],
    )
