"""How assembly goes under a protocol: by a model, or as counted in trajectories.

This is transition path theory for a finite time (Helfmann, Ribera Borrell, Schütte and Koltai,
J. Nonlinear Sci. 30, 3321 (2020)). A trajectory is reactive if it is in the target at the end.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.control.equations import steps_of
from distopt.control.objective import Path
from distopt.lanes.memory import load_at, store_at
from distopt.lanes.values import WIDTH, fill
from distopt.markov.labels import Label
from distopt.markov.model import Model

_NEGLIGIBLE = 1e-9  # of all the probability, and of the yield
_MOST_MOVES = 3_000_000  # beyond which several intervals make one period


class Moves(NamedTuple):
    """So much probability goes from one state to another in a period, and so much succeeds."""

    periods: Integers
    sources: Integers
    destinations: Integers
    amounts: Floats
    reactive: Floats


@dataclass(frozen=True)
class ReactiveFlux:
    """How the populations flow between the states.

    Attributes:
        populations: By time and state.
        committors: By time and state, the chance to be in the target at the end. It is NaN where no
            trajectory was.
        inflows: By interval and state, what it gives the target less what it takes from there.
        moves: Without staying in a state. Their periods have these `middles`, as times.
        backwards: Gives each interval's stochastic matrix, from the last to the first.
    """

    states: Sequence[Label]
    target: Flags
    times: Floats
    populations: Floats
    committors: Floats
    inflows: Floats
    moves: Moves
    middles: Floats
    backwards: Callable[[], Iterator[sparse.csr_array]]

    @property
    def final_yield(self) -> float:
        return float(self.populations[-1] @ self.target)

    @property
    def missing(self) -> Floats:
        """The share that ends in each state, if that is outside the target."""
        return self.populations[-1] * ~self.target

    def prospects(self, traps: Flags) -> Floats:
        """The mean committor over time of what ends in each of some sets of states.

        `traps` has the shape (sets, states), and the result (times, sets).
        """
        doomed = np.zeros((len(self.states), -(-len(traps) // WIDTH) * WIDTH), np.float32)
        doomed[:, : len(traps)], found = traps.T, np.zeros((len(self.times), len(traps)))
        for n, matrix in zip(reversed(range(len(found) - 1)), self.backwards(), strict=True):
            pattern = (each.astype(np.int32) for each in (matrix.indptr, matrix.indices))
            doomed = _product(*pattern, matrix.data.astype(np.float32), doomed)
            hopes = self.populations[n] * np.nan_to_num(self.committors[n])
            found[n] = hopes @ doomed[:, : len(traps)]
        return found / (traps @ self.populations[-1]).clip(1e-300)

    def times_lost(self, traps: Flags) -> Floats:
        """For each set, when the prospects of what ends there fall below half of their best."""
        prospects = self.prospects(traps)
        hopeful = prospects >= prospects.max(axis=0) / 2
        last = len(prospects) - 1 - hopeful[::-1].argmax(axis=0)
        return np.where(prospects.any(axis=0), self.times[(last + 1).clip(max=len(hopeful) - 1)], 0)


def predicted_flux(model: Model, path: Path) -> ReactiveFlux:
    """For a box, it is that of one subunit, while the populations keep their predicted course."""
    populations, count = path.probabilities.copy(), len(path.values)

    def backwards() -> Iterator[sparse.csr_array]:
        for step, before in zip(
            steps_of(model, path.values[::-1]), populations[-2::-1], strict=True
        ):
            yield step.transitions(before)

    committors, inflows = np.empty(populations.shape), np.zeros(populations[1:].shape)
    committors[-1], tally, length = path.target, _Tally(float(path.yields[-1])), 0
    for n, matrix in zip(reversed(range(count)), backwards(), strict=True):
        length = length or -(-matrix.nnz * count // _MOST_MOVES)
        sums = tally.sums(n // length, matrix)
        arrays = populations[n], committors[n + 1], path.target.copy(), inflows[n], sums
        committors[n] = _sweep(*tally.pattern, matrix.data, *arrays, _NEGLIGIBLE * tally.scale)
    firsts = np.arange(0, count, length)
    middles = (path.times[firsts] + path.times[(firsts + length).clip(max=count)]) / 2
    found = populations, committors.clip(0, 1), inflows, tally.moves(), middles
    return ReactiveFlux(path.states, path.target, path.times, *found, backwards)


def counted_flux(
    frames: Integers, states: Sequence[Label], target: Flags, lag: float
) -> ReactiveFlux:
    """From trajectories with one frame in each lag, whose `frames` all index the `states`."""
    (count, length), size = frames.shape, len(states)
    succeeds, places = target[frames[:, -1]], frames + size * np.arange(length)
    visits, successes = (
        np.bincount(own.ravel(), minlength=size * length).reshape(length, size)
        for own in (places, places[succeeds])
    )
    kinds, which = np.unique((places[:, :-1] * size + frames[:, 1:]).ravel(), return_inverse=True)
    numbers, reactive = np.bincount(which), np.bincount(which, np.repeat(succeeds, length - 1))
    intervals, sources, destinations = np.unravel_index(kinds, (length, size, size))

    def backwards() -> Iterator[sparse.csr_array]:
        for n in reversed(range(length - 1)):
            own = slice(*np.searchsorted(intervals, [n, n + 1]))
            shares = numbers[own] / visits[n, sources[own]]
            yield sparse.csr_array((shares, (sources[own], destinations[own])), (size, size))

    inflows = np.zeros((length - 1, size))
    signs = 1.0 * target[destinations] - target[sources]
    np.add.at(
        inflows, (intervals, np.where(signs > 0, sources, destinations)), signs * numbers / count
    )
    every = intervals, sources, destinations, numbers / count, reactive / count
    moves = Moves(*(each[sources != destinations] for each in every))
    committors, times = (
        np.where(visits, successes / visits.clip(1), np.nan),
        lag * np.arange(length),
    )
    found = visits / count, committors, inflows, moves, times[1:] - lag / 2
    return ReactiveFlux(states, target, times, *found, backwards)


class _Tally:
    """Sums what moves by each entry, for as long as the period and the matrices' pattern last."""

    def __init__(self, final_yield: float) -> None:
        self.scale, self._period, self._sums = final_yield, -1, np.zeros((0, 2))
        self.pattern: tuple[Integers, Integers] = np.zeros(1, np.int32), np.zeros(0, np.int32)
        self._parts: list[tuple[np.ndarray, ...]] = []

    def sums(self, period: int, matrix: sparse.csr_array) -> Floats:
        """Of all and of the reactive probability, with shape (entries, 2), to add to."""
        pattern = matrix.indptr, matrix.indices
        if period != self._period or not all(map(np.array_equal, pattern, self.pattern)):
            self._close()
            self.pattern = pattern[0].astype(np.int32), pattern[1].astype(np.int32)
            self._period, self._sums = period, np.zeros((matrix.nnz, 2))
        return self._sums

    def moves(self) -> Moves:
        self._close()
        return Moves(*map(np.concatenate, zip(*self._parts, strict=True)))

    def _close(self) -> None:
        (indptr, columns), (amounts, reactive) = self.pattern, self._sums.T
        rows = np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))
        kept = (rows != columns) & ((amounts > _NEGLIGIBLE) | (reactive > _NEGLIGIBLE * self.scale))
        own = (each[kept] for each in (rows, columns, amounts, reactive))
        self._parts.append((np.full(kept.sum(), self._period, np.int32), *own))


