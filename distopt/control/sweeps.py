"""The global search, which chooses each interval's values from a finite menu of points.

A gradient moves each value a little, so it cannot put a pulse where there is none. But given the
populations before an interval and the committors after it, the best point of the whole menu is one
matrix product away. A sweep takes that point in each interval in turn, and never lowers the
objective.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.control.objective import Score, final_yield
from distopt.control.problem import Problem
from distopt.markov.menu import Menu
from distopt.markov.model import Model

_MOST_POINTS = (101, 676, 1331)  # for one, two and more parameters
_POINTS_TIMES_ROOT_OF_ENTRIES = 2e4
_FEWEST_POINTS = 25
_NEGLIGIBLE = 1e-5  # of the yield: a row or an entry that moves less in one interval is skipped
_MOST_SWEEPS = 30
_LEAST_GAIN = 5e-4  # of the objective
# A full penalty for jumps would pin each value to its neighbours, so it grows from sweep to sweep.
# That penalty rises with the number of intervals, while what one interval can gain falls.
_FIRST_PENALTIES = (1000, 250, 4000)  # divided by the square of that number
_PENALTY_GROWTH = 4
# Rate limits and an apparatus slow all jumps down. Stiffer penalties stand in for that.
_STIFFER = (1, 3, 9, 27)
_SWITCHES = 16  # times that are tried between two holds


def menu_size(model: Model, problem: Problem) -> int:
    """How many parameter points the global search can afford to hold this model's matrices for."""
    entries = model.entry_count(problem.domain.centre)
    affordable = max(_POINTS_TIMES_ROOT_OF_ENTRIES / np.sqrt(entries), _FEWEST_POINTS)
    return int(min(affordable, _MOST_POINTS[min(len(problem.domain.names), 3) - 1]))


@dataclass(frozen=True)
class Choices:
    """The grid of parameter `points` from which the global search picks one for each interval.

    `menu` holds their transition matrices. `allowed` (intervals, points) marks those that the fixed
    values and the trust region permit.
    """

    model: Model
    problem: Problem
    points: Floats
    menu: Menu
    allowed: Flags

    @classmethod
    def of(cls, model: Model, problem: Problem, points: Floats | None = None) -> "Choices | None":
        """Builds the choices from `points`, or else from a grid over the domain.

        None if the model has no fixed matrices, as for a box of clusters, or if some interval is
        allowed no point.
        """
        pinned = problem.limits.pinned
        domain = problem.domain
        points = domain.spread(menu_size(model, problem)) if points is None else points
        kinds = np.unique(np.nan_to_num(pinned, nan=np.inf), axis=0)
        points = np.vstack([np.where(np.isinf(kind), points, kind) for kind in kinds])
        points = np.unique(points[domain.contains(points)], axis=0)
        allowed = (np.isnan(pinned[:, None]) | (pinned[:, None] == points)).all(axis=2)
        if problem.limits.trust_region is not None:
            lowest, highest = problem.limits.trust_region[:, :, None]
            allowed &= ((lowest <= points) & (points <= highest)).all(axis=2)
        menu = model.menu(points) if allowed.any(axis=1).all() else None
        return cls(model, problem, points, menu, allowed) if menu else None

    def swept(self, start: Floats, number: int = 0) -> Floats:
        """Improves the protocol `start` by sweeps, which give each interval its best point in turn.

        The start's `number` varies the penalty for jumps. Terms of the objective other than the
        final yield enter each sweep by their slopes after the sweep before.
        """
        problem = self.problem
        menu = self.menu
        places = problem.domain.to_unit(self.points)
        chosen = cdist(problem.domain.to_unit(start), places).round(9).argmin(axis=1)
        matrices = menu.indptr, menu.indices, menu.entries, menu.by_point, menu.spans
        rules = places.T.astype(np.float32, order="C"), self.allowed, self._bonuses, self.hazards
        populations = np.tile(problem.start.astype(float), (problem.intervals + 1, 1))
        sources = np.zeros(populations.shape)
        worth = problem.worth_over_the_worst
        sources[-1] = worth
        weight = problem.smoothing_weight / 2
        objective = -np.inf
        if problem.apparatus or problem.limits.limits_rates:
            weight *= _STIFFER[number % len(_STIFFER)]
        penalty_share = min(
            1, _FIRST_PENALTIES[number % len(_FIRST_PENALTIES)] / problem.intervals**2
        )
        for _ in range(_MOST_SWEEPS):
            _sweep(
                *matrices, *rules, sources, np.float32(penalty_share * weight), chosen, populations
            )
            before = objective
            roughness = (np.diff(places[chosen], axis=0) ** 2).sum()
            objective = populations[-1] @ worth - weight * roughness
            if scores := self._further_scores(self.points[chosen], populations):
                objective += sum(score.value for score in scores)
                sources[:] = sum(s.by_probability for s in scores if s.by_probability is not None)
                sources[-1] += worth
            if penalty_share == 1 and objective <= before + _LEAST_GAIN * abs(before):
                break
            penalty_share = min(1, _PENALTY_GROWTH * penalty_share)
        return self.points[chosen]

    def _further_scores(self, values: Floats, populations: Floats) -> list[Score]:
        """The scores of the objective's terms other than the final yield.

        Populations are raised just above 0, since a user's term may take their logarithm.
        """
        if not (terms := [term for term in self.problem.terms if term is not final_yield]):
            return []
        path = self.problem.path(self.model, values, populations.clip(1e-300))
        return [term(path) for term in terms]

    @cached_property
    def hazards(self) -> Floats:
        """The share of each state counted as lost in a lag for lack of data: (states, points)."""
        if not self.problem.ignorance:
            return np.zeros((len(self.problem.start), len(self.points)), np.float32)
        return np.ascontiguousarray(self.problem.ignorance.hazards(self.points).T, np.float32)

    @cached_property
    def _bonuses(self) -> Floats:
        """The score per interval of holding each point, from terms that depend on the values."""
        count = self.problem.intervals
        size = len(self.problem.start)
        even = np.broadcast_to(1 / size, (count + 1, size))
        held = np.broadcast_to(
            self.points[:, None], (len(self.points), count, self.points.shape[1])
        )
        scores = (self._further_scores(values, even) for values in held)
        by_point = [
            sum(s.value for s in at_point if s.by_parameter is not None) for at_point in scores
        ]
        return np.array(by_point, np.float32) / count

    def best_two_holds(self) -> Floats:
        """The best protocol of two holds, among all pairs of points and a few switching times."""
        problem = self.problem
        menu = self.menu
        count = problem.intervals
        switches = np.linspace(1, max(count - 1, 1), _SWITCHES).round()
        committors = {}
        later = menu.repeated(problem.worth)
        for n in range(count, 0, -1):
            if n in switches:
                committors[n] = later.astype(np.float32)
            later = menu.backward(later)
        places = problem.domain.to_unit(self.points)
        penalties = problem.smoothing_weight / 2 * cdist(places, places, "sqeuclidean")
        populations = menu.repeated(problem.start)
        best = []
        for n in range(1, max(committors) + 1):
            populations = menu.forward(populations)
            if n in committors:
                scores = populations.T @ committors[n] - penalties
                scores[~self.allowed[:n].all(axis=0)] = -np.inf
                scores[:, ~self.allowed[n:].all(axis=0)] = -np.inf
                pair = np.unravel_index(scores.argmax(), scores.shape)
                best.append((scores[pair], np.repeat(pair, [n, count - n])))
        return self.points[max(best, key=lambda option: option[0])[1]]


