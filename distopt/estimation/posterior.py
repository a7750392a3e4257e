"""How uncertain a predicted yield is, given the posterior of the default estimator's fit."""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.control.sensitivity import Adjoint
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.tables import EntryTable

_AT_ONCE = 2_000_000  # entries times holds
_NEGLIGIBLE = 1e-5  # of the yield, as the effect of one row or the standard error of one entry
_NOTABLE = 0.95  # a share of the variance
_PERIODS = 8  # parts of the duration


class Variances(NamedTuple):
    """The two parts of a predicted yield's variance.

    `noise` is from the sampling noise of independent counts. `open` is from what the counts do not
    determine, such as the model between nodes and transitions never seen.
    """

    noise: float
    open: float


def yield_variances(
    fit: CountsFit, table: EntryTable, points: Floats, adjoint: Adjoint, nearby: Floats
) -> Variances:
    """The variance of a protocol's predicted yield, to first order in the fit's coefficients.

    `points` are the protocol's scaled parameter values, and `adjoint` holds its populations and
    each state's expected yield. `nearby` (intervals, states) counts the sampled visits to each
    state near the protocol's parameters.
    """
    flows = adjoint.path.probabilities[:-1]
    values = adjoint.values
    size = adjoint.path.yields[-1]
    rows = np.flatnonzero(flows.sum(axis=0) > _NEGLIGIBLE * size)
    total = np.zeros(2)
    firsts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    by_state = [np.ascontiguousarray(by_time.T) for by_time in (flows, values[:-1], values[1:])]
    work = np.cumsum(np.diff(table.indptr)[rows]) * len(firsts) // _AT_ONCE
    for some in np.split(rows, np.flatnonzero(np.diff(work)) + 1):
        entries, probabilities = fit.probabilities(some, points[firsts])
        pattern = table.rows[entries], table.columns[entries]
        effects = probabilities * _gains(*pattern, *by_state, np.append(firsts, len(points)))
        total += fit.variances(table, entries, points[firsts], effects, (_NEGLIGIBLE * size) ** 2)
    return Variances(float(total[0]), float(total[1]) + unseen_variance(adjoint, nearby))


def notable_entries(fit: CountsFit, columns: Integers, visits: Floats, adjoint: Adjoint) -> Flags:
    """Marks the matrix entries whose noise makes up most of the yield's or the fluxes' variance.

    The fluxes stand for the yields at earlier times. `visits` are each state's, at all nodes.
    """
    flows = adjoint.path.probabilities[:-1]
    values = adjoint.values
    rows = np.repeat(np.arange(len(visits), dtype=np.int32), np.diff(fit.indptr))
    by_state = [np.ascontiguousarray(by_time.T) for by_time in (flows, values[:-1], values[1:])]
    edges = np.linspace(0, len(flows), _PERIODS + 1).astype(int)
    on_yield = (_gains(rows, columns, *by_state, edges) ** 2).sum(axis=1)
    on_fluxes = flows.sum(axis=0)[rows] ** 2 * (rows != columns)
    noise = np.exp(fit.levels) / (visits[rows] + 1)
    notable = np.zeros(len(rows), bool)
    for variances in (on_yield * noise, on_fluxes * noise):
        rising = np.sort(variances)
        sums = np.cumsum(rising)
        notable |= variances >= rising[np.searchsorted(sums, (1 - _NOTABLE) * sums[-1])]
    return notable


def unseen_variance(adjoint: Adjoint, nearby: Floats) -> float:
    """The variance that transitions which were never seen may add to the yield.

    Each state is granted one such transition. Its probability falls with `nearby` (intervals,
    states), the sampled visits to the state near the protocol's parameters.
    """
    chances = (1 + 1 / (nearby + 1)) / (
        2 * nearby + 2
    )  # Jeffreys' half, but certain without visits
    return float(((adjoint.exposed(chances) * chances * adjoint.stakes).sum(axis=0) ** 2).sum())


@compiled(fastmath=True)
def _gains(
    rows: Integers, columns: Integers, flows: Floats, now: Floats, later: Floats, edges: Integers
) -> Floats:
    """For each transition, what the yield would gain if all probability in its origin took it.

    Transition e leads from state `rows[e]` to `columns[e]`. The result has the shape (transitions,
    holds), where hold h spans the intervals from `edges[h]` to `edges[h + 1]`. `flows` are the
    populations, and `now` and `later` the expected final yields before and after each interval, all
    as (states, intervals).
    """
    gains = np.empty((len(rows), len(edges) - 1))
    for e in range(len(rows)):
        i = np.uint32(rows[e])
        j = np.uint32(columns[e])
        for hold in range(len(edges) - 1):
            gain = 0.0
            for n in range(np.uint64(edges[hold]), np.uint64(edges[hold + 1])):
                gain += flows[i, n] * (later[j, n] - now[i, n])
            gains[e, hold] = gain
    return gains
