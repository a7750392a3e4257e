"""Optimizes over the matrices at a menu of points, one interval at a time.

A gradient moves each value a little, so it cannot put a pulse where there is none. But given the
populations before an interval and the committors after it, the best point of the whole menu is one
matrix product away. A sweep takes that point in each interval in turn, and never loses.
"""

from dataclasses import dataclass

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.control.problem import Problem
from distopt.control.thinning import roughly
from distopt.markov.model import Model
from distopt.markov.patterns import align

_POINTS = (101, 676, 1331)  # of a small model's menu, for one, two and more parameters
# A larger model's menu has up to so many points, while its entries stay within so many numbers.
_AFFORDABLE = {1331: 4e5, 169: 4e6, 25: np.inf}
_WORK = 4e8  # multiplications, for one sweep from each start, within which more starts are made
_MOST_STARTS_EACH = 12
_NEGLIGIBLE = 2e-7  # of the yield: an entry that can change it by less in one interval is skipped
_HOLDS = 4  # of a random start
_MOST_SWEEPS, _LEAST_GAIN = 30, 2e-4  # of the objective
# A full penalty for jumps would pin each value to its neighbours, so it grows from sweep to sweep.
# That penalty rises with the number of intervals, while what one interval can gain falls.
_FIRST_PENALTIES = (250, 1000, 4000)  # divided by the square of that number


@dataclass(frozen=True)
class Menu:
    """`entries[e, k]` is entry e of a CSR pattern, in the transition matrix at point k."""

    indptr: Integers
    indices: Integers
    entries: Floats

    @classmethod
    def of(cls, model: Model, points: Floats) -> "Menu":
        nowhere, matrices = np.zeros(len(model.states)), []
        for point in points:
            matrices.append(model.exact.matrices(point).transitions(nowhere).astype(np.float32))
        indptr, indices, entries = align(matrices)
        # Unsigned indices spare Numba its test for negative ones.
        return cls(indptr.view(np.uint32), indices.view(np.uint32), entries.toarray(order="C"))

    def expected(self, later: Floats) -> Floats:
        """The mean of the `later` values after one lag, with shape (states, points)."""
        return _expected(self.indptr, self.indices, self.entries, later)


def with_fixed_values(points: Floats, problem: Problem) -> tuple[Floats, np.ndarray]:
    """The points with each interval's fixed values put in, and which of them each may take."""
    pinned, domain = problem.limits.pinned, problem.domain
    kinds = np.unique(np.nan_to_num(pinned, nan=np.inf), axis=0)
    every = np.unique(np.vstack([np.where(np.isinf(kind), points, kind) for kind in kinds]), axis=0)
    every = every[domain.contains(every)]
    return every, (np.isnan(pinned[:, None]) | (pinned[:, None] == every)).all(axis=2)


