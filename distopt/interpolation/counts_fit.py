"""The default estimator: each entry's logarithm is a sum of basis functions, fitted to its counts.

Rates depend on energies exponentially, so their logarithms are far smoother than they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation import poisson
from distopt.interpolation.basis import Basis, bases
from distopt.interpolation.tables import EntryTable, Map

_BLOCK = 65_536  # counts, of an entry at a node, that are fitted together
_NEVER = -1e4  # the logarithm of a probability that is 0
_FARTHEST = 300.0  # logarithms are cut off here, where nothing overflows yet
_NEGLIGIBLE = 1e-30
_kernel = compiled(fastmath=True, error_model="numpy")


@dataclass(frozen=True)
class Family:
    """The `entries` that are sums over one `basis`, with a column of `weights` each."""

    basis: Basis
    entries: Integers
    weights: Floats


@dataclass(frozen=True)
class CountsFit:
    """The `families` add to the `levels`, the logarithms of the entries' pooled probabilities.

    The first family has a column for every entry, which is 0 for those of the others. The bases
    span the box of the nodes, which begins at `corner` and has these `sides`.
    """

    indptr: Integers
    corner: Floats
    sides: Floats
    levels: Floats
    chosen: Integers
    families: tuple[Family, ...]

    @classmethod
    def of(cls, table: EntryTable, map_blocks: Map, chosen: Integers | None = None) -> "CountsFit":
        """Each entry gets the basis with the greatest evidence, unless one is `chosen` already."""
        corner, sides = table.nodes.min(axis=0), np.ptp(table.nodes, axis=0)
        sides[sides == 0] = 1  # as for a box whose free share never changes
        seen, visits = table.counts.sum(axis=1), table.visits.sum(axis=1)[table.rows]
        levels = np.where(visits > 0, _NEVER, 0.0)  # a state that was never left stays as it is
        levels[seen > 0] = np.log(seen[seen > 0] / visits[seen > 0])
        fit_block = partial(_fit_block, table, (table.nodes - corner) / sides, chosen)
        blocks = list(map_blocks(fit_block, list(_blocks(table))))
        chosen, families = np.concatenate([own for own, _ in blocks]), []
        for number, basis in enumerate(bases(len(sides))):
            weights = np.concatenate([own[number].T for _, own in blocks], axis=1)
            if number == 0 or weights.size:
                entries = np.flatnonzero((chosen == number) | (number == 0))
                families.append(Family(basis, entries, np.ascontiguousarray(weights)))
        return cls(table.indptr, corner, sides, levels, chosen, tuple(families))

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives. `stretch[j]` is how parameter j moves the point."""
        unit, chain = self.to_unit(point[None]), np.zeros((1 + len(stretch), 1 + len(point)))
        chain[0, 0], chain[1:, 1:] = 1, stretch / self.sides
        first, *others = (chain @ f.basis.with_slopes(unit)[0] @ f.weights for f in self.families)
        for family, values in zip(self.families[1:], others, strict=True):
            first[:, family.entries] = values
        self._normalize(first[:1])
        _differentiate(self.indptr, first)
        return first

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.corner) / self.sides

    def every_entry(self, points: Floats) -> Floats:
        """The probabilities alone, with shape (points, entries)."""
        first, *others = (self._functions(f, points) @ f.weights for f in self.families)
        for family, values in zip(self.families[1:], others, strict=True):
            first[:, family.entries] = values
        self._normalize(first)
        return first

    def probabilities(self, rows: Integers, points: Floats) -> tuple[Integers, Floats]:
        """The entries of some rows, and their probabilities with shape (entries, points)."""
        sizes = np.diff(self.indptr)[rows]
        firsts = np.cumsum(sizes) - sizes
        entries = np.arange(sizes.sum()) + np.repeat(self.indptr[rows] - firsts, sizes)
        logarithms = np.empty((len(entries), len(points)))
        for family, places, columns in self._by_family(entries):
            logarithms[places] = family.weights[:, columns].T @ self._functions(family, points).T
        logarithms += self.levels[entries, None]
        values = np.exp(logarithms.clip(-_FARTHEST, _FARTHEST))
        return entries, values / np.repeat(np.add.reduceat(values, firsts), sizes, axis=0)

    def variances(
        self, table: EntryTable, entries: Integers, points: Floats, effects: Floats, least: float
    ) -> Floats:
        """Of a quantity that changes by `effects[e, n]` with an entry's logarithm at a point.

        The two parts come from the noise of the counts, and from what they leave open. An entry
        that could add no more than `least` is left out.
        """
        total, visits = np.zeros(2), _arrays(table.visits)
        for family, places, columns in self._by_family(entries):
            gradients = effects[places] @ self._functions(family, points)
            notable = (gradients**2).sum(axis=1) > least
            own, weights = entries[places][notable], family.weights[:, columns[notable]].T.copy()
            arrays = table.rows[own], self.levels[own], weights, gradients[notable]
            total += poisson.posterior_variances(
                self._functions(family, table.nodes), visits, *arrays
            )
        return total

    def _normalize(self, sums: Floats) -> None:
        """In place, from the sums of the basis functions to probabilities."""
        sums += self.levels
        _rescale(self.indptr, np.exp(sums.clip(-_FARTHEST, _FARTHEST, out=sums), out=sums))

    def _functions(self, family: Family, points: Floats) -> Floats:
        return family.basis.at(self.to_unit(points))

    def _by_family(self, entries: Integers) -> Iterator[tuple[Family, Integers, Integers]]:
        """Where each family's members stand among the `entries`, and their columns of weights."""
        for number, family in zip(np.union1d([0], self.chosen), self.families, strict=True):
            if len(places := np.flatnonzero(self.chosen[entries] == number)):
                yield family, places, np.searchsorted(family.entries, entries[places])


