"""Poses a study's goal as a control problem on its model, and says when it cannot be met."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from distopt.arrays import Flags
from distopt.config import build
from distopt.config.checks import check_numbers
from distopt.config.schema import Config
from distopt.control.cycles import Cycles
from distopt.control.limits import Limits
from distopt.control.objective import Part
from distopt.control.problem import Problem
from distopt.errors import InputError, TargetError
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.equilibrium import reachable
from distopt.markov.labels import Label, label_text, nearest_labels, select
from distopt.study.beginnings import start_distribution, start_sources
from distopt.study.study import Study
from distopt.systems.base import System


def pose(study: Study, count: int | None = None) -> Problem:
    """The study's whole control problem, with its limits and penalties.

    It has `count` intervals, or by default those of the goal's duration.
    """
    config = study.config
    count = count or build.intervals(config)
    return replace(
        _bare_problem(study, count),
        limits=build.limits(config, count),
        smoothing=0 if config.optimizer.shape else config.optimizer.smoothing,
        shape=Cycles() if config.optimizer.shape else None,
        terms=build.terms(config),
        coverage=study.fit.coverage,
        ignorance=study.fit.ignorance,
        apparatus=build.apparatus(config),
    )


def unconstrained(study: Study, count: int) -> Problem:
    """The control problem over `count` intervals, with no fixed values, limits or penalties."""
    problem = _bare_problem(study, count)
    check_reachable(study, problem)
    return problem


def _bare_problem(study: Study, count: int) -> Problem:
    check_numbers("A protocol's course", {"intervals": count, "states": len(study.model.states)})
    sources = start_sources(study)
    start = start_distribution(study.model, sources)
    limits = Limits.none(count, len(study.domain.names))
    parts = [
        Part(name, weight, _states(study, selectors))
        for name, (weight, selectors) in study.config.goal.parts.items()
    ]
    problem = Problem(
        start,
        target_states(study),
        study.domain,
        limits,
        parts=parts,
        designed_start=study.designed_start,
    )
    if not problem.span[1]:
        raise InputError(
            "The weights of goal.target leave no state with a positive sum. Raise a wanted part's "
            "weight, or narrow the others' patterns."
        )
    return study.fit.completed(problem, sources)


def target_states(study: Study) -> Flags:
    """A mask of the model's target states. Raises if an entry of `goal.target` matches no state."""
    config = study.config
    model = study.model
    if not config.goal.target:
        some = "; ".join(repr(label_text(state)) for state in model.states[:8])
        raise InputError(
            f"This run has no target. Give one with --target. Its states begin {some}."
        )
    return _states(study, config.goal.target)


def _states(study: Study, selectors: Sequence[str]) -> Flags:
    config = study.config
    model = study.model
    labels = study.fit.selectable_states
    for selector in selectors:
        known = model.states if selector in model.targets else labels
        if not select(known, [selector], model.targets).any():
            cause = "matches no state of the model" if config.model.name else "was never seen"
            others = model.targets.keys() - {selector}
            hint = nearest_labels(selector, labels, sorted(others))
            raise TargetError(f"The target {selector!r} {cause}. {hint}")
    return select(model.states, selectors, model.targets)


def check_reachable(study: Study, problem: Problem) -> None:
    """Raises unless known transitions lead from the start to the target within the duration."""
    model = study.model
    domain = problem.domain
    if isinstance(domain, FeasibilitySet):  # the centre alone is mostly enough
        batches = [domain.centre[None], domain.project(domain.nodes)]
    else:  # a given model may be faulty at any of these, which should show now
        batches = [np.vstack([domain.spread(9), domain.centre])]
    edges = sparse.csr_array((len(model.states),) * 2)
    for points in batches:
        edges += study.fit.links(points)
        reached = reachable(edges, problem.start > 0, problem.intervals)
        if (reached & problem.target).any():
            return
    name = " or ".join(map(repr, study.config.goal.target))
    if (reachable(edges, reached, len(reached)) & problem.target).any():
        raise TargetError(
            f"The target {name} cannot be reached from the start within {problem.intervals} lags. "
            "Lengthen the duration."
        )
    nearby = [model.states[i] for i in np.flatnonzero(reached).tolist()]
    first = label_text(model.states[int(problem.target.argmax())])
    raise TargetError(
        f"The target {name} cannot be reached from the start: no known transitions lead there. "
        f"Choose another start, or a state that can be reached. {nearest_labels(first, nearby, [])}"
    )


def check_spelling(config: Config, system: System, known: Sequence[Label] = ()) -> None:
    """Catches a misspelt name of a target before any simulation is spent on it."""
    for selector in config.goal.products:
        close = difflib.get_close_matches(selector.lower(), system.targets, n=1, cutoff=0.8)
        # A longer word, such as `unfolded` beside `folded`, is more likely a label than a slip.
        close = [
            name
            for name in close
            if abs(len(name) - len(selector)) <= 1 and not set(selector) & set("*?")
        ]
        if close and selector not in system.targets and not select(known, [selector], {}).any():
            raise TargetError(
                f"The target {selector!r} is not known. Did you mean {close[0]!r}? "
                f"If it is a label, write it as a pattern, such as {selector + '*'!r}."
            )
