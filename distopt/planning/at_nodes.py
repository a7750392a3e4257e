"""Plans a round of runs at constant parameters, as the paper's campaign has them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from distopt.arrays import Flags, Floats, tidy_time
from distopt.control.ascent import Optimum
from distopt.control.objective import Path
from distopt.control.problem import propagate
from distopt.control.sensitivity import Adjoint, Sensitivity, adjoint
from distopt.data.plans import Node, Reason
from distopt.interpolation.feasible import Triangulation
from distopt.markov.labels import UNASSIGNED
from distopt.planning.allocation import Allocation
from distopt.study.scales import sampling_for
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
_GROWTH, _GROWTH_WHILE_EXPANDING = 0.7, 0.2


class Guide:
    """Allocates simulation by what the predicted yield of a `solution` is sensitive to.

    `usable` marks the states with snapshots. Runs from them last `run_lags` lags. `spent` is the
    simulation so far, in lags.
    """

    def __init__(
        self,
        study: Study,
        solution: Solution,
        usable: Flags,
        run_lags: float,
        spent: float,
    ) -> None:
        fit = self._fit = study.sampled_fit
        self._study, self._lattice, self._solution = study, study.lattice, solution
        self._sampling = sampling_for(study.config, solution.optima[0].final_yield)
        self._usable, self._run_lags, self._spent = (
            usable & (self._sampling.restarts > 0),
            run_lags,
            spent,
        )
        self._visits = fit.at_nodes.visits.T.toarray()
        self.best = fit.sensitivity(self._path(solution.optima[0]))

    def allocation(self) -> Allocation:
        """Chooses the next simulations.

        There are none once the protocol is clear of the edges and its yield is precise enough.
        """
        nodes, target = self._new_nodes(), (self._sampling.precision / 1.96) ** 2
        runs = self._guided(target, _GROWTH_WHILE_EXPANDING if nodes else _GROWTH)
        passes = (self.best.passes + self._constant.passes) * self._usable
        if passes[self._visits < self._least / 2].sum() > _THIN_SHARE * passes.sum():
            runs = np.maximum(runs, (self._least - self._visits) / self._visits_per_run)
        return self._allocate(nodes, runs)

    def suggestions(self) -> list[tuple[Reason, Floats]]:
        """Where to run whole trajectories: new nodes, then those behind most of the variance."""
        variances = self.best.variances(self._visits)
        order = np.argsort(-variances, kind="stable")[:_MOST_SUGGESTED]
        needed = 1 + np.searchsorted(np.cumsum(variances[order]), variances.sum() * 2 / 3)
        nodes = self._lattice.bounds.project(self._fit.domain.nodes)
        return [*self._new_nodes(), *(("guided", nodes[[k]]) for k in order[:needed])]

    def sharpen(self, factor: float) -> Allocation:
        """Chooses the runs that make the yield's standard error smaller by `factor`."""
        return self._allocate(
            [], self._guided(self.best.variance(self._visits) / factor**2, _GROWTH)
        )

    def _allocate(self, nodes: list[tuple[Reason, Floats]], runs: Floats) -> Allocation:
        """Gets the visits of `runs` from whole trajectories instead, where that costs little more.

        Runs from snapshots inherit whatever slow motion a state hides, and share it when they
        share a snapshot or its ancestors. Whole trajectories reach each state as a protocol does.
        """
        dataset, lag = self._fit.dataset, self._fit.local.lag_frames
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
            costs = options * len(frames) / lag / count + _DISTRUST * self._run_lags * left.sum(
                axis=1
            )
            fresh[node], runs[node] = options[costs.argmin()], left[costs.argmin()]
        return Allocation(nodes, runs, self._least / self._visits_per_run.mean(axis=0), fresh)

    def _move_within_bounds(self, runs: Floats) -> list[tuple[Reason, Floats]]:
        """Nothing is simulated outside the bounds, although nodes may lie there.

        Their `runs` are moved to the nearest point on the bounds. Returns those of these points
        that are no nodes yet.
        """
        bounds, nodes = self._lattice.bounds, self._fit.domain.nodes
        inside, new = bounds.contains(nodes), np.zeros((0, len(bounds.names)))
        for node in np.flatnonzero(~inside & runs.any(axis=1)):
            point = bounds.project(nodes[[node]])
            same = np.flatnonzero(inside & self._lattice.coincide(nodes, point[0]))
            if len(same):
                runs[same[0]] += runs[node]
            elif runs[node].sum() >= 1 and not self._lattice.coincide(new, point[0]).any():
                new = np.vstack([new, point])
            runs[node] = 0
        return [("guided", point[None]) for point in new]

    def _path(self, optimum: Optimum) -> Path:
        return propagate(self._fit.approximate_model, self._solution.problem, optimum.values)

    @cached_property
    def _constant(self) -> Sensitivity:
        return self._fit.sensitivity(self._path(self._solution.constant))

    @cached_property
    def _rivals(self) -> list[Sensitivity]:
        """A protocol that is nearly as good may be the better one, and so needs data too."""
        best, *others = self._solution.optima[: 1 + _RIVALS]
        floor = best.objective - 2 * self._sampling.precision
        return [self._fit.sensitivity(self._path(o)) for o in others if o.objective > floor]

    @cached_property
    def _least(self) -> Floats:
        """The visits that each state needs at every node.

        Without them, the optimizer would find where an important state was never seen to leave.
        """
        sampling, important = self._sampling, np.zeros(len(self._usable), bool)
        for found in (self.best, self._constant):
            important |= found.path.probabilities.max(axis=0) >= sampling.peak_importance
            important |= found.path.probabilities.mean(axis=0) >= sampling.mean_importance
        return sampling.restarts * (important & self._usable).astype(float)

    @cached_property
    def _visits_per_run(self) -> Floats:
        """How many lags a run from each state at each node spends in that state."""
        matrices = self._fit.at_nodes.matrices(self._fit.at_nodes.windows)
        stays = np.array([counts.diagonal() for counts in matrices])
        windows = np.array([counts.sum(axis=1) for counts in matrices])
        stay = (stays + stays.sum(axis=0) / (windows.sum(axis=0) + 1)) / (windows + 1 + 1e-9)
        return (1 - stay**self._run_lags) / (1 - stay)

    def _guided(self, target: float, growth: float) -> Floats:
        """The cheapest runs that bring the yield's variance to `target` (Neyman's allocation)."""
        spread, visits, per_run = self.best.spread, self._visits + 1, self._visits_per_run
        if self.best.variance(self._visits) <= target:
            return np.zeros(visits.shape)
        others = sum(found.spread for found in (self._constant, *self._rivals))
        worth = np.sqrt((spread + _RIVAL_WEIGHT * others) * per_run) * self._usable
        most, runs = growth * self._spent / self._run_lags, np.zeros(visits.shape)
        for level in np.geomspace(1, 1e9, 200):
            more = (level * worth - visits).clip(0) / per_run
            if more.sum() > most:
                break
            runs = more
            # Rows without snapshots cannot be helped, so the others do not pay for them.
            if (spread * self._usable / (visits + runs * per_run)).sum() <= 0.8 * target:
                break
        return runs

    def _new_nodes(self) -> list[tuple[Reason, Floats]]:
        steady = adjoint(self._fit.approximate_model, self._path(self._solution.constant))
        cells = cells_beyond(
            self._study, self._solution, self.best, steady, self._sampling.min_gain
        )
        nodes: list[tuple[Reason, Floats]] = [("edge", cell) for cell in cells]
        return [*nodes, *(("error", point[None]) for point in self._poorly_interpolated())]

    def _poorly_interpolated(self) -> Sequence[Floats]:
        best, sampling = self.best, self._sampling
        if best.interpolation_error <= (sampling.max_interpolation_error or sampling.precision / 3):
            return []
        nodes = self._fit.domain.nodes
        return self._lattice.apart(nodes, best.path.values, best.curvature, _MOST_INNER_NODES)


