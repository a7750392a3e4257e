"""Protocols to start the search from."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.limits import Constraints
from distopt.control.problem import Evaluation, ModelMap, Problem
from distopt.control.thinning import roughly
from distopt.markov.model import Model

Family = Literal["constant", "step", "ramp", "oscillating"]
FAMILIES: tuple[Family, ...] = ("constant", "step", "ramp", "oscillating")

_MOST_PAIRS = 100
_SWITCHES = (0.25, 0.5, 0.8)
_PERIODS = (2, 6)


def propose(
    run: ModelMap,
    problem: Problem,
    constant: Floats,
    families: Sequence[Family],
    count: int,
    rng: np.random.Generator,
) -> list[Floats]:
    """The `count` most promising guesses, taken from each family in turn.

    They move between the best constant, the domain's centre and its corners. Candidates are
    ranked by versions that only jump between those points, which need few matrices.
    """
    domain = problem.domain
    anchors = [constant, domain.centre, *domain.spread(1)]
    pairs = list(itertools.permutations(anchors, 2))
    pairs = [pairs[i] for i in np.sort(rng.permutation(len(pairs))[:_MOST_PAIRS])]
    phase = (np.arange(problem.intervals)[:, None] + 0.5) / problem.intervals
    blends = {
        "step": [(phase > switch).astype(float) for switch in _SWITCHES],
        "ramp": [phase],
        "oscillating": [(1 + np.cos(2 * np.pi * n * phase)) / 2 for n in _PERIODS],
    }
    jumps = {(blend > 0.5).tobytes(): blend > 0.5 for f in families for blend in blends.get(f, ())}
    screen = partial(_screen, problem=problem, jumps=jumps)
    scores, ranked = run(screen, pairs) if jumps else [], []
    for family in families:
        if family == "constant":
            ranked.append([np.tile(point, (problem.intervals, 1)) for point in anchors[:2]])
            continue
        keys = [(blend > 0.5).tobytes() for blend in blends[family]]
        own = np.array([[each[key] for key in keys] for each in scores]).round(12)
        order = np.argsort(-own.max(axis=1), kind="stable")[:count]
        chosen = [(pairs[i], blends[family][own[i].argmax()]) for i in order]
        ranked.append([domain.between(a, b, blend) for (a, b), blend in chosen])
    turns = itertools.chain.from_iterable(itertools.zip_longest(*ranked))
    return [guess for guess in turns if guess is not None][:count]


def _screen(
    model: Model, pair: tuple[Floats, Floats], problem: Problem, jumps: Mapping[bytes, Flags]
) -> dict[bytes, float]:
    """The objective of each protocol that `jumps` to the second of two points where it is set."""
    model, problem = roughly(model, problem)
    constraints, scores = Constraints(problem.limits, problem.domain), {}
    for key, at_second in jumps.items():
        values = constraints.project(np.where(at_second, pair[1], pair[0]))
        scores[key] = -np.inf if values is None else Evaluation(model, problem, values).value
    return scores
