"""Rows whose entries each have a plane for their logarithm, and are then rescaled to sum to 1.

Arrays over a row's nodes are padded with zeros to whole blocks of lanes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation.poisson import Sparse
from distopt.lanes.functions import exp
from distopt.lanes.memory import load_at, store_at
from distopt.lanes.values import WIDTH, kernel, total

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
        _, moments, sums = self._evaluate(planes, 0)
        value = self.visits.data @ sums - (planes * self.moments).sum() + self.entropy
        return float(value), moments - self.moments

    def balanced(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Planes about the origin that give each entry its total count, by iterative scaling.

        Also returns the logarithm of the factor that rescales each row at each of its nodes.
        """
        planes = np.insert(slopes, 0, 0, axis=1)
        factors, _, sums = self._evaluate(planes, _BALANCINGS)
        centres = np.repeat(self.centres, np.diff(self.indptr), axis=0)
        planes[:, 0] = np.log(factors) - (slopes * centres).sum(axis=1)
        return planes, -sums

    def _evaluate(self, planes: Floats, balancings: int) -> tuple[Floats, Floats, Floats]:
        planes = np.column_stack([planes[:, 0] + self.pooled, planes[:, 1:]])
        arrays = self.indptr, self.visits, self.points, self.centres, self.moments[:, 0].copy()
        return _each_row(*arrays, planes, balancings)


@compiled(fastmath=True)
def _each_row(
    indptr: Integers,
    visits: Sparse,
    points: Floats,
    centres: Floats,
    counts: Floats,
    planes: Floats,
    balancings: int,
) -> tuple[Floats, Floats, Floats]:
    """The entries' factors after some balancings, or else their expected moments.

    The third array holds the logarithms of the rows' sums, which go with the visits.
    """
    factors, moments = np.ones(len(planes)), np.zeros(planes.shape)
    sums = np.empty(len(visits.data))
    for i in range(len(indptr) - 1):
        begin, end = visits.indptr[i], visits.indptr[i + 1]
        if begin == end:
            continue
        own, size = slice(indptr[i], indptr[i + 1]), -(-(end - begin) // WIDTH) * WIDTH
        nodes = np.zeros((planes.shape[1], size))  # the visits, then the coordinates
        for k in range(end - begin):
            nodes[0, k] = visits.data[begin + k]
            for j in range(points.shape[1]):
                nodes[1 + j, k] = points[visits.indices[begin + k], j] - centres[i, j]
        terms, totals, shares = (
            np.empty((own.stop - own.start, size)),
            np.zeros(size),
            np.empty(size),
        )
        _terms(planes[own], nodes, terms, totals)
        for _ in range(balancings):
            _balance(terms, nodes[0], counts[own], shares, totals, factors[own])
        if not balancings:
            _moments(terms, nodes, totals, moments[own])
        for k in range(end - begin):
            sums[begin + k] = np.log(totals[k])
    return factors, moments, sums


@kernel
def _terms(planes: Floats, nodes: Floats, terms: Floats, totals: Floats) -> None:
    """Fills in a row's entries at each node before they are rescaled, and their totals there."""
    for e in range(len(planes)):
        for k in range(0, len(totals), WIDTH):
            logarithms = load_at(nodes[1], k) * planes[e, 1] + planes[e, 0]
            for j in range(2, len(nodes)):
                logarithms += load_at(nodes[j], k) * planes[e, j]
            term = exp(min(max(logarithms, -_FARTHEST), _FARTHEST))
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
            expected = load_at(terms[e], 0) * load_at(shares, 0)
            for k in range(WIDTH, len(totals), WIDTH):
                expected += load_at(terms[e], k) * load_at(shares, k)
            factors[e] = counts[e] / total(expected)
            for k in range(0, len(totals), WIDTH):
                store_at(totals, load_at(totals, k) + load_at(terms[e], k) * factors[e], k)


@kernel
def _moments(terms: Floats, nodes: Floats, totals: Floats, moments: Floats) -> None:
    """The nodes are overwritten with what a term at each adds to the moments."""
    for k in range(0, len(totals), WIDTH):
        shares = load_at(nodes[0], k) / load_at(totals, k)
        store_at(nodes[0], shares, k)
        for j in range(1, len(nodes)):
            store_at(nodes[j], load_at(nodes[j], k) * shares, k)
    for e in range(len(terms)):
        for j in range(len(nodes)):
            sums = load_at(terms[e], 0) * load_at(nodes[j], 0)
            for k in range(WIDTH, len(totals), WIDTH):
                sums += load_at(terms[e], k) * load_at(nodes[j], k)
            moments[e, j] = total(sums)
