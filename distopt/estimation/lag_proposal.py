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
_MOST_STATES = 500


def candidate_lags(runs: Sequence[Trajectories], duration: int) -> list[int]:
    """The divisors of a `duration` in frames that are short enough for it and for the runs."""
    longest = min(max(duration // _FEWEST_INTERVALS, 1), (runs[0].frames.shape[1] - 1) // 4)
    return [lag for lag in range(1, longest + 1) if duration % lag == 0]


def plateau_lag(run: Trajectories, states: StateMap, lags: Sequence[int]) -> int | None:
    """The shortest lag at which the slowest implied timescale has nearly reached its plateau."""
    coarse = [states.coarse(label) for label in run.states]
    frames = run.over(_commonest(run, coarse), coarse)
    if np.count_nonzero(np.diff(frames)) < _FEWEST_CHANGES:
        return None
    timescales = np.array([_timescale(frames, lag) for lag in lags])
    # A process that is faster than the lag shows only as noise.
    plateau = timescales[timescales >= lags].max(initial=0)
    return lags[int(np.argmax(timescales >= _OF_THE_PLATEAU * plateau))]


def _commonest(run: Trajectories, states: Sequence[Label]) -> tuple[Label, ...]:
    distinct = sort_labels(states)
    visits = np.bincount(run.over(distinct, states).ravel() + 1, minlength=len(distinct) + 1)[1:]
    return tuple(distinct[i] for i in np.argsort(-visits, kind="stable")[:_MOST_STATES])


def _timescale(frames: Integers, lag: int) -> float:
    """The slowest timescale in frames. Assembly runs one way, so counts are not symmetrized."""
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
