"""Rows whose entries each have a plane for their logarithm, and are then rescaled to sum to 1.

Arrays over a row's nodes are padded with zeros to whole blocks of lanes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation.poisson import Sparse
from distopt.lanes.functions import exp
from distopt.lanes.memory import load_at, store_at
from distopt.lanes.rows import combined, inner_product, padded
from distopt.lanes.values import WIDTH, kernel

_BALANCINGS = 12
_FARTHEST = 300.0


@dataclass(frozen=True)
class Rows:
    """Their entries run from one value of `indptr` to the next, and their nodes are `points`.

    An entry's logarithm is its `pooled` one plus a plane, which is measured from its row's mean
    node, one of the `centres`. `moments` sum (1, node − centre) over an entry's counts, and
    `information` is about how much those say of the plane's coefficients.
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
        """`counts` have the shape (entries, nodes), and `visits` (rows, nodes)."""
        own = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        totals, seen = visits.sum(axis=1).clip(1e-300)[:, None], counts.sum(axis=1)[:, None]
        centres, shares = visits @ points / totals, seen / totals[own]
        spreads = (visits @ points**2 / totals - centres**2).clip(0)
        return cls(
            indptr=indptr.astype(np.int64),
            visits=Sparse.of(visits),
            points=points,
            centres=centres,
            pooled=np.log(shares[:, 0].clip(1e-300)),
            moments=np.hstack([seen, counts @ points - seen * centres[own]]),
            # A row's largest entry hardly changes the row's probabilities by changing itself.
            information=seen * (1 - 0.95 * shares) * np.insert(spreads, 0, 1, axis=1)[own],
        )

    @property
    def entropy(self) -> float:
        """The cost of planes that are 0."""
        return float(-self.pooled @ self.moments[:, 0])

    def cost(self, planes: Floats) -> tuple[float, Floats]:
        """The negative log likelihood of some planes, and its gradient."""
        moments, sums = _expected_moments(self._model(planes))
        value = self.visits.data @ sums - (planes * self.moments).sum() + self.entropy
        return float(value), moments - self.moments

    def balanced(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Planes about the origin that give each entry its total count, by iterative scaling.

        Also returns the logarithm of the factor that rescales each row at each of its nodes.
        """
        planes = np.insert(slopes, 0, 0, axis=1)
        factors, sums = _balancing_factors(self._model(planes), self.moments[:, 0].copy())
        centres = np.repeat(self.centres, np.diff(self.indptr), axis=0)
        planes[:, 0] = np.log(factors) - (slopes * centres).sum(axis=1)
        return planes, -sums

    def _model(self, planes: Floats) -> "_Model":
        planes = np.column_stack([planes[:, 0] + self.pooled, planes[:, 1:]])
        return _Model(self.indptr, self.visits, self.points, self.centres, planes)


class _Model(NamedTuple):
    """Some `Rows` for compiled code, with `planes` that include the pooled logarithms."""

    indptr: Integers
    visits: Sparse
    points: Floats
    centres: Floats
    planes: Floats


@compiled(fastmath=True)
def _expected_moments(model: _Model) -> tuple[Floats, Floats]:
    """Also returns the logarithms of the rows' sums, which go with the visits."""
    moments, sums = np.zeros(model.planes.shape), np.empty(len(model.visits.data))
    for i in range(len(model.centres)):
        begin, end = model.visits.indptr[i], model.visits.indptr[i + 1]
        if begin < end:
            visits, nodes, terms, totals = _row(model, i)
            _moments(terms, visits, nodes, totals, moments[model.indptr[i] : model.indptr[i + 1]])
            for k in range(end - begin):
                sums[begin + k] = np.log(totals[k])
    return moments, sums


@compiled(fastmath=True)
def _balancing_factors(model: _Model, counts: Floats) -> tuple[Floats, Floats]:
    """Also returns the logarithms of the rows' sums with those factors."""
    factors, sums = np.ones(len(counts)), np.empty(len(model.visits.data))
    for i in range(len(model.centres)):
        begin, end = model.visits.indptr[i], model.visits.indptr[i + 1]
        if begin < end:
            visits, _, terms, totals = _row(model, i)
            own, shares = slice(model.indptr[i], model.indptr[i + 1]), np.empty(len(visits))
            for _ in range(_BALANCINGS):
                _balance(terms, visits, counts[own], shares, totals, factors[own])
            for k in range(end - begin):
                sums[begin + k] = np.log(totals[k])
    return factors, sums


@compiled(fastmath=True)
def _row(model: _Model, i: int) -> tuple[Floats, Floats, Floats, Floats]:
    """By node: the visits, (1, node − centre), the entries before rescaling, and their totals."""
    span = slice(model.visits.indptr[i], model.visits.indptr[i + 1])
    visits = padded(model.visits.data[span].reshape(1, -1))[0]
    planes = model.planes[model.indptr[i] : model.indptr[i + 1]]
    nodes = np.ones((planes.shape[1], len(visits)))
    for k, node in enumerate(model.visits.indices[span]):
        for j in range(model.points.shape[1]):
            nodes[1 + j, k] = model.points[node, j] - model.centres[i, j]
    terms, totals = np.empty((len(planes), len(visits))), np.zeros(len(visits))
    _terms(planes, nodes, terms, totals)
    return visits, nodes, terms, totals


@kernel
def _terms(planes: Floats, nodes: Floats, terms: Floats, totals: Floats) -> None:
    for e in range(len(planes)):
        for k in range(0, len(totals), WIDTH):
            term = exp(min(max(combined(nodes, planes[e], len(nodes), k), -_FARTHEST), _FARTHEST))
            store_at(terms[e], term, k)
            store_at(totals, load_at(totals, k) + term, k)


@kernel
def _balance(
    terms: Floats, visits: Floats, counts: Floats, shares: Floats, totals: Floats, factors: Floats
) -> None:
    """Finds the factors that would give the counts if the totals stayed, then the new totals."""
    for k in range(0, len(totals), WIDTH):
        store_at(shares, load_at(visits, k) / load_at(totals, k), k)
        store_at(totals, load_at(visits, k) * 0.0, k)
    for e in range(len(terms)):
        if counts[e] > 0:
            factors[e] = counts[e] / inner_product(terms[e], shares)
            for k in range(0, len(totals), WIDTH):
                store_at(totals, load_at(totals, k) + load_at(terms[e], k) * factors[e], k)


@kernel
def _moments(terms: Floats, visits: Floats, nodes: Floats, totals: Floats, moments: Floats) -> None:
    """The nodes are overwritten with what a term at each adds to the moments."""
    for k in range(0, len(totals), WIDTH):
        shares = load_at(visits, k) / load_at(totals, k)
        for j in range(len(nodes)):
            store_at(nodes[j], load_at(nodes[j], k) * shares, k)
    for e in range(len(terms)):
        for j in range(len(nodes)):
            moments[e, j] = inner_product(terms[e], nodes[j])
