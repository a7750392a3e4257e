"""The global search: sweeps from many starts, climbs from the best, and noisy restarts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend_exactly, ascend_roughly
from distopt.control.guesses import FAMILIES, Family, propose
from distopt.control.objective import final_yield
from distopt.control.problem import ModelMap, Problem
from distopt.control.sweeps import swept
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

KEPT_OPTIMA = 10
_POLISHED = 4  # of the protocols that sweeps end at
_MOST_SWEPT = 3  # parameters, whose menu is a fine grid
_DISTINCT = 0.05  # root-mean-square difference, as a share of the domain's width


@dataclass(frozen=True)
class Search:
    """Sweeps begin from `starts` random protocols, or more on a small model. Where they do not know
    the whole problem, as many guesses are drawn from `families` too.

    Only the `finalists` that lead after a few steps climb to the end; None stands for all. Each is
    restarted from its best protocol plus noise, `noise_size` times the domain's width, until
    `restarts` tries in a row bring nothing.
    """

    method: Method = field(default_factory=Method)
    starts: int = 8
    finalists: int | None = None
    families: Sequence[Family] = FAMILIES
    restarts: int = 0
    noise: Literal["plain", "biased"] = "plain"
    noise_size: float = 0.1
    seed: int = 0


def search(
    run: ModelMap,
    problem: Problem,
    settings: Search,
    constant: Floats,
    guesses: Sequence[Floats] = (),
) -> list[Optimum]:
    """The best distinct optima, best first, from the caller's `guesses` and generated ones.

    `constant` is the best constant's parameters. Objectives are those of the exact model.
    """
    rng = np.random.default_rng(settings.seed)
    starts = list(guesses)
    if settings.starts and final_yield in problem.terms:
        known = [np.tile(constant, (problem.intervals, 1)), *guesses]
        starts += run(partial(_sweep, problem=problem, settings=settings), [known])[0]
    if settings.starts and (len(starts) == len(guesses) or not _sweeps_know(problem)):
        starts += propose(run, problem, constant, settings.families, settings.starts, rng)
    if not starts:
        raise InputError("There is nothing to start from. Give a guess, or raise optimizer.starts.")
    if len(starts) > (settings.finalists or len(starts)):
        ahead = run(partial(_heat, problem=problem, method=settings.method), starts)
        leaders = distinct(list(filter(None, ahead)), problem.domain)[: settings.finalists]
        starts = [leader.values for leader in leaders]
    found = run(partial(_explore, problem=problem, settings=settings), list(enumerate(starts)))
    optima = [optimum for some in found for optimum in some]
    if not optima:
        raise InputError(
            "No protocol was found that obeys the fixed values and rate limits and stays in the "
            "feasibility set. Loosen them, or add nodes around the fixed values."
        )
    return distinct(optima, problem.domain)[:KEPT_OPTIMA]


def _sweep(model: Model, guesses: list[Floats], problem: Problem, settings: Search) -> list[Floats]:
    """The best few protocols that differ. A box has no matrices to sweep over."""
    if not model.exact._is_linear:
        return []
    kept: list[Floats] = []
    for values in swept(model, guesses, problem, settings.starts, settings.seed):
        if all(_differ(values, other, problem.domain) for other in kept):
            kept.append(values)
    return kept[: min(_POLISHED, settings.finalists or _POLISHED)]


def _sweeps_know(problem: Problem) -> bool:
    is_plain = problem.terms == (final_yield,) and not problem.apparatus
    return is_plain and not problem.limits.limits_rates and len(problem.domain.names) <= _MOST_SWEPT


def no_worse_than(
    plain: Optimum, optima: list[Optimum], run: ModelMap, problem: Problem, method: Method
) -> list[Optimum]:
    """The optima, led by a `plain` protocol or by what lies above it, if they all fall short."""
    if plain.objective <= optima[0].objective + method.tolerance * abs(optima[0].objective):
        return optima
    (climbed,) = run(partial(_climb, problem=problem, method=method), [plain.values])
    return distinct([*filter(None, [climbed]), plain, *optima], problem.domain)[:KEPT_OPTIMA]


def _climb(model: Model, guess: Floats, problem: Problem, method: Method) -> Optimum | None:
    return ascend_exactly(model, problem, guess, method)


def _heat(model: Model, guess: Floats, problem: Problem, method: Method) -> Optimum | None:
    return ascend_roughly(model, problem, guess, method)


def _explore(
    model: Model, start: tuple[int, Floats], problem: Problem, settings: Search
) -> list[Optimum]:
    number, guess = start
    rng = np.random.default_rng([settings.seed, number])
    best = ascend_exactly(model, problem, guess, settings.method)
    if best is None:
        return []
    optima, failures = [best], 0
    spread = settings.noise_size * problem.domain.extent
    while failures < settings.restarts:
        noise = spread * rng.normal(size=guess.shape)
        if settings.noise == "biased":
            noise = np.copysign(noise, best.gradient)
        shaken = problem.domain.moved(best.values, noise)
        again = ascend_exactly(model, problem, shaken, settings.method)
        failures += 1
        if again is not None:
            optima.append(again)
            if again.objective > best.objective + 10 * settings.method.tolerance:
                best, failures = again, 0
    return distinct(optima, problem.domain)[:KEPT_OPTIMA]


def distinct(optima: list[Optimum], domain: Domain) -> list[Optimum]:
    """Best first, without those that hardly differ from a better one."""
    kept: list[Optimum] = []
    for optimum in sorted(optima, key=lambda optimum: -round(optimum.objective, 12)):
        if all(_differ(optimum.values, other.values, domain) for other in kept):
            kept.append(optimum)
    return kept


def _differ(first: Floats, second: Floats, domain: Domain) -> bool:
    width = np.where(domain.extent, domain.extent, 1) / domain.scale
    return bool(np.sqrt(np.mean((domain.offsets(first, second) / width) ** 2)) > _DISTINCT)
