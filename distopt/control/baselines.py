"""The best plain protocols, which an optimized one has to beat: a ramp, and two holds."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend, ascend_exactly
from distopt.control.equations import backward, forward
from distopt.control.guesses import Family, propose
from distopt.control.knots import Knots
from distopt.control.objective import final_yield
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.errors import InputError
from distopt.markov.model import Model

_SWITCHES = 8  # times that are tried at once, between two holds
_Ascent = Callable[[Model, Problem, Floats, Method, Knots], Optimum | None]


def ramp_knots(intervals: int) -> Knots:
    ends = np.unique([0, intervals - 1])
    return Knots(ends, ends)


def two_step_knots(values: Floats) -> Knots:
    """The two holds that are nearest to a protocol."""
    if len(values) == 1:
        return Knots.constant(1)
    spread = np.ptp(values, axis=0)
    centred = (values - values.mean(axis=0)) / np.where(spread, spread, 1)
    before = np.arange(1, len(values))
    explained = (np.cumsum(centred, axis=0)[:-1] ** 2).sum(axis=1) / before / before[::-1]
    return _holds(int(before[explained.round(12).argmax()]), len(values))


def best_ramp(
    run: ModelMap, problem: Problem, method: Method, constant: Floats, guesses: Sequence[Floats]
) -> Optimum | None:
    """The best protocol that is linear in time, or None if the limits allow none."""
    climb = partial(_climb, knots=ramp_knots(problem.intervals))
    return _best(run, climb, problem, method, _starts(run, problem, "ramp", constant, guesses))


def best_two_step(
    run: ModelMap, problem: Problem, method: Method, constant: Floats, guesses: Sequence[Floats]
) -> Optimum | None:
    """The best protocol of two holds, or None if the limits allow none."""
    starts = _starts(run, problem, "step", constant, guesses)
    return _best(run, _climb_two_step, problem, method, starts)


def _starts(
    run: ModelMap, problem: Problem, family: Family, constant: Floats, guesses: Sequence[Floats]
) -> list[Floats]:
    return [*guesses, *propose(run, problem, constant, [family], 1, np.random.default_rng(0))]


def _best(
    run: ModelMap,
    climb: Callable[..., Optimum | None],
    problem: Problem,
    method: Method,
    starts: Sequence[Floats],
) -> Optimum | None:
    """On a large model, only the start that leads after a few steps climbs to the end."""

    def highest(starts: Sequence[Floats], **settings: Any) -> Optimum | None:
        found: Iterable[Optimum] = filter(None, run(partial(climb, **settings), starts))
        return max(found, key=lambda optimum: round(optimum.objective, 12), default=None)

    if problem.floor:
        leader = highest(starts, problem=problem.rough, method=method.brief, ascent=ascend)
        starts = [leader.values] if leader else []
    return highest(starts, problem=problem, method=method, ascent=ascend_exactly)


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
    best, knots = None, two_step_knots(guess)
    while found := _climb(model, guess, problem, method, ascent, knots):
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
        before = forward(model.exact, problem.start, first, floor=problem.floor)
        yields = np.zeros(len(values))
        for n, later, _ in backward(model.exact, problem.target.astype(float), second):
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


def _holds(switch: int, intervals: int) -> Knots:
    return Knots(np.array([0, switch]), np.array([switch - 1, intervals - 1]))