@compiled()
def _product(indptr: Integers, columns: Integers, entries: Floats, later: Floats) -> Floats:
    """Of a sparse matrix and a dense one, whose rows are whole blocks of lanes."""
    earlier, width = np.empty_like(later), later.shape[1]
    given, sums = later.ravel(), earlier.ravel()
    for i in range(len(later)):
        for k in range(0, width, WIDTH):
            row = fill(0.0)
            for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                row += load_at(given, columns[e] * width + k) * entries[e]
            store_at(sums, row, i * width + k)
    return earlier


@compiled(fastmath=True)
def _sweep(
    indptr: Integers,
    columns: Integers,
    entries: Floats,
    before: Floats,
    later: Floats,
    target: Flags,
    inflows: Floats,
    sums: Floats,
    least: float,
) -> Floats:
    """The committors one lag earlier. What moves is added to the `inflows` and the `sums`."""
    earlier = np.zeros(len(before))
    for i, share in enumerate(before):
        span, mean = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
        for e in span:
            mean += entries[e] * later[np.uint32(columns[e])]
        earlier[i] = mean
        if share > least:
            for e in span:
                amount, j = share * entries[e], np.uint32(columns[e])
                sums[e, 0] += amount
                sums[e, 1] += amount * later[j]
                if target[i] and not target[j]:
                    inflows[j] -= amount
                elif target[j] and not target[i]:
                    inflows[i] += amount
    return earlier
