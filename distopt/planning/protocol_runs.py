"""The kinds of run that a round along protocols is made of."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Floats
from distopt.control.constant import constant_yields
from distopt.control.limits import within_rates
from distopt.data.plans import Reason
from distopt.interpolation.feasible import Triangulation
from distopt.planning import exploration
from distopt.planning.allocation import Allocation, PlannedTrial, Run
from distopt.planning.exploration import shares
from distopt.study.solving import Solution
from distopt.study.study import Study

_SPREADS = (0.4, 0.2, 0.1)  # cells, by which the runs near a protocol differ from it, in turn
_CONSTANTS = 64  # candidates near the best constant, and as many anywhere
_FEWEST_PROTOCOLS = 6  # in one trial
_FEWEST_OUTCOMES = 4  # under one of those


@dataclass(frozen=True)
class ProtocolRuns:
    """Makes runs around a solution's protocols, for given numbers of replicas.

    Attributes:
        cells: The missing corners of each cell by which the feasibility set should grow.
        step: By how much one more assembly of the target changes a run's yield.
        constant_precision: To which the best constant's yield should be known.
    """

    study: Study
    solution: Solution
    cells: list[Floats]
    step: float
    constant_precision: float
    rng: np.random.Generator

    @property
    def best(self) -> Floats:
        return self.solution.optima[0].values

    @property
    def is_triangulated(self) -> bool:
        return isinstance(self.study.domain, Triangulation)

    def shaken(self, values: Floats, case: int = 0) -> Floats:
        """A randomly perturbed protocol, as the apparatus would apply it. Fixed values are kept.

        Each `case` has other systematic errors of the apparatus. It also has another size of
        perturbation, unless there are many parameters, whose slopes only the largest would show.
        """
        study = self.study
        limits = self.solution.problem.limits
        bounds = study.lattice.bounds
        spread = _SPREADS[case % len(_SPREADS) if self.is_triangulated else 0] * study.lattice.cell
        noise = exploration.noise(spread * study.sampled_fit.domain.varying, len(values), self.rng)
        noise = np.where(limits.design, noise[0], noise)
        is_free = np.isnan(limits.pinned)
        near = bounds.project(bounds.moved(values, noise * is_free))
        return self._actual(within_rates(near, ~is_free, limits, bounds), case)

    def _actual(self, values: Floats, case: int) -> Floats:
        if not (apparatus := self.solution.problem.apparatus):
            return values
        cases = apparatus.cases
        return cases[(case + len(self.study.history.plans)) % len(cases)].actual(
            values, self.study.model.lag
        )

    def _around(self, values: Floats, replicas: int) -> list[Run]:
        protocols = min(
            max(_FEWEST_PROTOCOLS, 2 * values.shape[1]), math.ceil(replicas / self._alike)
        )
        return [
            Run(self.shaken(values, n), count)
            for n, count in enumerate(shares(replicas, protocols))
        ]

    def constants(self, replicas: int) -> list[Run]:
        """Runs at the best constant parameters, and at random ones that favour a high yield."""
        if not replicas:
            return []
        study = self.study
        problem = self.solution.constant_problem
        best = self.solution.constant.values
        noise = self.rng.normal(size=(_CONSTANTS, best.shape[1])) * _SPREADS[0] * study.lattice.cell
        points = np.vstack([study.domain.moved(best[0], noise), study.domain.spread(_CONSTANTS)])
        is_free = np.isnan(problem.limits.pinned).all(axis=0)
        points = study.domain.project(np.where(is_free, points, best[0]))
        yields = constant_yields(study.fit.approximate_model, points, problem)
        lots = yields / (self.constant_precision) + self.rng.gumbel(size=len(points))
        counts = shares(replicas, min(2 * _FEWEST_PROTOCOLS, math.ceil(replicas / self._alike)))
        drawn = [best[0], best[0], *points[np.argsort(-lots)]]
        return [
            Run(self._actual(np.tile(drawn[n], (len(best), 1)), n), count)
            for n, count in enumerate(counts)
        ]

    @property
    def _alike(self) -> int:
        """The fewest replicas that share one protocol."""
        return math.ceil(_FEWEST_OUTCOMES * self.step)

    def trial(self, values: Floats, replicas: int) -> PlannedTrial:
        runs = self._around(values, replicas)
        forecasts = [
            self.study.sampled_fit.forecast(self.solution.problem, run.values) for run in runs
        ]
        return PlannedTrial(values, runs, forecasts, self.study.question())

    def detours(self, replicas: int, most: int) -> Allocation:
        """Runs that extend the feasibility set: the best protocol, diverted via each new node."""
        lattice = self.study.lattice
        best = self.best
        cells = list[Floats]()
        room = lattice.most_nodes - len(self.study.history.nodes)
        for cell in self.cells:
            if sum(map(len, cells)) + len(cell) > min(most, room):
                break  # later cells count on this one's corners
            cells.append(cell)
        corners = [corner for cell in cells for corner in cell]
        runs = []
        counts = shares(max(min(replicas, most), len(corners)), len(corners))
        for corner, count in zip(corners, counts, strict=True):
            gaps = abs(lattice.cells(best, corner)).max(axis=1).round(9)
            # A corner that only the best constant needs is run as a constant.
            by_way = gaps <= np.quantile(gaps, 0.15).clip(1.01) if gaps.min() < 1.5 else gaps >= 0
            limits = self.solution.problem.limits
            values = exploration.by_way_of(corner, by_way[:, None], best, limits, lattice.bounds)
            runs.append(Run(values, count))
        return Allocation(runs=runs, visited=[("edge", cell) for cell in cells])

    def into_the_unseen(self, replicas: int) -> Allocation:
        study = self.study
        best = self.best
        limits = self.solution.problem.limits
        if self.is_triangulated:
            return exploration.into_holes(study, best, limits, replicas, not self.cells, self.rng)
        box = study.lattice.bounds.holding(~study.sampled_fit.domain.varying, best[0])
        return Allocation(runs=exploration.at_random(box, limits, replicas, self.rng))

    def with_landmarks(self, wanted: Allocation, unseen: Allocation) -> Allocation:
        """Adds nodes along the planned runs, to grow a feasibility set that has no simplices."""
        study = self.study
        visited = list[tuple[Reason, Floats]]()
        known = study.history.points(study.domain.names)
        near = wanted.trials
        groups: dict[Reason, list[Run]] = {"edge": [run for each in near for run in each.runs]}
        groups["explored"] = unseen.runs
        for reason, runs in groups.items():
            points = np.vstack([known[:0], *(run.values for run in runs)])
            visited.append((reason, study.lattice.landmarks(known, points)))
            known = np.vstack([known, visited[-1][1]])
        return replace(wanted, visited=visited)
