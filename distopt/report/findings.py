"""What the report says beyond the result itself. Each part is worked out when first asked for."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from distopt.analysis.explaining import Explainer
from distopt.analysis.pathways import Route, main_routes, net_flux
from distopt.arrays import Floats, tidy_time
from distopt.campaign.progress import forecast_tests
from distopt.control.constant import constant_yields
from distopt.control.problem import Problem
from distopt.control.sweeps import menu_size
from distopt.data.explanations import Losses
from distopt.data.results import Result
from distopt.data.rounds import Outcome
from distopt.data.status import ForecastTest
from distopt.data.studies import LagCheck
from distopt.errors import InputError
from distopt.estimation.learning import mean_features
from distopt.interpolation.domain import lattice
from distopt.markov.labels import label_text, select
from distopt.report.groups import Groups, group_states
from distopt.report.pictures import feature_names, group_pictures
from distopt.study.diagnosis import judge_lag
from distopt.study.goal import pose
from distopt.study.study import Study

_MOST_AXES = 4
_LEARNED = 9  # states that are shown
_MARKS = 3  # features for each
_ROUTES = 4
_NOTABLE_ROUTE = 0.03


@dataclass(frozen=True)
class GroupedFlux:
    """A protocol's course over groups of states, the last of which is the target.

    Attributes:
        populations: By time and group. `counted` are those of the verification, if there is one.
        lost: For each group, the time at which what ends there became lost.
        flux: The net flux between the groups.
        routes: The main ways from the start to the target.
        inflows: By interval and group, what it gives the target less what it takes back.
    """

    populations: Floats
    counted: Floats | None
    lost: Floats
    flux: Floats
    routes: list[Route]
    inflows: Floats

    @classmethod
    def of(cls, explainer: Explainer, groups: Groups) -> "GroupedFlux":
        course = explainer.predicted
        sets = groups.sets
        goal = len(groups.names) - 1
        counted = None
        if seen := explainer.counted:
            counted = seen.populations[:, : sets.shape[1]] @ sets.T
            counted[:, goal] = seen.populations @ seen.target
        routes = main_routes(course, groups.group_of, goal, _ROUTES) if course.final_yield else []
        return cls(
            populations=course.populations @ sets.T,
            counted=counted,
            lost=course.times_lost(sets),
            flux=net_flux(course, groups.group_of, reactive=False).toarray(),
            routes=[route for route in routes if route.share > _NOTABLE_ROUTE],
            inflows=course.inflows @ sets.T,
        )


@dataclass(frozen=True)
class MassBySize:
    """The distribution of cluster sizes over time, and its `source`.

    `shares[n, s]` of the subunits are in clusters of size s + 1 at time n.
    """

    shares: Floats
    source: str


@dataclass(frozen=True)
class Slice:
    """The `yields` of constant protocols on a grid over one or two parameters.

    `axes` are the indices of those parameters, and `ticks` their values on the grid.
    """

    axes: tuple[int, ...]
    ticks: list[Floats]
    yields: Floats


@dataclass(frozen=True)
class RoundCost:
    """What one round cost and found.

    `outcome` and `test` are None where the round had none, or had another goal.
    """

    number: int
    new_nodes: Counter[str]
    time: float
    core_hours: float
    outcome: Outcome | None
    test: ForecastTest | None


@dataclass(frozen=True)
class LearnedState:
    """A learned part of a state: its `number` in the model, and its `share` of the time.

    `marks` are the features that set it apart from the rest of its state, each with its mean there
    and in the whole state.
    """

    number: int
    name: str
    share: float
    marks: list[tuple[str, float, float]]


@dataclass(frozen=True)
class Findings:
    """The data behind the figures and tables of a result's report, computed on demand.

    Asking for something that this result cannot have raises InputError, with the reason.
    """

    result: Result
    study: Study

    @cached_property
    def explainers(self) -> dict[str, Explainer]:
        """An `Explainer` for the optimized protocol, and one for the best constant protocol."""
        values = self.study.domain.project(self.result.protocol.values)
        both = {"optimized": values, "best constant": np.tile(self.constant, (len(values), 1))}
        return {name: Explainer(self.study, self._problem, own) for name, own in both.items()}

    @cached_property
    def groups(self) -> Groups:
        model = self.study.model
        config = self.study.config
        named = {name: [name] for name in model.targets if name not in config.goal.selectors}
        sets = {
            name: select(model.states, selectors, model.targets)
            for name, selectors in ((config.names or {}) | named).items()
        }
        courses = [explainer.predicted for explainer in self.explainers.values()]
        return group_states(courses, sets, config.names or (), config.target_name)

    @cached_property
    def grouped(self) -> dict[str, GroupedFlux]:
        return {name: GroupedFlux.of(own, self.groups) for name, own in self.explainers.items()}

    @cached_property
    def losses(self) -> dict[str, Losses]:
        """For each parameter that may vary, the yield that an error in its value would cost."""
        losses = self.explainers["optimized"].losses()
        return {
            name: losses[name]
            for name, width in zip(losses, self.study.domain.width, strict=True)
            if width
        }

    @cached_property
    def masses(self) -> dict[str, MassBySize]:
        """The sizes of clusters under the protocol and the best constant, verified if possible."""
        masses = {}
        for name, explainer in self.explainers.items():
            runs = explainer.runs if self.result.verified else []
            shares = self.study.fit.mass_by_size(self._problem, explainer.values, runs)
            masses[name] = MassBySize(shares, "simulated" if runs else "predicted")
        return masses

    @property
    def constant(self) -> Floats:
        return np.array([self.result.constant.parameters[name] for name in self.study.domain.names])

    @cached_property
    def slices(self) -> list[Slice]:
        """The yields of constant protocols on planes or a line through the best constant.

        They span the parameters that the optimized protocol varies most.
        """
        domain = self.study.domain
        problem = self._problem
        slices = []
        varying = np.flatnonzero(domain.width).tolist() or [0]
        changes = np.ptp(domain.to_unit(self.result.protocol.values), axis=0).round(9)
        varying = sorted(sorted(varying, key=lambda j: -changes[j])[:_MOST_AXES])
        run = self.study.fit.served_here(problem)
        most = 64 if len(varying) > 2 else np.clip(menu_size(self.study.model, problem), 64, 225)
        side = 41 if len(varying) == 1 else math.isqrt(most)
        for axes in itertools.combinations(varying, min(2, len(varying))):
            ticks = [domain.ticks(j, side) for j in axes]
            points = np.tile(self.constant, (side ** len(axes), 1))
            points[:, axes] = lattice(ticks)
            (yields,) = run(partial(constant_yields, problem=problem), [domain.project(points)])
            slices.append(Slice(axes, ticks, np.reshape(yields, [side] * len(axes))))
        return slices

    @cached_property
    def pictures(self) -> dict[int, Any]:
        """Maps the number of each group of states to a GSD frame that shows it, if any does."""
        return group_pictures(self.study, self.groups.members, self.explainers["optimized"].path)

    @cached_property
    def learned(self) -> list[LearnedState]:
        """The learned states in which the optimized protocol spends most time."""
        study = self.study
        if not (study.counts and study.counts.learned):
            raise InputError("No states were learned.")
        local = study.counts.local
        means = mean_features(study.sampled_fit.dataset)
        visits = local.visits.sum(axis=1) + 1e-9
        spreads = np.sqrt(
            np.cov(means.T, aweights=visits, ddof=0).reshape(means.shape[1], -1).diagonal()
        )
        names = feature_names(study, means.shape[1])
        shares = self.explainers["optimized"].path.probabilities.mean(axis=0)
        is_part = [state != whole for state, whole in zip(local.states, local.wholes, strict=True)]
        found = []
        for i in np.argsort(-shares * is_part, kind="stable")[
            : min(_LEARNED, sum(is_part))
        ].tolist():
            siblings = [whole == local.wholes[i] for whole in local.wholes]
            usual = np.average(means, axis=0, weights=visits * siblings)
            order = np.argsort(-abs(means[i] - usual) / spreads.clip(1e-30), kind="stable")
            marks = [(names[k], means[i, k], usual[k]) for k in order[:_MARKS]]
            found.append(LearnedState(i, label_text(local.states[i]), shares[i], marks))
        return found

    @cached_property
    def learned_pictures(self) -> dict[int, Any]:
        """Maps places in the list of `learned` states to GSD frames that show them."""
        members = [np.array([state.number]) for state in self.learned]
        return group_pictures(self.study, members, self.explainers["optimized"].path)

    @cached_property
    def lag_check(self) -> LagCheck:
        return judge_lag(self.study)

    @cached_property
    def rounds(self) -> list[RoundCost]:
        store = self.study.store
        goal = self.study.config.goal.to_dict()
        rounds = []
        if not store or not self.result.sampled_time:
            raise InputError("No simulation was spent on this model.")
        history = store.history()
        assert self.study.states
        every = forecast_tests(
            self.study.config, store, self.study.states, self.study.history.paid().plans
        )
        tests = {test.round: test for test in every}
        for plan in self.study.history.plans:
            trials = [trial for number, trial in history.trials if number == plan.round]
            outcomes = store.outcomes(plan.round)
            own = [
                outcome
                for outcome in outcomes
                if outcome.goal == goal and self.study.asks(outcome.question, plan.round)
            ]
            seconds = sum(
                e.seconds for request in plan.requests for e in store.segments.done(request)
            )
            rounds.append(
                RoundCost(
                    number=plan.round,
                    new_nodes=Counter(node.reason for node in plan.nodes),
                    time=tidy_time(
                        (0 if plan.imported else plan.time) + sum(t.time for t in trials)
                    ),
                    core_hours=seconds / 3600,
                    outcome=own[-1] if own else None,
                    test=tests.get(plan.round) if own and own == outcomes else None,
                )
            )
        return rounds

    @cached_property
    def _problem(self) -> Problem:
        """The control problem without the user's objective terms.

        Those do not affect the populations, and their code may no longer be available.
        """
        return pose(self.study.with_settings({"optimizer.terms": []}))
