"""Proposes a lag from a few short runs, before there is a model to check."""

from collections.abc import Sequence

import numpy as np

from distopt.arrays import Integers
from distopt.markov.labels import UNASSIGNED, Label, sort_labels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories

_FEWEST_INTERVALS = 20
_OF_THE_PLATEAU = 0.8
_FEWEST_CHANGES = 100
_ENOUGH_CHANGES = 1000
_MOST_STATES = 500


def candidate_lags(duration: int) -> list[int]:
    """The divisors of a `duration` in frames that leave a protocol enough intervals."""
    return [
        lag for lag in range(1, max(duration // _FEWEST_INTERVALS, 1) + 1) if duration % lag == 0
    ]


def plateau_lag(runs: Sequence[Trajectories], states: StateMap, lags: Sequence[int]) -> int | None:
    """The shortest lag at which the slowest implied timescale has nearly reached its plateau.

    Different parameters would look like memory, so it takes only as many of the runs as it needs.
    """
    changes = np.cumsum([np.count_nonzero(np.diff(run.frames)) for run in runs])
    runs = runs[: 1 + int(np.searchsorted(changes, _ENOUGH_CHANGES))]
    length = min(run.frames.shape[1] for run in runs)
    lags = [lag for lag in lags if 4 * lag < length]
    if not lags or changes[-1] < _FEWEST_CHANGES:
        return None
    labels = sort_labels(label for run in runs for label in run.states)
    pooled = Trajectories(labels, np.vstack([run.over(labels)[:, :length] for run in runs]))
    coarse = [*map(states.coarse, labels)]
    frames = pooled.over(_commonest(pooled, coarse), coarse)
    timescales = np.array([_timescale(frames, lag) for lag in lags])
    # A process that is faster than the lag shows only as noise.
    plateau = timescales[timescales >= lags].max(initial=0)
    return lags[int(np.argmax(timescales >= _OF_THE_PLATEAU * plateau))]


def _commonest(run: Trajectories, states: Sequence[Label]) -> tuple[Label, ...]:
    distinct = sort_labels(states)
    visits = np.bincount(run.over(distinct, states).ravel() + 1, minlength=len(distinct) + 1)[1:]
    return tuple(distinct[i] for i in np.argsort(-visits, kind="stable")[:_MOST_STATES])


def _timescale(frames: Integers, lag: int) -> float:
    """The slowest implied timescale, in frames, of trajectories of state indices at one lag.

    Assembly runs one way, so the counts are not symmetrized.
    """
    before = frames[:, :-lag].ravel()
    after = frames[:, lag:].ravel()
    counted = (before != UNASSIGNED) & (after != UNASSIGNED)
    size = frames.max() + 1
    counts = np.zeros((size, size))
    np.add.at(counts, (before[counted], after[counted]), 1)
    transitions = counts / counts.sum(axis=1, keepdims=True).clip(1)
    moduli = np.sort(abs(np.linalg.eigvals(transitions)))
    slowest = moduli[moduli < 1 - 1e-9].max(initial=0)
    return float(-lag / np.log(slowest)) if slowest else 0.0
