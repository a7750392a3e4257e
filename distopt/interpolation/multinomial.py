"""The multinomial logistic model of a transition matrix's rows.

The logarithm of each entry is linear in the parameters, and each row is then rescaled to sum to 1.
An entry's plane is the intercept and the slopes of that linear function.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation.poisson import Sparse
from distopt.lanes.functions import exp_in_place

_BALANCINGS = 12
_MAX_EXPONENT = 300.0


@dataclass(frozen=True)
class Rows:
    """The sufficient statistics of some rows of transition counts, for multinomial regression.

    A row's matrix entries run from one value of `indptr` to the next, and the nodes are the
    `points`. An entry's log probability is its `pooled` one over all nodes plus a plane: a linear
    function of the offset from its row's mean node, one of the `centres`. `moments` sum (1, node −
    centre) over an entry's counts, and `information` approximates the Fisher information of the
    plane's coefficients.
    """

    indptr: Integers
    visits: Sparse
    points: Floats
    centres: Floats
    pooled: Floats
    moments: Floats
    information: Floats

    @classmethod
    def of(
        cls, indptr: Integers, counts: sparse.csr_array, visits: sparse.csr_array, points: Floats
    ) -> "Rows":
        """Builds the statistics from transition `counts` (entries, nodes) at the nodes `points`.

        `visits` (rows, nodes) are the total counts out of each state, and `indptr` bounds each
        row's entries.
        """
        rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        totals = visits.sum(axis=1).clip(1e-300)[:, None]
        seen = counts.sum(axis=1)[:, None]
        centres = visits @ points / totals
        shares = seen / totals[rows]
        spreads = (visits @ points**2 / totals - centres**2).clip(0)
        return cls(
            indptr=indptr.astype(np.int64),
            visits=Sparse.of(visits),
            points=points,
            centres=centres,
            pooled=np.log(shares[:, 0].clip(1e-300)),
            moments=np.hstack([seen, counts @ points - seen * centres[rows]]),
            # A row's largest entry hardly changes the row's probabilities by changing itself.
            information=seen * (1 - 0.95 * shares) * np.insert(spreads, 0, 1, axis=1)[rows],
        )

    @property
    def entropy(self) -> float:
        """The counts' negative log likelihood if no probability depended on the parameters."""
        return float(-self.pooled @ self.moments[:, 0])

    def cost(self, planes: Floats) -> tuple[float, Floats]:
        """The negative log likelihood of the transition counts, and its gradient by `planes`.

        `planes` (entries, 1 + parameters) holds the intercept and slopes of each log probability,
        relative to its pooled value.
        """
        moments, row_sums = _expected_moments(self._model(planes))
        value = self.visits.data @ np.log(row_sums) - (planes * self.moments).sum() + self.entropy
        return float(value), moments - self.moments

    def balanced(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Finds intercepts for the log probabilities' `slopes` that reproduce each total count.

        It uses iterative scaling. Returns each matrix entry's intercept at the origin followed by
        its slopes, and the logarithm of the factor that normalizes each row at each of its nodes.
        """
        planes = np.insert(slopes, 0, 0, axis=1)
        factors, row_sums = _balancing_factors(self._model(planes), self.moments[:, 0].copy())
        centres = np.repeat(self.centres, np.diff(self.indptr), axis=0)
        planes[:, 0] = np.log(factors) - (slopes * centres).sum(axis=1)
        return planes, -np.log(row_sums)

    def _model(self, planes: Floats) -> "_Model":
        planes = np.column_stack([planes[:, 0] + self.pooled, planes[:, 1:]])
        return _Model(self.indptr, self.visits, self.points, self.centres, planes)


class _Model(NamedTuple):
    """The arrays of a multinomial regression of transition counts, as compiled code takes them.

    They are those of `Rows`. `planes` holds each log probability's intercept, including its pooled
    value, and its slopes.
    """

    indptr: Integers
    visits: Sparse
    points: Floats
    centres: Floats
    planes: Floats


@compiled(error_model="numpy")
def _expected_moments(model: _Model) -> tuple[Floats, Floats]:
    """The expected sum of (1, node − centre) over each transition's counts, in the regression.

    The centre is the mean node of the transition's matrix row. Also returns each row's sum before
    normalization, at each node that visited it.
    """
    moments = np.empty(model.planes.shape)
    row_sums = np.empty(len(model.visits.data))
    for i in range(len(model.centres)):
        entries, visited, design, terms = _row(model, i)
        sums = np.ones(len(terms)) @ terms
        np.dot(terms, (design * (model.visits.data[visited] / sums)).T, moments[entries])
        row_sums[visited] = sums
    return moments, row_sums


@compiled(error_model="numpy")
def _balancing_factors(model: _Model, counts: Floats) -> tuple[Floats, Floats]:
    """A factor for each transition probability that makes its expected total equal `counts`.

    Also returns each matrix row's sum with those factors, at each node that visited it.
    """
    factors = np.empty(len(counts))
    row_sums = np.empty(len(model.visits.data))
    for i in range(len(model.centres)):
        entries, visited, _, terms = _row(model, i)
        sums = np.ones(len(terms)) @ terms
        for _ in range(_BALANCINGS):
            row_factors = counts[entries] / (terms @ (model.visits.data[visited] / sums))
            sums = row_factors @ terms
        factors[entries] = row_factors
        row_sums[visited] = sums
    return np.where(counts > 0, factors, 1.0), row_sums


@compiled(fastmath=True)
def _row(model: _Model, i: int) -> tuple[slice, slice, Floats, Floats]:
    """The pieces of the multinomial regression for row i of the transition matrix.

    They are the row's slices of the matrix entries and of the stored visits, the design matrix with
    a column (1, node − centre) for each node that visited it, and its unnormalized probabilities as
    (entries, nodes).
    """
    entries = slice(model.indptr[i], model.indptr[i + 1])
    visited = slice(model.visits.indptr[i], model.visits.indptr[i + 1])
    nodes = model.visits.indices[visited]
    design = np.ones((model.planes.shape[1], len(nodes)))
    for k, node in enumerate(nodes):
        for j in range(model.points.shape[1]):
            design[1 + j, k] = model.points[node, j] - model.centres[i, j]
    return entries, visited, design, exp_in_place(model.planes[entries] @ design, _MAX_EXPONENT)
