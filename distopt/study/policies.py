"""Finds the best feedback policy for a study, from what the config says can be observed."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers
from distopt.config import build
from distopt.config.checks import check_numbers
from distopt.config.identity import feedback_question
from distopt.config.schema import Config
from distopt.control.attempts import in_attempts
from distopt.control.feedback import PolicySearch, courses_of
from distopt.control.policy import Policy
from distopt.control.problem import ModelMap, Problem
from distopt.control.replanning import replanned_values
from distopt.control.steering import Steering
from distopt.data.policies import Feedback, Rule
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.estimation.learning import mean_features
from distopt.estimation.policy_yields import SteeredPath
from distopt.interpolation.cache import CacheMap
from distopt.markov.labels import Label, sort_labels, whole_of
from distopt.store.run import RunStore
from distopt.study.choice import choose
from distopt.study.policy_trials import Ageing, calibrated, pooled, tried_policies
from distopt.study.rules import few_rules
from distopt.study.scales import sampling_for
from distopt.study.solving import Solution
from distopt.study.study import Study
from distopt.study.variants import kind_of_run

_HASTE = 0.1
_PRICE = 0.1  # of the precision, for each setting; a given model takes a quarter of the least gain
_OWN_SETTINGS = 32  # the most that are taken from the best protocol


@dataclass(frozen=True)
class Policies:
    """A study's feedback policies, which build on the best `protocol` without feedback."""

    study: Study
    problem: Problem
    protocol: Floats
    #: The yield of that protocol, by which tolerances are scaled.
    scale: float

    def best(self, run: ModelMap) -> Policy:
        """The best policy, by the config's method."""
        method = {"exact": self._by_programming, "replan": self._by_replanning}
        return method[self.study.config.feedback.method](run)

    def path(self, policy: Policy) -> SteeredPath:
        """What the model predicts under a policy, which may be that of an earlier round."""
        rows = {state: row for row, state in enumerate(policy.states)}
        seen = self._seen
        if policy.learned and policy.learned is not (
            self.study.counts and self.study.counts.learned
        ):
            # Parts are learned anew in each round, so each one goes by its typical frame.
            means = mean_features(self.study.sampled_fit.dataset)
            seen = policy.learned.divided([*map(whole_of, seen)], means)
        # A state that has been split since is still one to an earlier policy.
        table = self.study.counts and not policy.observer and self.study.counts.table
        coarse = (table.redefined or table.coarse) if table else {}
        for state in seen:
            rows.setdefault(state, rows.get(whole_of(state), rows.get(coarse.get(state, ""), -1)))
        own = np.array([rows[state] for state in seen])
        return SteeredPath(self.study.fit, self._search(policy.courses), policy.courses_for(own))

    def rules(self, policy: Policy) -> tuple[list[Rule], float]:
        """A few rules that come close to a policy, and the yield that is predicted for them."""
        search = self._search(policy.courses)
        tolls = in_attempts(self._search(self._all_courses).steering, policy.attempts).tolls
        cautious = replace(search, steering=replace(search.steering, tolls=tolls))
        rules, choice = few_rules(cautious, self._observations, policy)
        return rules, float(SteeredPath(self.study.fit, search, choice).path.yields[-1])

    def _search(self, courses: Floats) -> PolicySearch:
        study = self.study
        steering = Steering(study.model, self.problem, courses, build.observed_every(study.config))
        sampling = sampling_for(study.config, self.scale)
        if not study.counts:
            return PolicySearch(steering, self._observed, sampling.min_gain / 4)
        return PolicySearch(steering, self._observed, _PRICE * sampling.precision, _HASTE)

    @cached_property
    def _all_courses(self) -> Floats:
        own = np.unique(self.protocol[:: math.ceil(len(self.protocol) / _OWN_SETTINGS)], axis=0)
        grid = self.problem.domain.spread(self.study.config.feedback.points)
        return courses_of(self.problem, self.protocol, np.vstack([grid, own]))

    def _by_programming(self, run: ModelMap) -> Policy:
        search = self._search(self._all_courses)
        policy = self._policy(*search.with_few_settings())
        if not (ageing := self._ageing()):
            return policy
        count = round(self.problem.intervals / ageing.halfway)
        # A setting that melts must not seem needless because the model leaves so little to melt.
        price = search.price * ageing.share_of_failures_foreseen
        search = replace(search, steering=in_attempts(search.steering, count), price=price)
        restarting = replace(self._policy(*search.with_few_settings()), attempts=count)
        return max(
            policy, restarting, key=lambda p: ageing.tries(self.path(p).path.yields, p.attempts)
        )

    def _ageing(self) -> Ageing | None:
        """How the trials of a single attempt fell short, if they have belied their forecasts."""
        tried = [each for each in tried_policies(self.study) if each.policy.attempts == 1]
        tested = pooled([each.trial for each in tried[1:]])
        precision = sampling_for(self.study.config, self.scale).precision
        if tested.observed > tested.predicted or not tested.contradicts(precision):
            return None
        last = min(len(each.yields) for each in tried) - 1
        lags = [math.ceil(last / 2), last]
        pairs = [(self.path(each.policy).path.yields[lags], each.yields[lags]) for each in tried]
        sizes = [each.trial.replicas for each in tried]
        return Ageing(lags[0], *np.average(pairs, axis=0, weights=sizes))

    def _by_replanning(self, run: ModelMap) -> Policy:
        """The replanned values of each time and state, rounded to the nearest course."""
        values = replanned_values(run, self.problem, self.protocol, self.study.search.method)
        to_unit = self.problem.domain.to_unit
        nearest = np.empty(values.shape[:2], int)
        for n, options in enumerate(self._all_courses.swapaxes(0, 1)):
            gaps = cdist(to_unit(values[n]), to_unit(options))
            nearest[n, self._observed] = gaps.round(9).argmin(axis=1)
        used = np.union1d([0], nearest)
        return self._policy(self._all_courses[used], np.searchsorted(used, nearest))

    @cached_property
    def _seen(self) -> list[Label]:
        """What is observed of each state of the model."""
        study = self.study
        if not (observe := build.observer(study.config, study.config.feedback.observe)):
            return list(study.model.states)
        state_of = study.counts.state_of if study.counts else {}
        a_label = {state: label for label, state in state_of.items()}
        return [observe(a_label.get(state, state)) for state in map(whole_of, study.model.states)]

    @cached_property
    def _observations(self) -> tuple[Label, ...]:
        return sort_labels(self._seen)

    @cached_property
    def _observed(self) -> Integers:
        rows = {state: row for row, state in enumerate(self._observations)}
        return np.array([rows[state] for state in self._seen])

    def _policy(self, courses: Floats, chosen: Integers) -> Policy:
        config = self.study.config
        counts = self.study.counts
        fine, stand_ins = ([], {}) if config.feedback.observe else self._labels_told_apart()
        rows = [*range(len(self._observations)), *map(self._observations.index, stand_ins.values())]
        return Policy(
            names=self.study.domain.names,
            interval=config.model.lag,
            courses=courses,
            states=(*self._observations, *stand_ins),
            chosen=chosen[:, rows].astype(np.min_scalar_type(-len(courses))),
            every=build.observed_every(config),
            fine=frozenset(fine),
            observer=config.feedback.observe,
            learned=None if config.feedback.observe or not counts else counts.learned,
        )

    def _labels_told_apart(self) -> tuple[list[Label], dict[Label, Label]]:
        """The labels that are states of their own, and the commonest of each state that was split.

        That one stands in for the state as a whole, and so for those of its labels that are new.
        """
        study = self.study
        if not study.counts:
            return list(study.model.states), {}
        table = study.counts.table
        coarse = table.redefined or table.coarse
        visits = dict(zip(study.model.states, study.counts.local.visits.sum(axis=1), strict=True))
        fine = [label for label, state in coarse.items() if state in study.counts.refined]
        by_visits = sorted((label for label in fine if label in visits), key=visits.__getitem__)
        wholes = {*map(whole_of, visits)}
        return fine, {coarse[label]: label for label in by_visits if coarse[label] not in wholes}


