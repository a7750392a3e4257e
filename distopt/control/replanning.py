"""The paper's kind of feedback: after each observation, optimize the rest of the protocol anew."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, ascend
from distopt.control.equations import backward
from distopt.control.limits import Constraints, Limits
from distopt.control.objective import final_yield
from distopt.control.problem import ModelMap, Problem, stretch
from distopt.markov.model import Model

_WORTHWHILE = 1e-6  # the least gain for which a state leaves the values that others use
_LIKELY = 1e-3  # rarer states take the best plan at hand, without climbing from it
_REPLAN_ITERATIONS = 15
_DETOURS = (1, 3, 8)  # intervals


def replanned_values(run: ModelMap, problem: Problem, open_loop: Floats, method: Method) -> Floats:
    """A feedback policy that optimizes the remaining protocol anew from each observed state.

    It applies the first values of that protocol, which is planned as if no later observation would
    come. The result has the shape (intervals, states, parameters).
    """
    method = replace(method, max_iterations=min(method.max_iterations, _REPLAN_ITERATIONS))
    policy = np.empty((problem.intervals, len(problem.start), open_loop.shape[1]))
    probabilities = problem.start
    plans: list[Floats] = []
    for n in range(problem.intervals):
        limits = Limits(problem.limits.pinned[n:], problem.limits.rise[n:], problem.limits.fall[n:])
        remaining = replace(problem, limits=limits, smoothing=0, terms=(final_yield,))
        candidates = _candidates(remaining, open_loop, plans)
        yields = np.array(run(partial(_values, problem=remaining), candidates))
        choice = (yields >= yields.max(axis=0) / (1 + _WORTHWHILE)).argmax(axis=0)
        policy[n] = np.array([candidate[0] for candidate in candidates])[choice]
        likely = np.flatnonzero(probabilities >= _LIKELY)
        starts = [(int(state), candidates[choice[state]]) for state in likely]
        plans = run(partial(_replan, problem=remaining, method=method), starts)
        for state, plan in zip(likely, plans, strict=True):
            policy[n, state] = plan[0]
        (probabilities,) = run(partial(_advance, before=probabilities), [policy[n]])
    return policy


def _candidates(remaining: Problem, open_loop: Floats, plans: Sequence[Floats]) -> list[Floats]:
    """Initial guesses for the protocol over the `remaining` intervals.

    They are the tails of `open_loop` and of the earlier `plans`, and `open_loop` begun again, at
    once or after a detour to a corner of the domain. The detours are needed because a gradient
    cannot lead from a trap to melting it, where the rate of melting is nil.
    """
    count = remaining.intervals
    guesses = [open_loop[-count:], *(plan[1:] for plan in plans), stretch(open_loop, count)]
    for corner in remaining.domain.spread(1):
        for detour in (length for length in _DETOURS if length < count):
            again = stretch(open_loop, count - detour)
            guesses.append(np.concatenate([np.tile(corner, (detour, 1)), again]))
    constraints = Constraints(remaining.limits, remaining.domain)
    return [allowed for allowed in map(constraints.project, guesses) if allowed is not None]


def _values(model: Model, protocol: Floats, problem: Problem) -> Floats:
    """The protocol's final yield from each initial state."""
    ((_, values, _),) = deque(backward(model, problem.target.astype(float), protocol), maxlen=1)
    return values


def _advance(model: Model, choices: Floats, before: Floats) -> Floats:
    """The probabilities after one interval, in which each state has its own parameters."""
    points, taken = np.unique(choices, axis=0, return_inverse=True)
    menu = model.menu(points)
    assert menu
    return menu.forward(before[:, None] * (taken[:, None] == np.arange(len(points)))).sum(axis=1)


def _replan(model: Model, start: tuple[int, Floats], problem: Problem, method: Method) -> Floats:
    state, guess = start
    observed = replace(problem, start=np.eye(1, len(problem.start), state)[0])
    optimum = ascend(model, observed, guess, method)
    return guess if optimum is None else optimum.values
