"""Makes a policy start afresh at fixed times, for a model that forgets what a structure has been.

A structure that has failed for long is likely to hide a defect, though its state looks like that of
a promising one. Only taking it apart surely erases that. So the duration is divided into attempts,
and the search is told to distrust whatever is left over from one attempt to the next.
"""

from dataclasses import replace

import numpy as np

from distopt.arrays import Flags
from distopt.control.steering import Steering

# The shares of its prospects that still count when a structure enters the next attempt. If a fresh
# one kept all, a model that expects to succeed in the end would melt long before it has to.
_KEPT_IF_FRESH = 0.75
_KEPT_IF_LEFT_OVER = 0.375
_TYPICAL = 0.8  # of the probability one lag after the start
_NEARLY_DONE = 1 / 3  # of the chance that a fresh start fails


def in_attempts(steering: Steering, count: int) -> Steering:
    """The same equations, with a loss for leftover structures as each of `count` attempts begins.

    The search then finds for itself how to melt them in time.
    """
    periods = steering.periods
    length = len(periods) // count
    if count == 1 or not length:
        return steering
    kinds = [_nearly_done(steering, periods[:length]), _fresh(steering)]
    kept = np.select(kinds, [1.0, _KEPT_IF_FRESH], _KEPT_IF_LEFT_OVER)
    return replace(steering, tolls={periods[n * length].start: kept for n in range(1, count)})


def _fresh(steering: Steering) -> Flags:
    """Marks the start, and the states that are typical of the first lag under all the courses.

    Those in which the first course's failures end more often are left out.
    """
    start = steering.problem.start
    menu = steering.menu(0)
    chances = menu.forward(menu.repeated(start)).mean(axis=1)
    ranked = np.sort(chances)[::-1]
    least = ranked[np.searchsorted(np.cumsum(ranked), _TYPICAL)]
    unsteered = np.zeros((len(steering.periods), len(start)), int)
    first = replace(steering, courses=steering.courses[:1])
    failures = first.populations(unsteered)[-1] * ~steering.problem.target
    return (chances >= least) & (chances * failures.sum() > failures) | (start > 0)


def _nearly_done(steering: Steering, attempt: list[range]) -> Flags:
    """Marks the target, and the states that fail in an attempt far less often than the start."""
    problem = steering.problem
    value = problem.target.astype(float)
    for period in reversed(attempt):
        value = steering.back(period, value)[0].max(axis=1)
    return (problem.target > 0) | (1 - value <= _NEARLY_DONE * (1 - problem.start @ value))