@compiled(fastmath={"reassoc", "contract"})
def _sweep(
    indptr: Integers,
    indices: Integers,
    entries: Floats,
    by_point: Floats,
    spans: Floats,
    places: Floats,
    allowed: Flags,
    bonuses: Floats,
    hazards: Floats,
    sources: Floats,
    weight: float,
    chosen: Integers,
    populations: Floats,
) -> None:
    """One sweep: improves the `chosen` point of each interval in turn, in place.

    It also propagates `populations[0]` to all later times. The first five arguments are a `Menu`.
    `places` (parameters, points) are in scaled units. `sources` are the objective's derivatives
    with respect to the populations.
    """
    count = len(chosen)
    size = sources.shape[1]
    points = entries.shape[1]
    committors = sources[1:].copy()
    for n in range(count - 1, 0, -1):
        later = committors[n]
        matrix = by_point[chosen[n]]
        for i in range(size):
            change = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                change += matrix[e] * (later[indices[e]] - later[i])
            committors[n - 1, i] += (later[i] + change) * (1 - hazards[i, chosen[n]])
    gains = np.empty(points, np.float32)
    for n in range(count):
        before = populations[n]
        after = populations[n + 1]
        later = committors[n]
        negligible = max(_NEGLIGIBLE * abs((before * later).sum()), 1e-30)
        occupied = np.flatnonzero(before > negligible).astype(np.uint32)
        for k in range(points):
            gains[k] = bonuses[k]
        for row in occupied:
            stake = np.float32(before[row] * later[row])
            for k in range(points):
                gains[k] -= stake * hazards[row, k]
            for e in range(indptr[row], indptr[row + 1]):
                flow = np.float32(before[row] * (later[indices[e]] - later[row]))
                if abs(flow) * spans[e] > negligible:
                    for k in range(points):
                        gains[k] += flow * entries[e, k]
        for m in (n - 1, n + 1):
            if not 0 <= m < count:
                continue
            for j in range(len(places)):
                neighbour = places[j, chosen[m]]
                for k in range(points):
                    gains[k] -= weight * (places[j, k] - neighbour) ** 2
        best = chosen[n]
        most = gains[best] if allowed[n, best] else -np.inf
        for k in range(points):
            if gains[k] > most and allowed[n, k]:
                best = k
                most = gains[k]
        chosen[n] = best
        for i in range(size):
            after[i] = before[i]
        for row in occupied:
            left = before[row] * hazards[row, best]
            entering = before[row] - left
            for e in range(indptr[row], indptr[row + 1]):
                moved = entering * by_point[best, e]
                after[indices[e]] += moved
                left += moved
            after[row] -= left
