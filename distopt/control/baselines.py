"""The best plain protocols, which an optimized one has to beat: a ramp, and two holds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend, ascend_exactly, ascend_roughly
from distopt.control.equations import backward, forward
from distopt.control.guesses import Family, propose
from distopt.control.knots import Knots
from distopt.control.objective import final_yield
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.control.thinning import thinned
from distopt.errors import InputError
from distopt.markov.model import Model

_SWITCHES = 8  # times that are tried at once, between two holds
_FAMILIES: dict[str, Family] = {"ramp": "ramp", "two-step": "step"}
_Ascent = Callable[[Model, Problem, Floats, Method, Knots], Optimum | None]


def best_baselines(
    run: ModelMap, problem: Problem, method: Method, constant: Floats, guesses: Sequence[Floats]
) -> dict[str, tuple[Optimum, Knots]]:
    """The best `ramp`, which is linear in time, and the best `two-step` protocol of two holds.

    A shape that the limits forbid is left out. On a large model, only the start that leads after a
    few steps climbs to the end.
    """

    def highest(starts: Sequence[tuple[str, Floats]], **settings: Any) -> dict[str, Optimum]:
        found = zip(starts, run(partial(_climb_as, **settings), starts), strict=True)
        climbed = [(shape, optimum) for (shape, _), optimum in found if optimum]
        return dict(sorted(climbed, key=lambda pair: -round(pair[1].objective, 12))[::-1])

    screened = propose(run, problem, constant, [*_FAMILIES.values()], 2, np.random.default_rng(0))
    starts = [
        (shape, guess)
        for shape, own in zip(_FAMILIES, screened, strict=True)
        for guess in (*guesses, own)
    ]
    if problem.floor:
        leaders = highest(starts, problem=problem, method=method.brief, ascent=ascend_roughly)
        starts = [(shape, leader.values) for shape, leader in leaders.items()]
    best = highest(starts, problem=problem, method=method, ascent=ascend_exactly)
    knots = {"ramp": _ramp_knots, "two-step": _two_step_knots}
    return {s: (best[s], knots[s](best[s].values)) for s in _FAMILIES if s in best}


def _climb_as(model: Model, start: tuple[str, Floats], **settings: Any) -> Optimum | None:
    shape, guess = start
    if shape == "ramp":
        return _climb(model, guess, knots=_ramp_knots(guess), **settings)
    return _climb_two_step(model, guess, **settings)


def _climb(
    model: Model, guess: Floats, problem: Problem, method: Method, ascent: _Ascent, knots: Knots
) -> Optimum | None:
    try:
        return ascent(model, problem, guess, method, knots)
    except InputError:  # this shape cannot obey the limits
        return None


def _climb_two_step(
    model: Model, guess: Floats, problem: Problem, method: Method, ascent: _Ascent
) -> Optimum | None:
    """Improves the two holds' values and the time between them in turn."""
    if ascent is ascend_exactly and (cheaper := thinned(model, problem)) is not model:
        near = _climb_two_step(cheaper, guess, replace(problem, occupancy=None), method, ascend)
        guess = near.values if near else guess
        return _climb(model, guess, problem, method, ascent, _two_step_knots(guess))
    best, knots = None, _two_step_knots(guess)
    for _ in range(1 + method.max_iterations // 3):
        if not (found := _climb(model, guess, problem, method, ascent, knots)):
            break
        if best and found.objective <= best.objective + 10 * method.tolerance * abs(best.objective):
            break
        best = found
        if (
            len(guess) == 1
            or (switch := _best_switch(model, problem, best.values)) == knots.first[1]
        ):
            break
        knots = _holds(switch, len(guess))
        guess = knots.expand(best.values[[0, -1]])
    return best


def _best_switch(model: Model, problem: Problem, values: Floats) -> int:
    """The interval in which the second of two holds had best begin, by an ever finer scan."""
    if problem.floor and problem.terms == (final_yield,) and not problem.apparatus:
        # On a large model, one sweep under each hold gives the yields for all switches at once.
        first, second = (np.tile(values[n], (len(values), 1)) for n in (0, -1))
        model, yields = thinned(model, problem).exact, np.zeros(len(values))
        before = forward(model, problem.start, first, floor=problem.floor)
        for n, later, _ in backward(model, problem.target.astype(float), second):
            yields[n] = before[n] @ later
        return 1 + int(yields[1:].argmax())

    def objective(switch: int) -> float:
        moved = _holds(switch, len(values)).expand(values[[0, -1]])
        return round(Evaluation(model, problem, moved).value, 12)

    low, high = 1, len(values) - 1
    while True:
        tried = np.unique(np.linspace(low, high, _SWITCHES).round().astype(int)).tolist()
        place = int(np.argmax([*map(objective, tried)]))
        if high - low < _SWITCHES:
            return tried[place]
        low, high = tried[max(place - 1, 0)], tried[min(place + 1, len(tried) - 1)]


def _ramp_knots(values: Floats) -> Knots:
    ends = np.unique([0, len(values) - 1])
    return Knots(ends, ends)


def _two_step_knots(values: Floats) -> Knots:
    """The two holds that are nearest to a protocol."""
    if len(values) == 1:
        return Knots.constant(1)
    spread = np.ptp(values, axis=0)
    centred = (values - values.mean(axis=0)) / np.where(spread, spread, 1)
    before = np.arange(1, len(values))
    explained = (np.cumsum(centred, axis=0)[:-1] ** 2).sum(axis=1) / before / before[::-1]
    return _holds(int(before[explained.round(12).argmax()]), len(values))


def _holds(switch: int, intervals: int) -> Knots:
    return Knots(np.array([0, switch]), np.array([switch - 1, intervals - 1]))