@dataclass(frozen=True)
class PolicySolution(Solution):
    """The best protocols without feedback, and the best `policy` that builds on the first."""

    policies: Policies = field(kw_only=True)
    policy: Policy = field(kw_only=True)

    @cached_property
    def path(self) -> SteeredPath:
        return self.policies.path(self.policy)

    @property
    def remark(self) -> str:
        return f" With feedback {self.path.path.yields[-1]:.3f}."


def with_policy(study: Study, solution: Solution, run: ModelMap) -> PolicySolution:
    """Adds the best feedback policy to a solution."""
    best = solution.optima[0]
    sizes = {"intervals": len(best.values), "states": len(study.model.states)}
    check_numbers("A policy", sizes | {"parameters": len(study.config.controls)})
    policies = Policies(study, solution.problem, best.values, best.final_yield)
    parts = {each.name: getattr(solution, each.name) for each in fields(Solution)}
    return PolicySolution(**parts, policies=policies, policy=policies.best(run))


def choose_policy(study: Study, solution: PolicySolution, run: CacheMap) -> Feedback:
    """A solution's policy with its predicted yield, beside the best protocol without feedback."""
    open_loop = choose(study, solution, run)
    trials = [each.trial for each in tried_policies(study)]
    precision = sampling_for(study.config, open_loop.predicted.value).precision
    corrected = partial(
        calibrated, attempts=solution.policy.attempts, trials=trials, precision=precision
    )
    predicted = corrected(solution.path.predicted(run))
    warnings = [*study.edge_warnings(solution.path.path.values), *predicted.warnings]
    if len(solution.problem.terms) > 1:
        warnings.append(
            "The policy maximizes the final yield, and ignores the other terms of the "
            "objective. Remove those to compare it with the protocol on equal terms."
        )
    rules, by_rules = solution.policies.rules(solution.policy)
    by_rules = corrected(Yield(by_rules, 0, 1, curve=[by_rules])).value
    if not any(rule.parameters for rule in rules):
        by_rules = open_loop.predicted.value
    sighted = None
    if build.sees_less(study.config):
        whole = study.with_settings({"feedback.observe": None, "feedback.every": None})
        policies = replace(solution.policies, study=whole)
        sighted = corrected(policies.path(policies.best(run)).predicted(run))
    return Feedback(
        policy=solution.policy,
        predicted=predicted,
        protocol=open_loop.protocol,
        open_loop_predicted=open_loop.predicted,
        rules=rules,
        rules_predicted=by_rules,
        sighted_predicted=sighted,
        warnings=warnings,
        sampled_time=study.history.paid(feedback_question(study.config)).planned_time(),
        trials=trials,
    )


def check_policies(config: Config, store: RunStore | None) -> None:
    """Raises unless a policy can serve this config and its run."""
    kind_of_run(store).check_feedback()
    if config.design or config.goal.weights:
        raise InputError(
            "A policy may change any controlled parameter, and maximizes the yield of one target. "
            "Remove `constant` from the parameters, and the weights from goal.target."
        )
    if np.isfinite(build.step_limits(config)).any():
        raise InputError(
            "A feedback policy knows the state but not the earlier values, so it cannot obey "
            "max_rise or max_fall. Remove those limits for feedback."
        )
    if config.goal.reach:
        raise InputError("A policy maximizes the yield at goal.duration. Remove goal.reach.")
    if config.optimizer.shape:
        raise InputError("A policy follows the state, and has no cycles. Remove optimizer.shape.")
    if build.apparatus(config):
        raise InputError(
            "A policy assumes that the system sees each value at once and exactly. Remove the "
            "parameters' offset and response_time, or use `distopt optimize`."
        )
    build.observer(config, config.feedback.observe)  # a bad name fails now
    if build.sees_less(config) and config.feedback.method == "replan":
        raise InputError(
            "The method `replan` must see the whole state after every lag. Use `exact`, or remove "
            "feedback.observe and feedback.every."
        )
