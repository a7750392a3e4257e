"""How the best yield depends on each design parameter."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from distopt.control.ascent import Optimum
from distopt.control.problem import ModelMap, Problem
from distopt.control.search import search
from distopt.data.answers import Design
from distopt.errors import InputError
from distopt.study.study import Study

_VALUES = 7


def design_profiles(
    study: Study, problem: Problem, best: Optimum, predicted: float, run: ModelMap
) -> dict[str, Design] | None:
    """For each design parameter, the best yield with it fixed and all else optimized again.

    `predicted` is the reported yield of the `best` protocol, which is each profile's chosen point.
    """
    domain = problem.domain
    settings = replace(study.search, starts=min(study.search.starts, 2), finalists=2, restarts=0)
    profiles = {}
    for name in study.config.design:
        column = np.array(domain.names) == name
        (chosen,) = best.values[0, column].tolist()
        yields = {}
        is_free = bool(np.isnan(problem.limits.pinned[:, column]).all())
        for value in domain.ticks(int(column.argmax()), _VALUES * is_free).tolist():
            guess = np.where(column, value, best.values)
            fixed = replace(problem, limits=problem.limits.holding(column, guess[0]))
            with suppress(InputError):  # the feasibility set has no room for a protocol there
                optima = search(run, fixed, settings, guess.mean(axis=0), [guess])
                yields[value] = study.fit.final_yields(fixed, optima[:1])[0]
        values, best_yields = zip(*sorted((yields | {chosen: predicted}).items()), strict=True)
        profiles[name] = Design(chosen, [*values], [*best_yields])
    return profiles or None
