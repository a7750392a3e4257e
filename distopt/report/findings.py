"""What the report says beyond the result itself. Each part is worked out when first asked for."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers, tidy_time
from distopt.campaign.goal import judge_lag, pose
from distopt.campaign.study import Study
from distopt.config import build
from distopt.control.constant import constant_yields
from distopt.control.objective import Path
from distopt.control.problem import Problem, propagate
from distopt.data.results import Result, Yield
from distopt.data.rounds import Outcome, Trial
from distopt.data.studies import LagCheck
from distopt.errors import InputError, users_code
from distopt.interpolation.domain import lattice
from distopt.markov.clusters import ClusterFrames
from distopt.markov.counts import as_boxes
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
class MassBySize:
    """`shares[n, s]` of the subunits are in clusters of size s + 1 at time n, by some `source`."""

    shares: Floats
    source: str

    @classmethod
    def of(cls, masses: Floats | Integers, sizes: Integers, source: str) -> "MassBySize":
        by_size = np.array([np.bincount(sizes - 1, row) for row in masses])
        return cls(by_size / by_size.sum(axis=1, keepdims=True).clip(1e-300), source)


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
        return self.study.fit.inflows(self.path)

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

    @cached_property
    def masses(self) -> dict[str, MassBySize]:
        """Under the protocol and the best constant: as verified, or else as predicted."""
        fit, values = self.study.box_fit, self.path.values
        if not fit:
            raise InputError("There are no sizes of clusters, since each run has one structure.")
        found, sizes = {}, fit.model.network.sizes
        for name, own, verified in (
            ("optimized", values, self.result.verified),
            (
                "best constant",
                np.tile(self.constant, (len(values), 1)),
                self.result.constant.verified,
            ),
        ):
            if verified and (boxes := self._verifying_boxes(own, verified)):
                masses = np.hstack([each.masses.sum(axis=0) for each in boxes])
                own_sizes = np.array([kind.size for each in boxes for kind in each.kinds])
                found[name] = MassBySize.of(masses, own_sizes, "simulated")
            else:
                found[name] = MassBySize.of(fit.populations(self._problem, own), sizes, "predicted")
        return found

    def _verifying_boxes(self, values: Floats, verified: Yield) -> list[ClusterFrames]:
        """Those of the run's last verification of a protocol, with so many replicas."""
        store, domain = self.study.store, self.study.domain
        assert store
        for plan in sorted(store.verifications(), key=lambda plan: -plan.round):
            own = plan.values(plan.requests[0], domain.names)
            done = [r for r in plan.requests if not store.segments.frames_left(r)]
            if (
                plan.round < len(self.study.history.plans)
                and sum(request.replicas for request in done) == verified.replicas
                and own.shape == values.shape
                and np.allclose(domain.offsets(own, values), 0)
            ):
                return [as_boxes(store.segments.trajectories(request)) for request in done]
        return []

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
