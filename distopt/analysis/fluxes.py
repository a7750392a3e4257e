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
from distopt.markov.labels import Label
from distopt.markov.model import Model

_NEGLIGIBLE = 1e-9  # of all the probability, and of the yield
_MOST_MOVES = 3_000_000  # beyond which several intervals make one period


class Moves(NamedTuple):
    """The probability flux of each transition in each period of a protocol, in coordinate format.

    A period is one or more intervals. `amounts` is all of the flux, and `reactive` the part that is
    in the target at the end.
    """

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
        inflows: By interval and state, the net flux from the state into the target.
        moves: The fluxes between different states, by period.
        middles: The time at the middle of each period.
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
        """The final population of each state outside the target, and 0 for the target's states."""
        return self.populations[-1] * ~self.target

    def prospects(self, traps: Flags) -> Floats:
        """The mean committor to the target, over time, of the trajectories that end in each trap.

        A trap is a set of states. `traps` is a mask of shape (traps, states), and the result has
        the shape (times, traps).
        """
        chances = traps.T.astype(np.float32)  # to end in each set, from each state
        sums = np.zeros((len(self.times), len(traps)))
        for n, matrix in zip(reversed(range(len(sums) - 1)), self.backwards(), strict=True):
            chances = matrix @ chances
            sums[n] = (self.populations[n] * np.nan_to_num(self.committors[n])) @ chances
        return sums / (traps @ self.populations[-1]).clip(1e-300)

    def times_lost(self, traps: Flags) -> Floats:
        """For each trap, when the trajectories that end there lose their chance of the target.

        That is when their mean committor falls for good below half of its peak. A trap is a set of
        states, and `traps` is a mask of shape (traps, states).
        """
        prospects = self.prospects(traps)
        hopeful = prospects >= prospects.max(axis=0) / 2
        last = len(prospects) - 1 - hopeful[::-1].argmax(axis=0)
        return np.where(prospects.any(axis=0), self.times[(last + 1).clip(max=len(hopeful) - 1)], 0)


def predicted_flux(model: Model, path: Path) -> ReactiveFlux:
    """The reactive flux that a model predicts along a protocol's path.

    For a box, it is the flux of one subunit, while the populations keep their predicted course.
    """
    populations = path.probabilities.copy()
    count = len(path.values)

    def backwards() -> Iterator[sparse.csr_array]:
        for step, before in zip(
            steps_of(model, path.values[::-1]), populations[-2::-1], strict=True
        ):
            yield step.transitions(before)

    committors = np.empty(populations.shape)
    committors[-1] = path.target
    inflows = np.zeros(populations[1:].shape)
    tally = _FluxTally(float(path.yields[-1]))
    length = 0  # of a period, in intervals
    for n, matrix in zip(reversed(range(count)), backwards(), strict=True):
        length = length or -(-matrix.nnz * count // _MOST_MOVES)
        sums = tally.sums(n // length, matrix)
        arrays = populations[n], committors[n + 1], path.target.copy(), inflows[n], sums
        committors[n] = _sweep(
            *tally.pattern, matrix.data, *arrays, _NEGLIGIBLE * tally.final_yield
        )
    firsts = np.arange(0, count, length)
    middles = (path.times[firsts] + path.times[(firsts + length).clip(max=count)]) / 2
    committors = committors.clip(0, 1)
    moves = tally.moves()
    return ReactiveFlux(
        path.states,
        path.target,
        path.times,
        populations,
        committors,
        inflows,
        moves,
        middles,
        backwards,
    )


def counted_flux(
    frames: Integers, states: Sequence[Label], target: Flags, lag: float
) -> ReactiveFlux:
    """The reactive flux in trajectories with one frame per lag, which index the `states`."""
    count, length = frames.shape
    size = len(states)
    succeeds = target[frames[:, -1]]
    places = frames + size * np.arange(length)
    visits, successes = (
        np.bincount(keys.ravel(), minlength=size * length).reshape(length, size)
        for keys in (places, places[succeeds])
    )
    kinds, which = np.unique((places[:, :-1] * size + frames[:, 1:]).ravel(), return_inverse=True)
    numbers = np.bincount(which)
    reactive = np.bincount(which, np.repeat(succeeds, length - 1))
    intervals, sources, destinations = np.unravel_index(kinds, (length, size, size))

    def backwards() -> Iterator[sparse.csr_array]:
        for n in reversed(range(length - 1)):
            span = slice(*np.searchsorted(intervals, [n, n + 1]))
            shares = numbers[span] / visits[n, sources[span]]
            yield sparse.csr_array((shares, (sources[span], destinations[span])), (size, size))

    inflows = np.zeros((length - 1, size))
    signs = 1.0 * target[destinations] - target[sources]
    np.add.at(
        inflows, (intervals, np.where(signs > 0, sources, destinations)), signs * numbers / count
    )
    columns = intervals, sources, destinations, numbers / count, reactive / count
    moves = Moves(*(column[sources != destinations] for column in columns))
    committors = np.where(visits, successes / visits.clip(1), np.nan)
    times = lag * np.arange(length)
    middles = times[1:] - lag / 2
    return ReactiveFlux(
        states, target, times, visits / count, committors, inflows, moves, middles, backwards
    )


class _FluxTally:
    """Accumulates the probability flux through each transition over each period of a protocol."""

    def __init__(self, final_yield: float) -> None:
        self.final_yield = final_yield
        self._period = -1
        self._sums = np.zeros((0, 2))
        self.pattern: tuple[Integers, Integers] = np.zeros(1, np.int32), np.zeros(0, np.int32)
        self._parts: list[tuple[np.ndarray, ...]] = []

    def sums(self, period: int, matrix: sparse.csr_array) -> Floats:
        """The running sums of each transition's total and reactive flux, for the caller to add to.

        They have the shape (the matrix's stored entries, 2), and begin anew when the period or the
        matrix's sparsity pattern changes.
        """
        pattern = matrix.indptr, matrix.indices
        if period != self._period or not all(map(np.array_equal, pattern, self.pattern)):
            self._close()
            self.pattern = pattern[0].astype(np.int32), pattern[1].astype(np.int32)
            self._period = period
            self._sums = np.zeros((matrix.nnz, 2))
        return self._sums

    def moves(self) -> Moves:
        self._close()
        return Moves(*map(np.concatenate, zip(*self._parts, strict=True)))

    def _close(self) -> None:
        """Stores the current sums, except for the diagonal and negligible fluxes."""
        indptr, columns = self.pattern
        amounts, reactive = self._sums.T
        rows = np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))
        kept = (rows != columns) & (
            (amounts > _NEGLIGIBLE) | (reactive > _NEGLIGIBLE * self.final_yield)
        )
        moves = (array[kept] for array in (rows, columns, amounts, reactive))
        self._parts.append((np.full(kept.sum(), self._period, np.int32), *moves))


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
    """The committors to the target one lag before the `later` ones, for a CSR transition matrix.

    In place, it adds each state's net flux into the target to `inflows`, and each transition's
    total and reactive flux to `sums`.
    """
    earlier = np.zeros(len(before))
    for i, share in enumerate(before):
        span = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
        mean = 0.0
        for e in span:
            mean += entries[e] * later[np.uint32(columns[e])]
        earlier[i] = mean
        if share > least:
            for e in span:
                amount = share * entries[e]
                j = np.uint32(columns[e])
                sums[e, 0] += amount
                sums[e, 1] += amount * later[j]
                if target[i] and not target[j]:
                    inflows[j] -= amount
                elif target[j] and not target[i]:
                    inflows[i] += amount
    return earlier
