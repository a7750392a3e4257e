"""Reduces a protocol to a few holds and ramps, as a laboratory's controller stores them."""

import itertools
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, ascend, ascend_exactly
from distopt.control.knots import Knots
from distopt.control.problem import ModelMap, Problem
from distopt.errors import InputError
from distopt.markov.model import Model

_COARSE_EDGES = 64
_WORTH_A_RAMP = 5e-4  # of the objective


@dataclass(frozen=True)
class Steps:
    """A protocol that consists of a few steps, each of which is a hold or a ramp.

    Step k spans the intervals from `edges[k]` up to `edges[k + 1]`.
    """

    edges: tuple[int, ...]
    ramps: tuple[bool, ...]
    values: Floats
    objective: float = -np.inf

    def knots(self) -> Knots:
        spans = []
        for (begin, end), ramp in zip(itertools.pairwise(self.edges), self.ramps, strict=True):
            ramp = ramp and end - begin > 1
            spans += [(begin, begin), (end - 1, end - 1)] if ramp else [(begin, end - 1)]
        return Knots(*np.array(spans).T)


def reduce_to_steps(
    run: ModelMap, problem: Problem, protocol: Floats, count: int, ramps: bool, method: Method
) -> Steps:
    """Fits `count` steps to a protocol, then optimizes their values and the times between them.

    Parameters may jump from one step to the next, so there is no smoothing penalty.
    """
    if not 1 <= count <= len(protocol):
        raise InputError(f"The number of steps is {count}, but must be 1 to {len(protocol)}.")
    problem = replace(problem, smoothing=0)
    fits = (nearest_steps(problem, protocol, count, kind) for kind in sorted({False, ramps}))
    options = [replace(fit, ramps=(ramps,) * count) for fit in fits if fit]
    if not (best := best_tuned(run, problem, options, method)):
        raise InputError(
            f"No protocol of {count} {'steps' if ramps else 'holds'} was found that obeys "
            "the fixed values and rate limits within the feasibility set. Allow more steps."
        )
    best = with_best_edges(run, problem, best, method)
    least = best.objective - _WORTH_A_RAMP
    for k in range(count if ramps else 0):
        option = replace(best, ramps=(*best.ramps[:k], False, *best.ramps[k + 1 :]))
        held = best_tuned(run, problem, [option], method)
        if held and held.objective >= least:
            best = held
    knots = best.knots()
    (exact,) = run(lambda model, v: ascend_exactly(model, problem, v, method, knots), [best.values])
    return replace(best, values=exact.values, objective=exact.objective)


def best_tuned(
    run: ModelMap, problem: Problem, options: list[Steps], method: Method
) -> Steps | None:
    """Optimizes the parameter values of several step protocols, and returns the best of them.

    None if none of these `options` obeys the limits.
    """
    tuned = filter(None, run(partial(_tune, problem=problem, method=method), options))
    return max(tuned, key=lambda steps: round(steps.objective, 12), default=None)


def with_best_edges(run: ModelMap, problem: Problem, best: Steps, method: Method) -> Steps:
    """Optimizes the switching times between the steps of `best`, by ever shorter shifts."""
    shift = max(1, problem.intervals // 16)
    while shift:
        moved = best_tuned(run, problem, _moves(best, shift), method)
        if moved and moved.objective > best.objective + method.tolerance * abs(best.objective):
            best = moved
        else:
            shift //= 2
    return best


def _tune(model: Model, steps: Steps, problem: Problem, method: Method) -> Steps | None:
    try:
        optimum = ascend(model, problem, steps.values, method, steps.knots())
    except InputError:  # these steps cannot obey the limits, but others may
        return None
    return replace(steps, values=optimum.values, objective=optimum.objective) if optimum else None


def _moves(steps: Steps, shift: int) -> list[Steps]:
    """All variants of `steps` with one switching time moved by `shift` intervals, either way."""
    moves = []
    for k, sign in itertools.product(range(1, len(steps.edges) - 1), (-1, 1)):
        edges = (*steps.edges[:k], steps.edges[k] + sign * shift, *steps.edges[k + 1 :])
        if edges[k - 1] < edges[k] < edges[k + 1]:
            rows = np.interp(np.arange(edges[-1]) + 0.5, edges, steps.edges).astype(int)
            moves.append(replace(steps, edges=edges, values=steps.values[rows]))
    return moves


def nearest_steps(problem: Problem, protocol: Floats, count: int, ramps: bool) -> Steps | None:
    """The least-squares fit of `count` holds or ramps to a protocol, by dynamic programming.

    None if the problem's fixed values allow no such steps.
    """
    pinned = problem.limits.pinned
    size = len(protocol)
    changes = np.flatnonzero(
        (np.diff(np.nan_to_num(pinned, nan=np.finfo(float).max / 4), axis=0) != 0).any(axis=1)
    )
    spread = np.linspace(0, size, min(size, max(_COARSE_EDGES, count)) + 1).round().astype(int)
    edges = np.union1d(spread, changes + 1).tolist()
    scaled, fixed = (problem.domain.offsets(v, problem.domain.lower) for v in (protocol, pinned))

    @cache
    def cost(begin: int, end: int) -> float:
        return _misfit(scaled[begin:end], fixed[begin:end], ramps)

    best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, (0,))}
    for steps_left in reversed(range(count)):
        best = {
            b: min(
                (round(total + cost(a, b), 9), (*path, b))
                for a, (total, path) in best.items()
                if a < b
            )
            for b in (edges if steps_left else [size])
            if b > min(best)
        }
    total, path = best[size]
    return Steps(path, (ramps,) * count, protocol) if total < np.inf else None


def _misfit(values: Floats, pinned: Floats, ramp: bool) -> float:
    """The squared error of the best fit of one hold or ramp to `values`.

    It is infinite if the fixed values in `pinned` rule such a step out.
    """
    centred = np.arange(len(values)) - (len(values) - 1) / 2
    total = 0.0
    for column, fixed in zip(values.T, pinned.T, strict=True):
        levels = np.unique(fixed[~np.isnan(fixed)])
        if len(levels) and not (ramp and np.isnan(fixed[1:-1]).all()):
            total += ((column - levels[0]) ** 2).sum() if len(levels) == 1 else np.inf
        else:
            trend = (centred @ column) ** 2 / (centred @ centred) if ramp and len(column) > 1 else 0
            total += column.var() * len(column) - trend
    return total
