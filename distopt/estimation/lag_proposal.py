"""Proposes a lag from a few short runs, before there is a model to check."""

from collections.abc import Sequence

import numpy as np

from distopt.arrays import Integers
from distopt.markov.labels import UNASSIGNED, Label, sort_labels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories, are_boxes, as_boxes

_FEWEST_INTERVALS = 20
_MOST_DEPLETION = 0.12  # of all subunits, in one lag
_OF_THE_PLATEAU = 0.8
_FEWEST_CHANGES = 100
_MOST_STATES = 500


def propose_lag(runs: Sequence[Trajectories], states: StateMap, duration: int) -> int | None:
    """In frames, and a divisor of the `duration`. None if the runs are too short to tell.

    Each of the `runs` is at constant parameters, and the first at typical ones.
    """
    longest = min(max(duration // _FEWEST_INTERVALS, 1), (runs[0].frames.shape[1] - 1) // 4)
    lags = [lag for lag in range(1, longest + 1) if duration % lag == 0]
    if lags and are_boxes(runs):
        return _for_boxes(runs, lags)
    coarse = [states.coarse(label) for label in runs[0].states]
    return _for_one_structure(runs[0].over(_commonest(runs[0], coarse), coarse), lags)


def _for_boxes(runs: Sequence[Trajectories], lags: Sequence[int]) -> int:
    """A long lag forgets more, but the model takes the free share as fixed within it."""
    curves = []
    for clusters in map(as_boxes, runs):
        free = np.array([kind.size == 1 for kind in clusters.kinds], float)
        totals = clusters.masses.sum(axis=(0, 2))
        curves.append(clusters.masses.sum(axis=0) @ free / np.where(totals, totals, np.nan))

    def fastest(lag: int) -> float:
        """Of means over a lag, to smooth out flicker. In the first lag, a fresh start settles."""
        means = [np.convolve(curve[lag:], np.ones(lag) / lag, "valid") for curve in curves]
        return max(np.nan_to_num(abs(each[lag:] - each[:-lag])).max() for each in means)

    return max((lag for lag in lags if fastest(lag) <= _MOST_DEPLETION), default=1)


def _for_one_structure(frames: Integers, lags: Sequence[int]) -> int | None:
    """The shortest lag at which the slowest implied timescale has nearly reached its plateau."""
    if not lags or np.count_nonzero(np.diff(frames)) < _FEWEST_CHANGES:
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
    """The slowest one, in frames. Assembly runs one way, so the counts are not symmetrized."""
    before, after = frames[:, :-lag].ravel(), frames[:, lag:].ravel()
    counted, size = (before != UNASSIGNED) & (after != UNASSIGNED), frames.max() + 1
    counts = np.zeros((size, size))
    np.add.at(counts, (before[counted], after[counted]), 1)
    transitions = counts / counts.sum(axis=1, keepdims=True).clip(1)
    moduli = np.sort(abs(np.linalg.eigvals(transitions)))
    slowest = moduli[moduli < 1 - 1e-9].max(initial=0)
    return float(-lag / np.log(slowest)) if slowest else 0.0
