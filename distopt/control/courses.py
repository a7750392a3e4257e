"""How assembly goes under a protocol: by a model, or as counted in trajectories.

This is transition path theory for a finite time (Helfmann, Ribera Borrell, Schütte and Koltai,
J. Nonlinear Sci. 30, 3321 (2020)). A trajectory is reactive if it is in the target at the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.control.equations import steps_of
from distopt.control.objective import Path
from distopt.markov.labels import Label
from distopt.markov.model import Model

_NEGLIGIBLE = 1e-9  # of all the probability, and of the yield


class Moves(NamedTuple):
    """So much probability goes from one state to another in an interval, and so much succeeds."""

    intervals: Integers
    sources: Integers
    destinations: Integers
    amounts: Floats
    reactive: Floats


@dataclass(frozen=True)
class Course:
    """`populations` and `committors` have the shape (times, states).

    A committor is the chance to be in the target at the end. It is NaN where no trajectory was.
    `moves` leave out staying in a state.
    """

    states: Sequence[Label]
    target: Flags
    times: Floats
    populations: Floats
    committors: Floats
    moves: Moves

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
        moves, hopes = self.moves, self.populations * np.nan_to_num(self.committors)
        shares = moves.amounts / self.populations[moves.intervals, moves.sources]
        ends = np.searchsorted(moves.intervals, np.arange(len(self.times)))
        doomed = traps.T.astype(float)
        found = _prospects(ends, moves.sources, moves.destinations, shares, hopes, doomed.copy())
        return found / (self.populations[-1] @ doomed).clip(1e-300)

    def times_lost(self, traps: Flags) -> Floats:
        """For each set, when the prospects of what ends there fall below half of their best."""
        prospects = self.prospects(traps)
        hopeful = prospects >= prospects.max(axis=0) / 2
        last = len(prospects) - 1 - hopeful[::-1].argmax(axis=0)
        return np.where(prospects.any(axis=0), self.times[(last + 1).clip(max=len(hopeful) - 1)], 0)


def predicted_course(model: Model, path: Path) -> Course:
    """For a box, it is that of one subunit, while the populations keep their predicted course."""
    populations, committors = path.probabilities, np.empty(path.probabilities.shape)
    committors[-1], parts = path.target, []
    least = _NEGLIGIBLE, _NEGLIGIBLE * float(path.yields[-1])
    numbers = reversed(range(len(path.values)))
    for n, step in zip(numbers, steps_of(model, path.values[::-1]), strict=True):
        before = populations[n].copy()
        matrix = step.transitions(before)
        pattern = (
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
        )
        committors[n], *moves = _moves(*pattern, matrix.data, before, committors[n + 1], *least)
        parts.append((np.full(len(moves[0]), n, np.int32), *moves))
    every = Moves(*map(np.concatenate, zip(*parts[::-1], strict=True)))
    return Course(path.states, path.target, path.times, populations, committors.clip(0, 1), every)


def counted_course(frames: Integers, states: Sequence[Label], target: Flags, lag: float) -> Course:
    """From trajectories with one frame in each lag, whose `frames` all index the `states`."""
    (count, length), size = frames.shape, len(states)
    succeeds, places = target[frames[:, -1]], frames + size * np.arange(length)
    visits, successes = (
        np.bincount(own.ravel(), minlength=size * length).reshape(length, size)
        for own in (places, places[succeeds])
    )
    moved = frames[:, 1:] != frames[:, :-1]
    kinds, which = np.unique((places[:, :-1] * size + frames[:, 1:])[moved], return_inverse=True)
    reactive = np.bincount(which, np.broadcast_to(succeeds[:, None], moved.shape)[moved])
    where = (own.astype(np.int32) for own in np.unravel_index(kinds, (length, size, size)))
    intervals, sources, destinations = where
    moves = Moves(intervals, sources, destinations, np.bincount(which) / count, reactive / count)
    committors = np.where(visits, successes / visits.clip(1), np.nan)
    return Course(states, target, lag * np.arange(length), visits / count, committors, moves)


@compiled(fastmath=True)
def _moves(
    indptr: Integers,
    columns: Integers,
    entries: Floats,
    before: Floats,
    later: Floats,
    least: float,
    least_reactive: float,
) -> tuple[Floats, Integers, Integers, Floats, Floats]:
    """The committors one lag earlier, and the moves that are not negligible."""
    earlier, count = np.zeros(len(before)), 0
    sources, destinations = np.empty(len(entries), np.int32), np.empty(len(entries), np.int32)
    amounts, reactive = np.empty(len(entries)), np.empty(len(entries))
    for i, share in enumerate(before):
        span, mean = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
        for e in span:
            mean += entries[e] * later[np.uint32(columns[e])]
        earlier[i] = mean
        if share > least or share * mean > least_reactive:
            for e in span:
                amount, j = share * entries[e], columns[e]
                if j != i and (amount > least or amount * later[j] > least_reactive):
                    sources[count], destinations[count] = i, j
                    amounts[count], reactive[count], count = amount, amount * later[j], count + 1
    kept = slice(count)
    return (
        earlier,
        sources[kept].copy(),
        destinations[kept].copy(),
        amounts[kept].copy(),
        reactive[kept].copy(),
    )


@compiled(fastmath=True)
def _prospects(
    ends: Integers,
    sources: Integers,
    destinations: Integers,
    shares: Floats,
    hopes: Floats,
    doomed: Floats,
) -> Floats:
    """Carries back the chance to end in each set. Interval n has the moves from `ends[n]` on."""
    found = np.zeros((len(hopes), doomed.shape[1]))
    for n in range(len(hopes) - 2, -1, -1):
        later = doomed.copy()
        for e in range(ends[n], ends[n + 1]):
            i, j = sources[e], destinations[e]
            for k in range(doomed.shape[1]):
                doomed[i, k] += shares[e] * (later[j, k] - later[i, k])
        for i in range(len(doomed)):
            for k in range(doomed.shape[1]):
                found[n, k] += hopes[n, i] * doomed[i, k]
    return found