def swept(
    model: Model, guesses: list[Floats], problem: Problem, starts: int, seed: int
) -> list[Floats]:
    """The protocols that sweeps end at, best first, from the `guesses` and from random holds.

    They know the final yield, the smoothing, the fixed values and the corridor, and nothing else.
    A small model gets several times as many `starts`.
    """
    (model, problem), domain, count = roughly(model, problem), problem.domain, problem.intervals
    size = len(model.exact.matrices(domain.centre).indices)
    affordable = max(int(min(most, numbers / size)) for most, numbers in _AFFORDABLE.items())
    wanted = min(_POINTS[min(len(domain.names), 3) - 1], affordable)
    own = [guess[:: max(1, count // 8)] for guess in guesses]
    points = np.vstack([domain.spread(wanted), *map(domain.project, own)])
    points, allowed = with_fixed_values(points, problem)
    if (corridor := problem.limits.corridor) is not None:
        allowed &= ((corridor[0][:, None] <= points) & (points <= corridor[1][:, None])).all(axis=2)
    if not allowed.any(axis=1).all():
        return []
    menu, places, rng = Menu.of(model, points), domain.to_unit(points), np.random.default_rng(seed)
    choices = [
        ((domain.to_unit(guess)[:, None] - places) ** 2).sum(axis=2).argmin(axis=1)
        for guess in guesses
    ]
    each = int(np.clip(_WORK / (menu.entries.size * count * starts), 1, _MOST_STARTS_EACH))
    for _ in range(starts * each):
        switches = np.sort(rng.integers(count, size=_HOLDS - 1))
        choices.append(rng.integers(len(points), size=_HOLDS)[switches.searchsorted(range(count))])
    by_point, by_parameter = (np.ascontiguousarray(array.T) for array in (menu.entries, places))
    fixed = (
        menu.indptr,
        menu.indices,
        menu.entries,
        by_point,
        np.ptp(by_point, axis=0),
        by_parameter,
        allowed,
    )
    ends = np.array(problem.start, float), problem.target.astype(float), problem.floor
    objectives = []
    for number, chosen in enumerate(choices):
        share = min(1, _FIRST_PENALTIES[number % len(_FIRST_PENALTIES)] / count**2)
        objective = -np.inf
        for _ in range(_MOST_SWEEPS):
            weight, before = problem.smoothing_weight / 2, objective
            final = _sweep(*fixed, *ends, share * weight, chosen)
            objective = final - weight * (np.diff(places[chosen], axis=0) ** 2).sum()
            if share == 1 and objective <= before + _LEAST_GAIN * abs(before):
                break
            share = min(1, 2 * share)
        objectives.append(round(objective, 9))
    return [points[choices[n]] for n in np.argsort(np.negative(objectives), kind="stable")]


@compiled(fastmath={"reassoc", "contract"})
def _sweep(
    indptr: Integers,
    indices: Integers,
    entries: Floats,
    by_point: Floats,
    spans: Floats,
    places: Floats,
    allowed: np.ndarray,
    start: Floats,
    target: Floats,
    floor: float,
    weight: float,
    chosen: Integers,
) -> float:
    """Improves the `chosen` point of each interval in place, and returns the final yield.

    `by_point` is the transpose of `entries`, and `spans` says how much each entry varies.
    Only flows between different states are summed, so single precision loses no probability.
    """
    count, size, points = len(chosen), len(start), entries.shape[1]
    committors = np.empty((count, size))
    committors[-1] = target
    for n in range(count - 1, 0, -1):
        later, matrix = committors[n], by_point[chosen[n]]
        for i in range(size):
            change = 0.0
            for e in range(indptr[i], indptr[i + 1]):
                change += matrix[e] * (later[indices[e]] - later[i])
            committors[n - 1, i] = later[i] + change
    before, gains = start.copy(), np.empty(points, np.float32)
    for n in range(count):
        later = committors[n]
        negligible = max(_NEGLIGIBLE * (before * later).sum(), 1e-30)
        gains[:] = 0
        for i in range(size):
            if before[i] <= floor:
                continue
            for e in range(indptr[i], indptr[i + 1]):
                flow = np.float32(before[i] * (later[indices[e]] - later[i]))
                if abs(flow) * spans[e] > negligible:
                    for k in range(points):
                        gains[k] += flow * entries[e, k]
        for m in (n - 1, n + 1):
            for j in range(len(places) if 0 <= m < count else 0):
                neighbour = places[j, chosen[m]]
                for k in range(points):
                    gains[k] -= weight * (places[j, k] - neighbour) ** 2
        best = chosen[n]
        for k in range(points):
            if allowed[n, k] and (gains[k] > gains[best] or not allowed[n, best]):
                best = k
        chosen[n], after = best, before.copy()
        for i in range(size):
            if before[i] <= floor:
                continue
            for e in range(indptr[i], indptr[i + 1]):
                moved = before[i] * by_point[best, e]
                after[indices[e]] += moved
                after[i] -= moved
        before = after
    return float((before * target).sum())


@compiled()
def _expected(indptr: Integers, indices: Integers, entries: Floats, later: Floats) -> Floats:
    expected = np.empty((len(later), entries.shape[1]))
    for i in range(len(later)):
        expected[i] = later[i]
        for e in range(indptr[i], indptr[i + 1]):
            change = later[indices[e]] - later[i]
            for k in range(entries.shape[1]):
                expected[i, k] += change * entries[e, k]
    return expected
