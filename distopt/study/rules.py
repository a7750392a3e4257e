"""Sums a feedback policy up as a few rules that a person could follow."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers, tidy_time
from distopt.control.feedback import PolicySearch
from distopt.control.policy import Policy
from distopt.data.policies import Rule
from distopt.markov.labels import Label, label_text

_MOST_RULES = 12
_WORTHWHILE = 0.003  # of the policy's objective, for one more rule
_MOST_THRESHOLDS = 40  # for one number of the labels


class _Candidate(NamedTuple):
    """A rule: the states of a `condition` take the `course` from era `first` to era `last`."""

    condition: int
    first: int
    last: int
    course: int


def few_rules(
    search: PolicySearch, states: Sequence[Label], policy: Policy
) -> tuple[list[Rule], Integers]:
    """Rules of which the first that fits counts, and the course that they choose for each state.

    Each new rule goes on top, and is the one that adds most to the yield of those before it.
    `states` are the observations of the `search`, whose courses are the policy's.
    """
    names, members = _conditions(states)
    by_condition = sparse.csr_array(members)
    steering = search.steering
    target = steering.problem.target
    chosen = np.zeros((len(steering.periods), len(states)), int)

    def course_of_events(choices: Integers) -> tuple[float, Floats]:
        populations = steering.populations(choices[:, search.observed])
        yields = populations @ target
        return yields[-1] + search.haste * yields[1:].mean(), populations

    def with_rule(rule: _Candidate) -> Integers:
        during = (rule.first <= search.eras) & (search.eras <= rule.last)
        return np.where(np.outer(during, members[rule.condition]), rule.course, chosen)

    objective, populations = course_of_events(chosen)
    added = list[_Candidate]()
    while len(added) < _MOST_RULES:
        best = search.improved(populations)
        firsts = np.searchsorted(search.eras, np.arange(len(best.regrets)))
        now = np.take_along_axis(best.regrets, chosen[firsts][..., None], axis=2)
        candidates = _promising(np.array([by_condition @ era for era in now - best.regrets]))
        tried = [course_of_events(with_rule(rule)) for rule in candidates]
        number = max(range(len(tried)), key=lambda n: round(tried[n][0], 9))
        if tried[number][0] < objective + _WORTHWHILE * best.objective:
            break
        objective, populations = tried[number]
        chosen = with_rule(candidates[number])
        added.append(candidates[number])
    rules = [_spelt_out(rule, names, search.eras, policy) for rule in added[::-1]]
    if not any(rule.covers_all(policy) for rule in rules):
        rules.append(Rule(None, 0, tidy_time(policy.otherwise.duration), None))
    last = next(n for n, rule in enumerate(rules) if rule.covers_all(policy))
    return rules[: last + 1], chosen[:, search.observed]


def _conditions(states: Sequence[Label]) -> tuple[list[str | None], Flags]:
    """The sets of states that a rule may name, as selectors and as masks (sets, states).

    They are all states, each one alone, and those in which one number lies beyond a threshold.
    """
    names: list[str | None] = [None, *map(label_text, states)]
    masks = [np.ones((1, len(states)), bool), np.eye(len(states), dtype=bool)]
    numbers = [() if isinstance(state, str) else state for state in states]
    for place in range(min(map(len, filter(None, numbers)), default=0)):
        values = np.array([own[place] if own else np.nan for own in numbers], float)
        thresholds = np.unique(values[np.isfinite(values)])
        for value in thresholds[:: 1 + len(thresholds) // _MOST_THRESHOLDS]:
            names += ["*," * place + each for each in (f"..{value:.0f}", f"{value:.0f}..")]
            masks.append(np.array([values <= value, values >= value]))
    return names, np.vstack(masks)


def _promising(gains: Floats) -> list[_Candidate]:
    """For each course, the rules that gain most by `gains` (eras, conditions, courses).

    One lasts throughout, and the other over the best stretch of eras.
    """
    eras = len(gains)
    sums = np.cumsum(np.insert(gains, 0, 0, axis=0), axis=0, dtype=float)
    spans = [(0, eras), *itertools.combinations(range(eras + 1), 2)]
    by_span = np.array([sums[end] - sums[first] for first, end in spans]).round(9)
    candidates = []
    for course, own in enumerate(by_span.transpose(2, 0, 1)):
        span, condition = divmod(int(own.argmax()), own.shape[1])
        candidates.append(_Candidate(int(own[0].argmax()), 0, eras - 1, course))
        candidates.append(_Candidate(condition, spans[span][0], spans[span][1] - 1, course))
    return [*dict.fromkeys(candidates)]


def _spelt_out(
    rule: _Candidate, names: Sequence[str | None], eras: Integers, policy: Policy
) -> Rule:
    first, end = np.searchsorted(eras, [rule.first, rule.last + 1]) * policy.every
    since, until = (
        tidy_time(min(n, policy.courses.shape[1]) * policy.interval) for n in (first, end)
    )
    return Rule(names[rule.condition], since, until, policy.setting(rule.course))
