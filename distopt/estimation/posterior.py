"""How much the default estimator's uncertainty about its weights matters to a predicted yield."""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats
from distopt.control.sensitivity import Adjoint
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.tables import EntryTable

_AT_ONCE = 2_000_000  # entries times intervals
_NEGLIGIBLE = 1e-5  # of the yield, as the effect of one row or the standard error of one entry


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
    work = np.cumsum(np.diff(table.indptr)[rows]) * len(points) // _AT_ONCE
    for some in np.split(rows, np.flatnonzero(np.diff(work)) + 1):
        entries, probabilities = fit.probabilities(some, points)
        before, after = table.rows[entries], table.columns[entries]
        effects = probabilities * (flows[:, before] * (values[1:, after] - values[:-1, before])).T
        total += fit.variances(table, entries, points, effects, (_NEGLIGIBLE * size) ** 2)
    return Variances(float(total[0]), float(total[1]) + unseen_variance(found, nearby))


def unseen_variance(found: Adjoint, nearby: Floats) -> float:
    """What transitions that were never seen may add. Each state is granted one."""
    flows = found.path.probabilities[:-1]
    return float(((flows * found.stakes / (nearby + 1)).sum(axis=0) ** 2).sum())
