"""Closed-loop control: the parameters for each interval depend on the state seen at its start.

A policy is an array of shape (intervals, states, parameters). Both kinds here maximize the final
yield, within the domain and the fixed values.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, ascend
from distopt.control.equations import backward, forward, steps_of
from distopt.control.limits import Constraints, Limits
from distopt.control.objective import final_yield
from distopt.control.problem import ModelMap, Problem, stretch
from distopt.control.sweeps import Choices
from distopt.errors import InputError
from distopt.markov.model import Model

_WORTHWHILE = 1e-6  # the least gain for which a state leaves the values that others use
_LIKELY = 1e-3  # rarer states take the best plan at hand, without climbing from it
_REPLAN_ITERATIONS = 15
_DETOURS = (1, 3, 8)  # intervals


def exact_policy(run: ModelMap, problem: Problem, open_loop: Floats, points: Floats) -> Floats:
    """The optimal feedback policy that chooses among `points`, by dynamic programming.

    It may also follow `open_loop`, so it does no worse than that protocol.
    """
    check_feedback(problem)
    return run(partial(_backward_induction, problem=problem, open_loop=open_loop), [points])[0]


def _backward_induction(
    model: Model, points: Floats, problem: Problem, open_loop: Floats
) -> Floats:
    # With the protocol's own values wherever the fixed ones change, every interval has a choice.
    pinned = np.nan_to_num(problem.limits.pinned, nan=np.inf)
    changes = np.unique(pinned, return_index=True, axis=0)[1]
    model = model.exact
    choices = Choices.of(model, problem, np.vstack([points, open_loop[changes]]))
    assert choices
    points = choices.points
    menu = choices.menu
    value = problem.target.astype(float)
    policy = np.empty((problem.intervals, len(value), points.shape[1]))
    nowhere = 0 * value
    kept = problem.kept(open_loop)
    for n, step in zip(reversed(range(len(policy))), steps_of(model, open_loop[::-1]), strict=True):
        by_open_loop = step.backward(nowhere, value)[0]
        if kept is not None:
            by_open_loop *= kept[n]
        expected = menu.backward(menu.repeated(value)) * (1 - choices.hazards)
        expected[:, ~choices.allowed[n]] = -np.inf
        # Of points that are as good, all states take the first, so that few differ.
        near_best = expected >= expected.max(axis=1, keepdims=True) / (1 + _WORTHWHILE)
        choice = near_best.argmax(axis=1)
        best = expected[np.arange(len(value)), choice]
        better = best > by_open_loop * (1 + _WORTHWHILE)
        policy[n] = np.where(better[:, None], points[choice], open_loop[n])
        value = np.where(better, best, by_open_loop)
    return policy


def replanning_policy(run: ModelMap, problem: Problem, open_loop: Floats, method: Method) -> Floats:
    """A feedback policy that optimizes the remaining protocol anew from each observed state.

    It applies the first values of that protocol, which is planned as if no later observation would
    come.
    """
    check_feedback(problem)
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
    return forward(model, before, choices[None])[-1]


def _replan(model: Model, start: tuple[int, Floats], problem: Problem, method: Method) -> Floats:
    state, guess = start
    observed = replace(problem, start=np.eye(1, len(problem.start), state)[0])
    optimum = ascend(model, observed, guess, method)
    return guess if optimum is None else optimum.values


def check_feedback(problem: Problem) -> None:
    if problem.limits.limits_rates:
        raise InputError(
            "A feedback policy knows the state but not the earlier values, so it cannot obey "
            "max_rise or max_fall. Remove those limits for feedback."
        )