def cells_beyond(
    study: Study, solution: Solution, best: Adjoint, constant: Adjoint, least: float
) -> list[Floats]:
    """The missing corners of the cells into which the protocol or the best constant would go on."""
    if not isinstance(study.domain, Triangulation):
        return []
    points = np.concatenate([best.path.values, constant.path.values])
    # A constant moves as a whole, so its intervals share their mean slope.
    steady = np.broadcast_to(constant.gradient.mean(axis=0), constant.gradient.shape)
    slopes, optimum = np.concatenate([best.gradient, steady]), solution.optima[0]
    if solution.problem.apparatus:
        # It is the set values that press on the edge. Where an offset leads, data are a must.
        wanted = np.vstack(
            [actual_values(study, solution, each) for each in (optimum, solution.constant)]
        )
        inside = study.domain.project(wanted)
        away = (
            np.sign(study.domain.offsets(wanted, inside).round(3))
            / study.lattice.cell
            / study.domain.slopes(inside)
        )
        points, slopes = (
            np.vstack([points, optimum.values, inside]),
            np.vstack([slopes, optimum.gradient, away]),
        )
    return study.lattice.beyond(study.domain, points, slopes, least)


def actual_values(study: Study, solution: Solution, optimum: Optimum) -> Floats:
    """All that the apparatus may make of an optimum, within the feasibility set or not."""
    cases = solution.problem.apparatus.cases if solution.problem.apparatus else []
    return np.vstack(
        [case.actual(optimum.values, study.model.lag) for case in cases] or [optimum.values]
    )


def suggested_nodes(study: Study, solution: Solution, number: int) -> list[Node]:
    """What round `number` should simulate, for users who have to do that themselves."""
    no_snapshots = np.zeros(len(study.model.states), bool)
    guide = Guide(study, solution, no_snapshots, 1, 0)
    return [
        Node(dict(zip(study.domain.names, map(tidy_time, point), strict=True)), number, reason)
        for reason, points in guide.suggestions()
        for point in points
    ]
