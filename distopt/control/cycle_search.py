"""Finds good cycles: random ones of each period, whose values and timing then improve in turn."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, ascend
from distopt.control.cycles import MOST_STEPS, Repeats, Timing
from distopt.control.limits import Constraints
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.errors import InputError
from distopt.markov.model import Model

_PERIODS = 8
_DRAWS = 32  # for each period and number of steps
_MOST_TURNS = 12


class _Cycling(NamedTuple):
    objective: float
    timing: Timing
    values: Floats


def cyclic_starts(
    run: ModelMap, problem: Problem, free: Sequence[Floats], seed: int
) -> list[Floats]:
    """Cycles to climb from. Their holds begin at values that the `free` protocols take."""
    periods = np.unique(
        np.geomspace(min(2, problem.intervals), problem.intervals, _PERIODS).round()
    )
    kinds = [(int(p), steps) for p in periods for steps in range(2, MOST_STEPS + 1) if steps <= p]
    found = run(partial(_best_drawn, problem=problem, free=free, seed=seed), kinds)
    return [each.values for each in found if each]


def retimed(model: Model, problem: Problem, values: Floats) -> Floats:
    """Improves the timing and the values of a cyclic protocol. Any other is returned as it is."""
    assert problem.shape
    timing = problem.shape.timing(values)
    start = timing and _tried(model, problem, timing, timing.rows(values))
    return _improved(model, problem, start).values if start else values


def _best_drawn(
    model: Model, kind: tuple[int, int], problem: Problem, free: Sequence[Floats], seed: int
) -> _Cycling | None:
    rng = np.random.default_rng([seed, *kind])
    tried = (_tried(model, problem, *each) for each in _drawn(problem, *kind, free, rng))
    best = max(filter(None, tried), key=_rounded, default=None)
    return best and _improved(model, problem, best)


def _drawn(
    problem: Problem, period: int, steps: int, free: Sequence[Floats], rng: np.random.Generator
) -> Iterator[tuple[Timing, Floats]]:
    total = problem.intervals
    pools = np.unique(np.vstack(free), axis=0), problem.domain.spread(_DRAWS)
    for _ in range(_DRAWS):
        cuts = np.sort(rng.choice(np.arange(1, period), steps - 1, replace=False))
        lead, ending = rng.integers((total - period) // 4 + 1, size=2).tolist()
        lengths = tuple(np.diff([0, *cuts, period]).tolist())
        inner = [rng.choice(pools[rng.random() < 0.25]) for _ in range(steps)]
        timing = Timing(lead, lengths, (total - lead - ending) // period, total)
        yield timing, np.array([free[0][0], *inner, free[0][-1]])


def _tried(model: Model, problem: Problem, timing: Timing, rows: Floats) -> _Cycling | None:
    """The allowed protocol with this timing that is nearest to the holds `rows`, if any."""
    knots = Repeats.of(timing)
    try:
        limits = knots.limits(problem.limits)
    except InputError:
        return None
    allowed = Constraints(limits, problem.domain).project(rows[timing.holds[knots.first]])
    if allowed is None:
        return None
    values = knots.expand(allowed)
    return _Cycling(Evaluation(model, problem, values).value, timing, values)


def _improved(model: Model, problem: Problem, best: _Cycling) -> _Cycling:
    method = Method().brief
    for _ in range(_MOST_TURNS):
        if optimum := ascend(model, problem, best.values, method, Repeats.of(best.timing)):
            best = best._replace(objective=optimum.objective, values=optimum.values)
        rows = best.timing.rows(best.values)
        others = (_tried(model, problem, timing, rows) for timing in best.timing.neighbours())
        better = max(filter(None, others), key=_rounded, default=best)
        if better.objective <= best.objective + method.tolerance * abs(best.objective):
            break
        best = better
    return best


def _rounded(each: _Cycling) -> float:
    return round(each.objective, 12)
