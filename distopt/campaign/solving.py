"""Optimizes a config's goal on a fitted model, and puts the answer into a result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from distopt.actors.interpolants import Interpolants
from distopt.arrays import Floats
from distopt.campaign.goal import check_reachable, pose
from distopt.campaign.study import Study
from distopt.config import build
from distopt.config.references import OBJECT_PREFIX, resolve
from distopt.config.schema import Config
from distopt.control.ascent import Optimum
from distopt.control.constant import best_constants
from distopt.control.knots import Knots
from distopt.control.limits import Constraints
from distopt.control.objective import check_term, final_yield
from distopt.control.problem import ModelMap, Problem, propagate, stretch
from distopt.control.protocol import Protocol
from distopt.control.search import search
from distopt.data.results import Candidate, Constant, Result
from distopt.errors import TargetError, users_code
from distopt.estimation.fit import held_warnings
from distopt.estimation.uncertainty import optimized
from distopt.interpolation.cache import CacheMap
from distopt.io.protocols import load_protocol


@dataclass(frozen=True)
class Solution:
    """`optima` are the distinct local optima, best first."""

    problem: Problem
    constant_problem: Problem
    optima: list[Optimum]
    constant: Optimum


def serve(pool: Interpolants, study: Study) -> CacheMap:
    """Hands the study's model to the interpolant pool, and returns the way to work on it there."""
    accuracy = study.fit.accuracy
    pool.serve(study.model, study.domain, accuracy.spacing, accuracy.climb_bytes)
    return pool.run


def checked_problem(study: Study) -> Problem:
    """The study's problem. Raises if it cannot be solved, or if a user's term is wrong."""
    config, model, domain = study.config, study.model, study.domain
    problem = pose(study)
    Constraints(problem.limits, domain, np.arange(problem.intervals) * model.lag)
    check_reachable(model, problem, config.goal.target)
    if own := build.own_terms(config):
        ramp = np.linspace(0.3, 0.7, problem.intervals)[:, None]
        path = propagate(model, problem, domain.project(domain.lower + ramp * domain.width))
        with users_code("optimizer.terms"):
            for term in own:
                check_term(term, path)
    return problem


def own_guesses(config: Config) -> list[Floats]:
    """The user's guesses, stretched to the goal's duration."""
    count, protocols = build.intervals(config), []
    for name in config.optimizer.guesses:
        is_object = name.startswith(OBJECT_PREFIX)
        source = (
            resolve(config, "optimizer.guesses", name) if is_object else Path(config.folder, name)
        )
        protocols.append(load_protocol(source, config).values)
    guess = build.guess(config, count)
    return [stretch(values, count) for values in protocols] + ([] if guess is None else [guess])


def solve(
    study: Study, run: ModelMap, problem: Problem, earlier: Sequence[Floats] = ()
) -> Solution:
    """Finds the best constant, then the best protocols, starting from `earlier` ones too."""
    config, settings, count = study.config, study.search, problem.intervals
    plain = replace(
        problem,
        limits=build.limits(config, count, constant=True),
        smoothing=0,
        terms=(final_yield,),
    )
    bounds = build.bounds(config)
    # They may be from a study with another duration or wider bounds.
    inside = (stretch(values, count).clip(bounds.lower, bounds.upper) for values in earlier)
    guesses = [*inside, *own_guesses(config)]
    constant = best_constants(
        run, plain, settings.method, [guess.mean(axis=0) for guess in guesses]
    )[0]
    optima = search(run, problem, settings, constant.values[0], guesses)
    return Solution(problem, plain, optima, constant)


def conclude(study: Study, solution: Solution, run: CacheMap, mention_edges: bool = True) -> Result:
    """The predictions for a solution. Nothing is verified yet."""
    config, problem, best = study.config, solution.problem, solution.optima[0]
    method, one_knot = study.search.method, Knots.constant(problem.intervals)
    scenarios = [
        optimized(problem, best.values, method),
        optimized(solution.constant_problem, solution.constant.values, method, one_knot),
    ]
    predicted, steady = study.fit.predict(scenarios, run)
    if predicted.value == 0:
        raise TargetError(
            f"No allowed protocol was found that reaches {' or '.join(config.goal.target)}. "
            "Loosen the fixed values, rate limits or penalties, or lengthen the duration."
        )
    names = study.domain.names
    candidates = [
        Candidate(
            Protocol(names, config.model.lag, optimum.values),
            optimum.objective,
            optimum.final_yield,
        )
        for optimum in solution.optima
    ]
    edges = study.edge_warnings(best.values) if mention_edges else []
    warnings = [*held_warnings(study.domain), *edges, *predicted.warnings]
    if best.stop_reason == "iterations":
        warnings.append("The optimizer was still climbing. Raise optimizer.max_iterations.")
    return Result(
        protocol=candidates[0].protocol,
        predicted=predicted,
        verified=None,
        constant=Constant(study.domain.named(solution.constant.values[0]), steady, None),
        stop_reason=best.stop_reason,
        target=config.goal.target,
        source=f"a model of {len(study.model.states):,} states",
        optima=candidates,
        warnings=warnings,
    )
