"""Plans a round of runs at constant parameters, as the paper's campaign has them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType

import numpy as np

from distopt.arrays import Floats, Integers, tidy_time
from distopt.config.checks import check_frames
from distopt.config.schema import Config
from distopt.control.ascent import Optimum
from distopt.control.objective import Path
from distopt.control.problem import ModelMap, Problem, propagate
from distopt.control.sensitivity import Sensitivity, adjoint
from distopt.data.plans import Node, Reason
from distopt.errors import InputError
from distopt.estimation.sampled_fit import SampledFit
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.markov.labels import UNASSIGNED, Label
from distopt.planning.allocation import Allocation, Run, whole_numbers
from distopt.planning.budget import Room
from distopt.planning.edges import cells_beyond
from distopt.planning.lengths import Lengths
from distopt.planning.planner import Planner
from distopt.study.solving import Solution
from distopt.study.study import Study

# Rows without their least visits call for a round only if protocols spend this share in them.
_THIN_SHARE = 0.02
_DISTRUST = 3.0  # how many times its real cost a run from a snapshot is reckoned at
_RIVALS = 2
_RIVAL_WEIGHT = 0.25
_MOST_SUGGESTED = 5  # of the nodes that there are
_MOST_INNER_NODES = 3  # in one round
# A round adds at most this share of the simulation so far, since the protocol still moves.
_GROWTH = 0.7
_GROWTH_WHILE_EXPANDING = 0.2


@dataclass(frozen=True)
class AtNodes(Planner):
    """Allocates runs to the nodes and states that the predicted yield is most sensitive to."""

    runs_protocols = False
    idle_keys = MappingProxyType(
        {"trial": "With runs at nodes, the verification tests the prediction."}
    )

    @classmethod
    def check(cls, config: Config) -> None:
        super().check(config)
        if len(config.controls) > MOST_TRIANGULATED:
            raise InputError(
                f"{len(config.controls)} parameters have bounds, but runs at nodes and the paper's "
                f"estimator work for at most {MOST_TRIANGULATED}. Give the others a fixed `value`, "
                "or remove sampling.along and model.estimator."
            )
        sampling = config.sampling
        length = sampling.restart_length or config.model.lag
        frames = sampling.restarts * length / (sampling.frame_time or config.model.lag)
        check_frames("sampling.restarts", frames)

    @classmethod
    def solve(
        cls, study: Study, run: ModelMap, problem: Problem, earlier: Sequence[Floats]
    ) -> Solution:
        study.kind.check_constant_runs()
        return super().solve(study, run, problem, earlier)

    def doubts(self) -> dict[str, str]:
        return {"thin": ""} if self._needed else {}

    def allocation(self, doubts: Mapping[str, str], room: Room, reach: float) -> Allocation:
        if self._needed:
            return self._needed
        # The interval from refits is wider than the variance at the nodes has let on.
        target = self.best.variance(self._visits) * (self.sampling.precision / reach) ** 2
        return self._allocate([], self._guided(target, _GROWTH))

    @cached_property
    def best(self) -> Sensitivity:
        return self._fit.sensitivity(self._path(self.solution.optima[0]))

    @property
    def _fit(self) -> SampledFit:
        return self.study.sampled_fit

    @cached_property
    def _visits(self) -> Floats:
        return self._fit.at_nodes.visits.T.toarray()

    @cached_property
    def _needed(self) -> Allocation:
        """The runs needed to extend the feasibility set and make the predicted yield precise."""
        # Imported data bring no snapshots, so whole trajectories must come first.
        if all(plan.imported for plan in self.study.history.plans):
            return Allocation(self.suggestions())
        nodes = self._new_nodes()
        target = (self.sampling.precision / 1.96) ** 2
        runs = self._guided(target, _GROWTH_WHILE_EXPANDING if nodes else _GROWTH)
        passes = (self.best.passes + self._constant.passes) * self.restartable
        if passes[self._visits < self._least / 2].sum() > _THIN_SHARE * passes.sum():
            runs = np.maximum(runs, (self._least - self._visits) / self._visits_per_run)
        return self._allocate(nodes, runs)

    def suggestions(self) -> list[tuple[Reason, Floats]]:
        """Where to run whole trajectories: new nodes, then those behind most of the variance."""
        variances = self.best.variances(self._visits)
        order = np.argsort(-variances, kind="stable")[:_MOST_SUGGESTED]
        needed = 1 + np.searchsorted(np.cumsum(variances[order]), variances.sum() * 2 / 3)
        nodes = self.study.lattice.bounds.project(self._fit.domain.nodes)
        return [*self._new_nodes(), *(("guided", nodes[[k]]) for k in order[:needed])]

    def _allocate(self, nodes: list[tuple[Reason, Floats]], runs: Floats) -> Allocation:
        """Turns `runs`, the short runs wanted by node and state, into the round's simulations.

        Whole trajectories replace them where that costs little more. Runs from snapshots inherit
        whatever slow motion a state hides, and share it when they share a snapshot or its
        ancestors. Whole trajectories reach each state as a protocol does.
        """
        dataset = self._fit.dataset
        lag = self._fit.local.lag_frames
        runs, fresh = runs.copy(), np.zeros(len(runs))
        nodes = [*nodes, *self._move_within_bounds(runs)]
        for node in np.flatnonzero(runs.any(axis=1)):
            blocks = [each.frames for each in dataset.samples if each.node == node and each.fresh]
            blocks = [block for block in blocks if block.shape[1] > lag]
            if not blocks:
                continue
            frames = np.concatenate([block[:, :-lag].ravel() for block in blocks])
            count = sum(map(len, blocks))
            visits = np.bincount(frames - UNASSIGNED, minlength=runs.shape[1] + 1)[1:] / lag / count
            replaced = visits / self._visits_per_run[node]  # short runs, by one trajectory
            options = np.unique(np.append(0, np.geomspace(1, 1e7, 140).round()))
            left = (runs[node] - options[:, None] * replaced).clip(0)
            costs = options * len(
                frames
            ) / lag / count + _DISTRUST * self.lengths.restart_lags * left.sum(axis=1)
            fresh[node] = options[costs.argmin()]
            runs[node] = left[costs.argmin()]
        points = self._fit.domain.nodes[:, None]
        states = self.study.model.states

        def each_state(counts: Integers) -> list[Label]:
            return [states[i] for i in np.repeat(np.arange(len(states)), counts).tolist()]

        whole = zip(points, whole_numbers(fresh).tolist(), strict=True)
        short = zip(points, map(each_state, whole_numbers(runs)), strict=True)
        least = np.ceil(self._least / self._visits_per_run.mean(axis=0) - 1e-9).astype(int)
        return Allocation(
            nodes,
            each_state(least),
            [Run(point, count, self.lengths.whole / lag) for point, count in whole if count]
            + [
                Run(point, len(starts), self.lengths.restart_lags, starts)
                for point, starts in short
                if starts
            ],
        )

    def _move_within_bounds(self, runs: Floats) -> list[tuple[Reason, Floats]]:
        """Moves the `runs` of nodes outside the bounds to the nearest point on the bounds.

        Returns those of these points that are no nodes yet.
        """
        bounds = self.study.lattice.bounds
        nodes = self._fit.domain.nodes
        inside = bounds.contains(nodes)
        new = np.zeros((0, len(bounds.names)))
        for node in np.flatnonzero(~inside & runs.any(axis=1)):
            point = bounds.project(nodes[[node]])
            same = np.flatnonzero(inside & self.study.lattice.coincide(nodes, point[0]))
            if len(same):
                runs[same[0]] += runs[node]
            elif runs[node].sum() >= 1 and not self.study.lattice.coincide(new, point[0]).any():
                new = np.vstack([new, point])
            runs[node] = 0
        return [("guided", point[None]) for point in new]

    def _path(self, optimum: Optimum) -> Path:
        return propagate(self._fit.approximate_model, self.solution.problem, optimum.values)

    @cached_property
    def _constant(self) -> Sensitivity:
        return self._fit.sensitivity(self._path(self.solution.constant))

    @cached_property
    def _rivals(self) -> list[Sensitivity]:
        """The yield's sensitivities to the data, for the optima nearly as good as the best."""
        best, *others = self.solution.optima[: 1 + _RIVALS]
        floor = best.objective - 2 * self.sampling.precision
        return [self._fit.sensitivity(self._path(o)) for o in others if o.objective > floor]

    @cached_property
    def _least(self) -> Floats:
        """The least number of visits that each state needs at every node; 0 for unimportant states.

        Without them, the optimizer would exploit a node where an important state was never seen to
        leave.
        """
        sampling = self.sampling
        important = np.zeros(len(self.restartable), bool)
        for found in (self.best, self._constant):
            important |= found.path.probabilities.max(axis=0) >= sampling.peak_importance
            important |= found.path.probabilities.mean(axis=0) >= sampling.mean_importance
        return sampling.restarts * (important & self.restartable).astype(float)

    @cached_property
    def _visits_per_run(self) -> Floats:
        """How many lags a run from each state at each node spends in that state."""
        matrices = self._fit.at_nodes.matrices(self._fit.at_nodes.windows)
        stays = np.array([counts.diagonal() for counts in matrices])
        windows = np.array([counts.sum(axis=1) for counts in matrices])
        stay = (stays + stays.sum(axis=0) / (windows.sum(axis=0) + 1)) / (windows + 1 + 1e-9)
        return (1 - stay**self.lengths.restart_lags) / (1 - stay)

    def _guided(self, target: float, growth: float) -> Floats:
        """The numbers of short runs, by node and state, that cut the yield's variance to `target`.

        This is Neyman's allocation. It costs at most `growth` times the simulation so far.
        """
        spread = self.best.spread
        visits = self._visits + 1
        per_run = self._visits_per_run
        if self.best.variance(self._visits) <= target:
            return np.zeros(visits.shape)
        others = sum(found.spread for found in (self._constant, *self._rivals))
        weights = np.sqrt((spread + _RIVAL_WEIGHT * others) * per_run) * self.restartable
        spent = sum(plan.time for plan in self.study.history.plans) / self.study.model.lag
        most = growth * spent / self.lengths.restart_lags
        runs = np.zeros(visits.shape)
        for level in np.geomspace(1, 1e9, 200):
            more = (level * weights - visits).clip(0) / per_run
            if more.sum() > most:
                break
            runs = more
            # Rows without snapshots cannot be helped, so the others do not pay for them.
            if (spread * self.restartable / (visits + runs * per_run)).sum() <= 0.8 * target:
                break
        return runs

    def _new_nodes(self) -> list[tuple[Reason, Floats]]:
        steady = adjoint(self._fit.approximate_model, self._path(self.solution.constant))
        cells = cells_beyond(self.study, self.solution, self.best, steady, self.sampling.min_gain)
        nodes: list[tuple[Reason, Floats]] = [("edge", cell) for cell in cells]
        return [*nodes, *(("error", point[None]) for point in self._poorly_interpolated())]

    def _poorly_interpolated(self) -> Sequence[Floats]:
        best = self.best
        sampling = self.sampling
        if best.interpolation_error <= (sampling.max_interpolation_error or sampling.precision / 3):
            return []
        nodes = self._fit.domain.nodes
        return self.study.lattice.apart(nodes, best.path.values, best.curvature, _MOST_INNER_NODES)


def suggested_nodes(study: Study, solution: Solution, number: int) -> list[Node]:
    """The nodes to simulate in round `number`, for users who run their simulations themselves."""
    no_snapshots = np.zeros(len(study.model.states), bool)
    planner = AtNodes(study, solution, no_snapshots, Lengths(study.model.lag, 1, 1, 1, 1))
    return [
        Node(dict(zip(study.domain.names, map(tidy_time, point), strict=True)), number, reason)
        for reason, points in planner.suggestions()
        for point in points
    ]
