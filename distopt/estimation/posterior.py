"""How much the default estimator's uncertainty about its weights matters to a predicted yield."""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.control.sensitivity import Adjoint
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.tables import EntryTable

_AT_ONCE = 2_000_000  # entries times holds
_NEGLIGIBLE = 1e-5  # of the yield, as the effect of one row or the standard error of one entry
_NOTABLE, _PERIODS = 0.95, 8  # a share of the variance, and the parts of the duration


class Variances(NamedTuple):
    """Of a yield: from the `noise` of independent counts, and from what they leave `open`."""

    noise: float
    open: float


def yield_variances(
    fit: CountsFit, table: EntryTable, points: Floats, found: Adjoint, nearby: Floats
) -> Variances:
    """To first order, for a protocol whose scaled values are `points`.

    `nearby` (intervals, states) are the visits of each state near the protocol.
    """
    flows, values, size = found.path.probabilities[:-1], found.values, found.path.yields[-1]
    rows, total = np.flatnonzero(flows.sum(axis=0) > _NEGLIGIBLE * size), np.zeros(2)
    firsts = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    by_state = [np.ascontiguousarray(each.T) for each in (flows, values[:-1], values[1:])]
    work = np.cumsum(np.diff(table.indptr)[rows]) * len(firsts) // _AT_ONCE
    for some in np.split(rows, np.flatnonzero(np.diff(work)) + 1):
        entries, probabilities = fit.probabilities(some, points[firsts])
        pattern = table.rows[entries], table.columns[entries]
        effects = probabilities * _gains(*pattern, *by_state, np.append(firsts, len(points)))
        total += fit.variances(table, entries, points[firsts], effects, (_NEGLIGIBLE * size) ** 2)
    return Variances(float(total[0]), float(total[1]) + unseen_variance(found, nearby))


def notable_entries(fit: CountsFit, columns: Integers, visits: Floats, found: Adjoint) -> Flags:
    """Those whose noise makes up most of the yield's variance, or most of that of the fluxes.

    The fluxes stand for the yields at earlier times. `visits` are each state's, at all nodes.
    """
    flows, values = found.path.probabilities[:-1], found.values
    rows = np.repeat(np.arange(len(visits), dtype=np.int32), np.diff(fit.indptr))
    by_state = [np.ascontiguousarray(each.T) for each in (flows, values[:-1], values[1:])]
    edges = np.linspace(0, len(flows), _PERIODS + 1).astype(int)
    on_yield = (_gains(rows, columns, *by_state, edges) ** 2).sum(axis=1)
    on_fluxes = flows.sum(axis=0)[rows] ** 2 * (rows != columns)
    noise, notable = np.exp(fit.levels) / (visits[rows] + 1), np.zeros(len(rows), bool)
    for variances in (on_yield * noise, on_fluxes * noise):
        rising = np.sort(variances)
        sums = np.cumsum(rising)
        notable |= variances >= rising[np.searchsorted(sums, (1 - _NOTABLE) * sums[-1])]
    return notable


def unseen_variance(found: Adjoint, nearby: Floats) -> float:
    """What transitions that were never seen may add. Each state is granted one."""
    chances = 1 / (nearby + 1)
    return float(((found.exposed(chances) * chances * found.stakes).sum(axis=0) ** 2).sum())


@compiled(fastmath=True)
def _gains(
    rows: Integers, columns: Integers, flows: Floats, now: Floats, later: Floats, edges: Integers
) -> Floats:
    """By entry and hold, what the yield would gain if all that flows through its row took it."""
    gains = np.empty((len(rows), len(edges) - 1))
    for e in range(len(rows)):
        i, j = np.uint32(rows[e]), np.uint32(columns[e])
        for hold in range(len(edges) - 1):
            gain = 0.0
            for n in range(np.uint64(edges[hold]), np.uint64(edges[hold + 1])):
                gain += flows[i, n] * (later[j, n] - now[i, n])
            gains[e, hold] = gain
    return gains
