"""Reduces a protocol to a few holds and ramps, as a laboratory's controller stores them."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, ascend_exactly
from distopt.control.knots import Knots
from distopt.control.problem import ModelMap, Problem
from distopt.errors import InputError
from distopt.markov.model import Model

_COARSE_EDGES = 64
_WORTH_A_RAMP = 5e-4  # of the objective


@dataclass(frozen=True)
class Steps:
    """Step k spans the intervals from `edges[k]` up to `edges[k + 1]`; it ramps or holds."""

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
    tune = partial(_tune, problem=replace(problem, smoothing=0), method=method)

    def best_of(options: list[Steps]) -> Steps:
        return max(run(tune, options), key=lambda steps: round(steps.objective, 12))

    fits = {_segment(problem, protocol, count, kind) for kind in (False, ramps)} - {()}
    best = (
        best_of([Steps(edges, (ramps,) * count, protocol) for edges in sorted(fits)])
        if fits
        else None
    )
    if best is None or best.objective == -np.inf:
        raise InputError(
            f"No protocol of {count} {'steps' if ramps else 'holds'} was found that obeys "
            "the fixed values and rate limits within the feasibility set. Allow more steps."
        )
    shift = max(1, len(protocol) // 8)
    while shift:
        moves = _moves(best, shift)
        moved = best_of(moves) if moves else best
        if moved.objective > best.objective + method.tolerance:
            best = moved
        else:
            shift //= 2
    floor = best.objective - _WORTH_A_RAMP
    for k in range(count if ramps else 0):
        held = best_of([replace(best, ramps=(*best.ramps[:k], False, *best.ramps[k + 1 :]))])
        best = held if held.objective >= floor else best
    return best


def _tune(model: Model, steps: Steps, problem: Problem, method: Method) -> Steps:
    try:
        optimum = ascend_exactly(model, problem, steps.values, method, steps.knots())
    except InputError:  # these steps cannot obey the limits, but others may
        optimum = None
    if optimum is None:
        return replace(steps, objective=-np.inf)
    return replace(steps, values=optimum.values, objective=optimum.objective)


def _moves(steps: Steps, shift: int) -> list[Steps]:
    """The same values with one inner edge moved."""
    moves = []
    for k, sign in itertools.product(range(1, len(steps.edges) - 1), (-1, 1)):
        edges = (*steps.edges[:k], steps.edges[k] + sign * shift, *steps.edges[k + 1 :])
        if edges[k - 1] < edges[k] < edges[k + 1]:
            rows = np.interp(np.arange(edges[-1]) + 0.5, edges, steps.edges).astype(int)
            moves.append(replace(steps, edges=edges, values=steps.values[rows]))
    return moves


def _segment(problem: Problem, protocol: Floats, count: int, ramps: bool) -> tuple[int, ...]:
    """The edges of the steps nearest to the protocol, by dynamic programming; () if none fit."""
    pinned, size = problem.limits.pinned, len(protocol)
    changes = np.flatnonzero(
        (np.diff(np.nan_to_num(pinned, nan=np.finfo(float).max / 4), axis=0) != 0).any(axis=1)
    )
    spread = np.linspace(0, size, min(size, max(_COARSE_EDGES, count)) + 1).round().astype(int)
    edges = np.union1d(spread, changes + 1).tolist()
    scaled, fixed = (problem.domain.offsets(v, problem.domain.lower) for v in (protocol, pinned))
    cost = {
        (a, b): _misfit(scaled[a:b], fixed[a:b], ramps) for a, b in itertools.combinations(edges, 2)
    }
    best: dict[int, tuple[float, tuple[int, ...]]] = {0: (0.0, (0,))}
    for _ in range(count):
        best = {
            b: min(
                (round(total + cost[a, b], 9), (*path, b))
                for a, (total, path) in best.items()
                if a < b
            )
            for b in edges
            if b > min(best)
        }
    return best[size][1] if best[size][0] < np.inf else ()


def _misfit(values: Floats, pinned: Floats, ramp: bool) -> float:
    """The squared distance to the nearest step, or infinity if fixed values rule one out."""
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
