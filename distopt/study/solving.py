"""Optimizes a config's goal on a fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Floats
from distopt.config import build
from distopt.config.references import OBJECT_PREFIX, resolve
from distopt.config.schema import Config
from distopt.control.ascent import Method, Optimum
from distopt.control.constant import best_constants
from distopt.control.limits import Constraints, Limits
from distopt.control.objective import check_term, final_yield
from distopt.control.problem import ModelMap, Problem, propagate, stretch
from distopt.control.search import no_worse_than, search
from distopt.errors import InputError, users_code
from distopt.interpolation.cache import Approximation, CacheMap
from distopt.io.protocols import load_protocol
from distopt.study.goal import check_reachable, pose
from distopt.study.scales import sampling_for, yield_unit
from distopt.study.shortest import Durations
from distopt.study.study import Study


@dataclass(frozen=True)
class Solution:
    """The best varying and constant protocols that the optimizer has found for a `problem`.

    Attributes:
        constant_problem: The problem for the final yield alone, without limits or penalties.
        optima: The distinct local optima, best first.
        constant: The best constant protocol for the `constant_problem`.
        constrained_constant: The best one within all limits and penalties, if there is any.
        trust_region: Limits that keep the first optimum near a protocol that has been simulated.
        beyond: Optima outside the data's coverage, which are worth a run.
        for_the_wanted: For a weighted target, the optima for its wanted parts alone. With costly
            by-products, making nothing can look best until those have been sampled.
    """

    problem: Problem
    constant_problem: Problem
    optima: list[Optimum]
    constant: Optimum
    constrained_constant: Optimum | None
    trust_region: Limits | None = None
    beyond: Sequence[Optimum] = ()
    for_the_wanted: Sequence[Optimum] = ()

    @property
    def remark(self) -> str:
        """What a campaign's log says of it, beyond the yields of the protocols."""
        return ""


def serve(pool: Interpolants, study: Study, problem: Problem | None) -> CacheMap:
    """Sends the study's model to the interpolants, and returns a `map` that runs work on it there.

    If there is a `problem`, a large model is replaced by a cheaper approximation for it.
    """
    accuracy = study.fit.accuracy
    model = study.model
    whole = Approximation(study.domain, accuracy.spacing)
    approximation = accuracy.for_search(model, problem) if problem else whole
    pool.serve(model, approximation, accuracy.climb_bytes)
    return pool.run


def checked_problem(study: Study) -> Problem:
    """The study's control problem. Raises if it is infeasible or an objective term is wrong."""
    config = study.config
    model = study.model
    domain = study.domain
    problem = pose(study)
    Constraints(problem.limits, domain, np.arange(problem.intervals) * model.lag)
    check_reachable(study, problem)
    if own := build.own_terms(config):
        ramp = np.linspace(0.3, 0.7, problem.intervals)[:, None]
        path = propagate(model, problem, domain.project(domain.lower + ramp * domain.width))
        with users_code("optimizer.terms"):
            for term in own:
                check_term(term, path)
    return problem


def own_guesses(config: Config) -> list[Floats]:
    """The user's initial guesses for the protocol, stretched to the goal's duration."""
    count = build.intervals(config)
    protocols = []
    for name in config.optimizer.guesses:
        is_object = name.startswith(OBJECT_PREFIX)
        source = (
            resolve(config, "optimizer.guesses", name) if is_object else Path(config.folder, name)
        )
        protocols.append(load_protocol(source, config, None, bool(config.optimizer.linear)).values)
    guess = build.guess(config, count)
    return [stretch(values, count) for values in protocols] + ([] if guess is None else [guess])


def solve(
    study: Study,
    run: ModelMap,
    problem: Problem,
    earlier: Sequence[Floats] = (),
    again: int | None = None,
) -> Solution:
    """Finds the best constant protocol, then the best varying ones, from `earlier` ones too.

    `again` numbers a campaign's repeated searches, so that each draws other random guesses. Such a
    search also runs as if the model held everywhere, to find protocols worth simulating. With
    `goal.reach`, the solution's problem has the shortest duration that reaches that yield.
    """
    config = study.config
    if config.goal.reach:
        durations = Durations(study, run, problem, [*earlier, *own_guesses(config)])
        problem = durations.lasting(durations.shortest(config.goal.reach) or problem.intervals)
        earlier = [*earlier, *(own for own in durations.found() if len(own) == problem.intervals)]
    count = problem.intervals
    settings = replace(study.search, seed=study.search.seed + 1_000_003 * (again or 0))
    plain = replace(
        problem,
        limits=build.limits(config, count, constant=True),
        smoothing=0,
        terms=(final_yield,),
    )
    bounds = build.bounds(config)
    # They may be from a study with another duration or wider bounds.
    inside = (values.clip(bounds.lower, bounds.upper) for values in earlier)
    guesses = [stretch(values, count) for values in (*inside, *own_guesses(config))]
    means = [guess.mean(axis=0) for guess in guesses]
    constant = best_constants(run, plain, settings.method, means)[0]
    bold = replace(problem, coverage=None, ignorance=problem.ignorance if again is None else None)
    point = constant.values[0]
    optima = search(run, bold, settings, point, guesses)
    beyond = []
    if problem.smoothing and 0 < (unit := yield_unit(optima[0].final_yield)) < 1:
        problem, bold = (replace(p, smoothing=unit * p.smoothing) for p in (problem, bold))
        optima = search(run, bold, settings, point, [optima[0].values, *guesses])
    if problem.coverage or problem.ignorance is not bold.ignorance:
        found = optima
        settings = replace(settings, starts=0, restarts=0)
        optima = search(run, problem, settings, point, [each.values for each in found])
        least = optima[0].objective + sampling_for(config, optima[0].final_yield).min_gain
        beyond = [each for each in found if each.objective > least]
    wanted = []
    if problem.parts and again is not None:
        wanted = search(run, replace(bold, parts=()), study.search, point)[:1]
    constrained_constant = _constrained_constant(run, problem, plain, constant, settings.method)
    if constrained_constant:
        optima = no_worse_than(constrained_constant, optima, run, problem, settings.method)
    return Solution(
        problem, plain, optima, constant, constrained_constant, beyond=beyond, for_the_wanted=wanted
    )


def _constrained_constant(
    run: ModelMap, problem: Problem, plain: Problem, constant: Optimum, method: Method
) -> Optimum | None:
    pins = problem.limits.pinned, plain.limits.pinned
    if problem.terms == plain.terms and np.array_equal(*pins, equal_nan=True):
        return constant
    try:
        return best_constants(run, problem, method, [constant.values[0]])[0]
    except InputError:  # no constant passes through all the fixed values
        return None


def run_protocols(study: Study) -> list[Floats]:
    """A list of the run's latest best protocol, or an empty one, as a guess for a new search."""
    for plan in study.history.plans[::-1]:
        assert study.store
        for outcome in study.store.outcomes(plan.round)[::-1]:
            if (values := outcome.values(study.domain.names)) is not None:
                return [values]
    return []
