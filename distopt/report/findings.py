"""What the report says beyond the result itself. Each part is worked out when first asked for."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.campaign.goal import judge_lag, pose
from distopt.campaign.study import Study
from distopt.config import build
from distopt.control.constant import constant_yields
from distopt.control.objective import Path
from distopt.control.problem import Problem, propagate
from distopt.control.sensitivity import net_inflows
from distopt.data.results import Result
from distopt.data.rounds import Outcome, Trial
from distopt.data.studies import LagCheck
from distopt.errors import InputError, users_code
from distopt.interpolation.domain import lattice
from distopt.markov.labels import label_text
from distopt.store.segments import Saved

_MAIN_STATES, _FEEDERS, _NOTABLE, _MOST_AXES = 7, 3, 0.005, 4


@dataclass(frozen=True)
class MainState:
    """`population` is at each time of the path, and `inflow` to the target in each interval."""

    index: int
    name: str
    population: Floats
    inflow: Floats


@dataclass(frozen=True)
class Slice:
    """Constant protocols' `yields` on a grid of `ticks` along some `axes` of parameter space."""

    axes: tuple[int, ...]
    ticks: list[Floats]
    yields: Floats


@dataclass(frozen=True)
class RoundCost:
    """`outcome` and `trial` are None where the round had none, or had another goal."""

    number: int
    new_nodes: Counter[str]
    time: float
    core_hours: float
    outcome: Outcome | None
    trial: Trial | None


@dataclass(frozen=True)
class Findings:
    """A part that a result cannot have raises InputError, with the reason."""

    result: Result
    study: Study

    @cached_property
    def path(self) -> Path:
        values = self.study.domain.project(self.result.protocol.values)
        return propagate(self.study.fit.sketch, self._problem, values)

    @cached_property
    def inflows(self) -> Floats:
        return net_inflows(self.study.fit.sketch, self.path)

    @cached_property
    def main_states(self) -> list[MainState]:
        """Outside the target: those that feed it most, then the most populated."""
        path, fed = self.path, self.inflows.sum(axis=0)
        means = path.probabilities.mean(axis=0) * ~path.target
        feeders = [i for i in np.argsort(-fed, kind="stable")[:_FEEDERS] if fed[i] > _NOTABLE]
        populated = [i for i in np.argsort(-means, kind="stable") if means[i] > _NOTABLE]
        return [
            MainState(i, label_text(path.states[i]), path.probabilities[:, i], self.inflows[:, i])
            for i in list(dict.fromkeys(map(int, feeders + populated)))[:_MAIN_STATES]
        ]

    @property
    def constant(self) -> Floats:
        return np.array([self.result.constant.parameters[name] for name in self.study.domain.names])

    @cached_property
    def slices(self) -> list[Slice]:
        """Through the best constant, for each pair of the parameters that vary most."""
        domain, slices = self.study.domain, []
        varying = np.flatnonzero(domain.width).tolist() or [0]
        changes = np.ptp(domain.to_unit(self.result.protocol.values), axis=0).round(9)
        varying = sorted(sorted(varying, key=lambda j: -changes[j])[:_MOST_AXES])
        sparse = len(varying) > 2 or self.study.fit.accuracy.large
        side = 41 if len(varying) == 1 else 8 if sparse else 15
        for axes in itertools.combinations(varying, min(2, len(varying))):
            ticks = [domain.ticks(j, side) for j in axes]
            points = np.tile(self.constant, (side ** len(axes), 1))
            points[:, axes] = lattice(ticks)
            yields = constant_yields(self.study.model, domain.project(points), self._problem)
            slices.append(Slice(axes, ticks, np.reshape(yields, [side] * len(axes))))
        return slices

    @cached_property
    def pictures(self) -> dict[int, Any]:
        """A frame of the target's likeliest state and of each main state, by the state's index."""
        study, store, path = self.study, self.study.store, self.path
        if not (store and study.config.system):
            raise InputError("There are no pictures of states, since no system was sampled.")
        system, domain = build.system(study.config), study.sampled_fit.domain
        starts = study.starts(system)
        saved = starts.saved
        best = int((path.probabilities[-1] * path.target).argmax())
        wanted = [
            i for i in (best, *(s.index for s in self.main_states)) if path.states[i] in saved
        ]

        def typical(i: int) -> Saved:
            """From the run nearest to where the protocol is when the state peaks."""
            point = path.values[max(0, int(path.probabilities[:, i].argmax()) - 1)]
            gaps = starts.distances(domain.bounds, point[None])
            return min(saved[path.states[i]], key=lambda snapshot: gaps[snapshot.request])

        replicas = store.segments.snapshots([typical(i) for i in wanted])
        with users_code("Drawing the states"):
            frames = {i: system.picture(row) for i, row in zip(wanted, replicas, strict=True)}
        if not any(frame is not None for frame in frames.values()):
            cause = "the system draws none" if frames else "no snapshots of them were saved"
            raise InputError(f"There are no pictures of states, since {cause}.")
        return {i: frame for i, frame in frames.items() if frame is not None}

    @cached_property
    def lag_check(self) -> LagCheck:
        return judge_lag(self.study)

    @cached_property
    def rounds(self) -> list[RoundCost]:
        store, goal, rounds = self.study.store, self.study.config.to_dict()["goal"], []
        if not store or not self.result.sampled_time:
            raise InputError("No simulation was spent on this model.")
        history = store.history()
        for plan in self.study.history.plans:
            trials = [trial for number, trial in history.trials if number == plan.round]
            outcomes = store.outcomes(plan.round)
            own = [outcome for outcome in outcomes if outcome.goal == goal]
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
                    trial=trials[-1] if trials and own and own == outcomes else None,
                )
            )
        return rounds

    @cached_property
    def _problem(self) -> Problem:
        """Without the user's own terms, which move no probability and may be gone."""
        return pose(self.study.with_settings({"optimizer.terms": []}))
