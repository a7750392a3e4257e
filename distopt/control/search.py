"""The search for the best protocol: global sweeps from many starts, then climbs from the best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from distopt.arrays import Floats
from distopt.control.ascent import Method, Optimum, ascend, ascend_exactly
from distopt.control.cycle_search import cyclic_starts, retimed
from distopt.control.limits import Constraints
from distopt.control.objective import final_yield
from distopt.control.problem import Evaluation, ModelMap, Problem, local_map
from distopt.control.starts import FAMILIES, Family, random_starts
from distopt.control.sweeps import Choices
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.markov.model import Model

KEPT_OPTIMA = 10
_DISTINCT = 0.05  # root-mean-square difference, as a share of the domain's width
_DRAWS = 16  # random protocols for each of `Search.starts`
_SMALL_WORK = 3e5  # entries times intervals times sweeps from starts
_PARTS = 8  # into which the starts are divided, for the pool
_DESIGNS = 9  # values of one design parameter, at which sweeps begin


@dataclass(frozen=True)
class Search:
    """The settings of the search for the best protocol.

    Global sweeps begin from `starts` random protocols of the `families`, or more on a small model.
    Only the `finalists` that lead after a few gradient steps climb to the end. Each is restarted
    from its best protocol plus noise, `noise_size` times the domain's width, until `restarts` tries
    in a row bring nothing.
    """

    method: Method = field(default_factory=Method)
    starts: int = 8
    finalists: int = 4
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
    """Searches for the optimal protocol, from the caller's `guesses` and from random starts.

    Returns the best distinct optima, best first, with their objectives on the exact model.
    `constant` holds the parameter values of the best constant protocol.
    """
    starts = [*guesses, *_global_search(run, problem, settings, constant, guesses)]
    if problem.shape and settings.starts:
        free = search(
            run, replace(problem, shape=None), replace(settings, starts=0), constant, starts
        )
        starts = [*guesses, *cyclic_starts(run, problem, [o.values for o in free], settings.seed)]
    if not starts and not settings.starts:
        raise InputError("There is nothing to start from. Give a guess, or raise optimizer.starts.")
    if len(starts) > settings.finalists:
        climbed = run(partial(_climb_briefly, problem=problem, method=settings.method), starts)
        leaders = distinct([*filter(None, climbed)], problem.domain)[: settings.finalists]
        starts = [leader.values for leader in leaders]
    optima_by_start = run(
        partial(_explore, problem=problem, settings=settings), list(enumerate(starts))
    )
    optima = [optimum for from_start in optima_by_start for optimum in from_start]
    if not optima and problem.shape:
        raise InputError(
            "No cycle was found that fits into the duration and obeys the fixed values. Lengthen "
            "goal.duration, fix fewer values, or remove optimizer.shape."
        )
    if not optima:
        raise InputError(
            "No protocol was found that obeys the fixed values and rate limits and stays in the "
            "feasibility set. Loosen them, or add nodes around the fixed values."
        )
    return distinct(optima, problem.domain)[:KEPT_OPTIMA]


def _global_search(
    run: ModelMap, problem: Problem, settings: Search, constant: Floats, guesses: Sequence[Floats]
) -> list[Floats]:
    """Promising, distinct initial guesses for local optimization, found by global sweeps.

    Sweeps cannot handle a box of clusters or a fit to a curve, and treat rate limits and an
    apparatus only roughly. In those cases, the best random protocols of each family are returned
    too, without sweeps.
    """
    if not settings.starts:
        return []
    rng = np.random.default_rng(settings.seed)
    families = settings.families
    drawn = random_starts(problem, constant, families, _DRAWS * settings.starts, rng)
    (entries,) = run(lambda model, _: model.entry_count(constant), [None])
    multiplier = int(np.clip(_SMALL_WORK / (entries * problem.intervals), 1, _DRAWS))
    starts = [
        np.tile(constant, (problem.intervals, 1)),
        *guesses,
        *drawn[: multiplier * settings.starts],
    ]
    numbered = [*enumerate(starts)]
    parts = [(problem, numbered[first::_PARTS]) for first in range(_PARTS)]
    # A sweep changes one interval at a time, so it cannot move a design parameter.
    if problem.limits.design.any():
        designs = [
            *(values.mean(axis=0) for values in starts[: 1 + len(guesses)]),
            *_designs(problem),
        ]
        parts = [
            (problem.with_design(point), [numbered[0], *numbered[1 + n % _PARTS :: _PARTS]])
            for n, point in enumerate(designs)
        ]
    swept = [values for group in run(_sweep, parts) for values in group]
    if swept and not problem.apparatus and not problem.limits.limits_rates:
        return _leading(run, problem, swept, settings.finalists)
    count = math.ceil(settings.starts / len(families))
    by_family = (drawn[first :: len(families)] for first in range(len(families)))
    unswept = [values for group in by_family for values in _leading(run, problem, group, count)]
    return [*_leading(run, problem, swept, 2 * settings.finalists), *unswept]


def _designs(problem: Problem) -> Floats:
    """Points of the domain that differ in the design parameters, as far as those are not fixed."""
    domain = problem.domain
    design = problem.limits.design
    points = domain.holding(~design, domain.centre).spread(_DESIGNS * int(design.sum()) ** 2)
    fixed = np.fmax.reduce(problem.limits.pinned, axis=0)
    return np.unique(np.where(design & ~np.isnan(fixed), fixed, points), axis=0)


def _leading(run: ModelMap, problem: Problem, protocols: list[Floats], count: int) -> list[Floats]:
    """The `count` best distinct protocols by the full objective, once they obey all limits."""
    different = {values.tobytes(): values for values in protocols}
    scored = filter(None, run(partial(_scored, problem=problem), [*different.values()]))
    return [leader.values for leader in distinct([*scored], problem.domain)[:count]]


class _Scored(NamedTuple):
    values: Floats
    objective: float


def _scored(model: Model, values: Floats, problem: Problem) -> _Scored | None:
    """The nearest protocol that obeys the limits, if any is found, with its objective."""
    allowed = Constraints(problem.limits, problem.domain).project(values)
    return None if allowed is None else _Scored(allowed, Evaluation(model, problem, allowed).value)


def _sweep(model: Model, part: tuple[Problem, list[tuple[int, Floats]]]) -> list[Floats]:
    problem, starts = part
    choices = Choices.of(model, problem) if final_yield in problem.terms else None
    return [choices.swept(start, number) for number, start in starts] if choices else []


def better_start(model: Model, problem: Problem, guess: Floats) -> Floats:
    """Improves an initial `guess` by sweeps, which give each interval its best grid point in turn.

    It returns the guess itself if that has the higher objective. Cycles are timed anew instead.
    """
    if problem.shape:
        return retimed(model, problem, guess)
    options = [guess, *_sweep(model, (problem.with_design(guess[0]), [(0, guess)]))]
    return [*_leading(local_map(model), problem, options, 1), guess][0]


def no_worse_than(
    plain: Optimum, optima: list[Optimum], run: ModelMap, problem: Problem, method: Method
) -> list[Optimum]:
    """Makes sure that the best of the `optima` is at least as good as a simple protocol, `plain`.

    If they all fall short, `plain` and the optimum that is climbed from it join the list.
    """
    if plain.objective <= optima[0].objective + method.tolerance * abs(optima[0].objective):
        return optima
    (climbed,) = run(lambda model, _: ascend_exactly(model, problem, plain.values, method), [None])
    return distinct([*filter(None, [climbed]), plain, *optima], problem.domain)[:KEPT_OPTIMA]


def _climb_briefly(model: Model, guess: Floats, problem: Problem, method: Method) -> Optimum | None:
    return ascend(model, problem, guess, method.brief)


def _explore(
    model: Model, start: tuple[int, Floats], problem: Problem, settings: Search
) -> list[Optimum]:
    """The optima from one start: a full climb, and then the paper's restarts with added noise."""
    number, guess = start
    rng = np.random.default_rng([settings.seed, number])
    best = ascend_exactly(model, problem, guess, settings.method)
    if best is None:
        return []
    optima = [best]
    failures = 0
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
                best = again
                failures = 0
    return distinct(optima, problem.domain)[:KEPT_OPTIMA]


T = TypeVar("T", bound=Optimum | _Scored)


def distinct(optima: list[T], domain: Domain) -> list[T]:
    """The optima sorted best first, without those that hardly differ from a better one."""
    width = np.where(domain.extent, domain.extent, 1)
    kept: list[T] = []
    for optimum in sorted(optima, key=lambda candidate: -round(candidate.objective, 12)):
        others = np.reshape([other.values for other in kept], (-1, *optimum.values.shape))
        gaps = (domain.coordinates(others) - domain.coordinates(optimum.values)) / width
        if (np.sqrt((gaps**2).mean(axis=(1, 2))) > _DISTINCT).all():
            kept.append(optimum)
    return kept
