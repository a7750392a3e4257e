"""The best simple protocols, which an optimized one has to beat: a ramp, and two holds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend_exactly
from distopt.control.knots import Knots
from distopt.control.problem import Evaluation, ModelMap, Problem, local_map
from distopt.control.starts import random_starts
from distopt.control.steps import Steps, best_tuned, nearest_steps, with_best_edges
from distopt.control.sweeps import Choices
from distopt.markov.model import Model

_SHAPES = {"ramp": (1, True), "two-step": (2, False)}  # how many steps, and whether they ramp
_RANDOM_STARTS = 48


def best_baselines(
    run: ModelMap, problem: Problem, method: Method, constant: Floats, guesses: Sequence[Floats]
) -> dict[str, tuple[Optimum, Knots]]:
    """The best `ramp`, which is linear in time, and the best `two-step` protocol of two holds.

    A shape that the limits forbid is left out.
    """
    designs = [each[0] for each in guesses] if problem.limits.design.any() else [constant]
    starts = [
        *guesses,
        *run(_two_holds, [(problem.with_design(point), constant) for point in designs]),
    ]
    optima = run(partial(_best, problem=problem, method=method, starts=starts), [*_SHAPES.values()])
    return {name: best for name, best in zip(_SHAPES, optima, strict=True) if best}


def _two_holds(model: Model, part: tuple[Problem, Floats]) -> Floats:
    """A protocol of two holds, as an initial guess for the best ramp and two-step protocols.

    It is the best of all pairs of points on a grid. If the model cannot tabulate its transition
    matrices there, it is the best of some random step protocols.
    """
    problem, constant = part
    if choices := Choices.of(model, problem):
        return choices.best_two_holds()
    drawn = random_starts(problem, constant, ["step"], _RANDOM_STARTS, np.random.default_rng(0))
    inside = map(problem.domain.project, drawn)
    return max(inside, key=lambda values: round(Evaluation(model, problem, values).value, 12))


def _best(
    model: Model, shape: tuple[int, bool], problem: Problem, method: Method, starts: list[Floats]
) -> tuple[Optimum, Knots] | None:
    run = local_map(model)
    count, ramps = shape
    count = min(count, problem.intervals)
    options = [nearest_steps(problem, start, count, ramps) for start in starts]
    best: Steps | None = best_tuned(run, problem, [*filter(None, options)], method.brief)
    if not best:
        return None
    while True:  # the values and the time between two holds improve in turn
        moved = with_best_edges(run, problem, best, replace(method, max_iterations=0))
        if moved.edges == best.edges:
            break
        best = best_tuned(run, problem, [moved], method.brief) or moved
    optimum = ascend_exactly(model, problem, best.values, method, best.knots())
    return (optimum, best.knots()) if optimum else None