def _blocks(table: EntryTable) -> Iterator[slice]:
    """Of whole rows. With many nodes they are longer, since each evaluates the bases at all."""
    filled = table.counts.indptr[table.indptr] // max(_BLOCK, 4 * len(table.nodes))
    ends = np.union1d(table.indptr[np.flatnonzero(np.diff(filled)) + 1], table.indptr[[0, -1]])
    return map(slice, ends.tolist(), ends[1:].tolist())


def _fit_block(
    table: EntryTable, points: Floats, given: Integers | None, block: slice
) -> tuple[Integers, list[Floats]]:
    """The basis of each of some entries, and the weights for each basis."""
    options, entries = bases(points.shape[1]), np.arange(block.start, block.stop)
    arrays = _arrays(table.visits), _arrays(table.counts), table.rows.copy()
    chosen, best = np.zeros(len(entries), np.int32), np.full(len(entries), -np.inf)
    # The only way out of a state is always taken.
    seen = np.diff(table.counts.indptr)[block] > 0
    varying = seen & (np.bincount(table.rows[block], seen)[table.rows[block]] > 1)
    tried, weights, nothing = np.flatnonzero(varying), [], np.empty((len(points), 0))
    for number, basis in enumerate(options):
        if given is not None:
            tried = np.flatnonzero(varying & (given[block] == number))
        own = np.zeros((len(entries) if len(tried) or not number else 0, len(basis.sizes)))
        if len(tried):
            choosing = given is None and number + 1 < len(options)
            richer = options[number + 1].at(points) if choosing else nothing
            found = poisson.fit(basis.at(points), richer, *arrays, entries[tried])
            better = found.evidence > best[tried] + 1e-6
            chosen[tried[better]], best[tried[better]] = number, found.evidence[better]
            own[tried], tried = found.weights, tried[found.lacking]
        weights.append(own)
    weights[0][chosen > 0] = 0
    return chosen, [w[chosen == n] if n and len(w) else w for n, w in enumerate(weights)]


def _arrays(matrix: sparse.csr_array) -> poisson.Sparse:
    """Copies are writable in an actor too, so Numba compiles the fit once."""
    indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
    return poisson.Sparse(indptr, indices, matrix.data.copy())


@_kernel
def _rescale(indptr: Integers, matrices: Floats) -> None:
    """Makes the rows of the matrix at each point sum to 1, in place."""
    scales = np.empty(matrices.shape[1])
    for entries in matrices:
        for i in range(len(indptr) - 1):
            span, total = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
            for e in span:
                total += entries[e]
            scale = 1 / total
            for e in span:
                scales[e] = scale
        for n in range(len(entries)):
            entries[n] = entries[n] * scales[n] if entries[n] * scales[n] > _NEGLIGIBLE else 0.0


@_kernel
def _differentiate(indptr: Integers, values: Floats) -> None:
    """Below the probabilities, the derivatives of their logarithms become their own, in place."""
    entries = values[0]
    for slopes in values[1:]:
        for i in range(len(indptr) - 1):
            span, mean = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
            for e in span:
                mean += entries[e] * slopes[e]
            for e in span:
                slopes[e] = entries[e] * (slopes[e] - mean)
