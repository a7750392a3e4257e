"""The default estimator: each entry's logarithm is a sum of basis functions, fitted to its counts.

Rates depend on energies exponentially, so their logarithms are far smoother than they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.interpolation import poisson
from distopt.interpolation.basis import Basis, bases
from distopt.interpolation.tables import EntryTable, Map
from distopt.interpolation.trends import trend
from distopt.lanes.functions import exp
from distopt.lanes.memory import load_until, store_until
from distopt.lanes.values import WIDTH, kernel, total, where

_BLOCK = 65_536  # counts, of an entry at a node, that are fitted together
_NEVER = -1e4  # the logarithm of a probability that is 0
# Logarithms are cut off here, where nothing overflows yet, in double and in single precision.
_FARTHEST, _FARTHEST_ROUNDED = 300.0, 80.0
_NEGLIGIBLE = 1e-30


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
    span the box of the nodes, which begins at `corner` and has these `sides`. The weights were
    drawn towards the `prior`.
    """

    indptr: Integers
    corner: Floats
    sides: Floats
    levels: Floats
    chosen: Integers
    families: tuple[Family, ...]
    prior: poisson.Prior

    @classmethod
    def of(
        cls,
        table: EntryTable,
        map_blocks: Map,
        like: "CountsFit | None" = None,
        notable: Flags | None = None,
    ) -> "CountsFit":
        """Each entry gets the basis with the greatest evidence.

        A refit takes over the bases and the trend of the fit that it is `like`, and begins from its
        weights. If some entries are `notable`, only the level of the others changes.
        """
        corner, sides = table.nodes.min(axis=0), np.ptp(table.nodes, axis=0)
        sides[sides == 0] = 1  # as for a box whose free share never changes
        seen, visits = table.counts.sum(axis=1), table.visits.sum(axis=1)[table.rows]
        levels = np.where(visits > 0, _NEVER, 0.0)  # a state that was never left stays as it is
        levels[seen > 0] = np.log(seen[seen > 0] / visits[seen > 0])
        points = (table.nodes - corner) / sides
        if like:
            refitted = _refit(table, points, like, seen > 0 if notable is None else notable)
            return replace(like, levels=levels, families=tuple(refitted))
        prior = trend(table, points)
        fit_block = partial(_fit_block, table, points, prior)
        blocks = list(map_blocks(fit_block, list(_blocks(table))))
        chosen, families = np.concatenate([own for own, _ in blocks]), []
        for number, basis in enumerate(bases(len(sides))):
            weights = np.concatenate([own[number].T for _, own in blocks], axis=1)
            if number == 0 or weights.size:
                entries = np.flatnonzero((chosen == number) | (number == 0))
                families.append(Family(basis, entries, np.ascontiguousarray(weights)))
        return cls(table.indptr, corner, sides, levels, chosen, tuple(families), prior)

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The entries, then their derivatives. `stretch[j]` is how parameter j moves the point."""
        unit, chain = self.to_unit(point[None]), np.zeros((1 + len(stretch), 1 + len(point)))
        chain[0, 0], chain[1:, 1:] = 1, stretch / self.sides
        values = self._sums([chain @ f.basis.with_slopes(unit)[0] for f in self.families])
        _normalize(self.indptr, self.levels, values[:1], self._farthest)
        _differentiate(self.indptr, values)
        return values

    @cached_property
    def rounded(self) -> "CountsFit":
        """In single precision, in which a large fit gives its entries about twice as fast."""
        families = (replace(f, weights=f.weights.astype(np.float32)) for f in self.families)
        return replace(self, levels=self.levels.astype(np.float32), families=tuple(families))

    def sample(self, kept: Flags, chances: Floats) -> "CountsFit":
        """With only the `kept` entries, each divided by the chance that it had to be kept."""
        places, families = np.flatnonzero(kept), []
        for family in self.families:
            if (own := kept[family.entries]).any():
                entries = np.searchsorted(places, family.entries[own])
                families.append(Family(family.basis, entries, family.weights.compress(own, axis=1)))
        return replace(
            self,
            indptr=np.searchsorted(places, self.indptr).astype(np.int32),
            levels=self.levels[places] - np.log(chances[places]),
            chosen=self.chosen[places],
            families=tuple(families),
            prior=poisson.Prior(),
        )

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.corner) / self.sides

    def every_entry(self, points: Floats) -> Floats:
        """The probabilities alone, with shape (points, entries)."""
        values = self._sums([self._functions(family, points) for family in self.families])
        _normalize(self.indptr, self.levels, values, self._farthest)
        return values

    def probabilities(self, rows: Integers, points: Floats) -> tuple[Integers, Floats]:
        """The entries of some rows, and their probabilities with shape (entries, points)."""
        sizes = np.diff(self.indptr)[rows]
        firsts = np.cumsum(sizes) - sizes
        entries = np.arange(sizes.sum()) + np.repeat(self.indptr[rows] - firsts, sizes)
        values = np.empty((len(points), len(entries)))
        for family, places, columns in self._by_family(entries):
            values[:, places] = self._functions(family, points) @ family.weights[:, columns]
        indptr = np.append(firsts, len(entries)).astype(np.int32)
        _normalize(indptr, self.levels[entries], values, self._farthest)
        return entries, values.T

    def variances(
        self, table: EntryTable, entries: Integers, points: Floats, effects: Floats, least: float
    ) -> Floats:
        """Of a quantity that changes by `effects[e, n]` with an entry's logarithm at a point.

        The two parts come from the noise of the counts, and from what they leave open. An entry
        that could add no more than `least` is left out.
        """
        parts, visits = np.zeros(2), poisson.Sparse.of(table.visits)
        offsets = self.prior.offsets.copy()
        for family, places, columns in self._by_family(entries):
            gradients = effects[places] @ self._functions(family, points)
            notable = (gradients**2).sum(axis=1) > least
            own, weights = entries[places][notable], family.weights[:, columns[notable]].T.copy()
            arrays = table.rows[own], self.levels[own], weights, gradients[notable]
            parts += poisson.posterior_variances(
                self._functions(family, table.nodes), visits, offsets, *arrays
            )
        return parts

    def _sums(self, functions: Sequence[Floats]) -> Floats:
        """Each entry's, for each row of its family's `functions`."""
        pairs = zip(functions, self.families, strict=True)
        first, *others = (_product(own.astype(f.weights.dtype), f.weights) for own, f in pairs)
        for family, values in zip(self.families[1:], others, strict=True):
            first[:, family.entries] = values
        return first

    @property
    def _farthest(self) -> float:
        return _FARTHEST_ROUNDED if self.levels.dtype == np.float32 else _FARTHEST

    def _functions(self, family: Family, points: Floats) -> Floats:
        return family.basis.at(self.to_unit(points))

    @cached_property
    def _numbers(self) -> Integers:
        """Those of the families' bases."""
        return np.union1d([0], self.chosen)

    def _by_family(self, entries: Integers) -> Iterator[tuple[Family, Integers, Integers]]:
        """Where each family's members stand among the `entries`, and their columns of weights."""
        for number, family in zip(self._numbers, self.families, strict=True):
            if len(places := np.flatnonzero(self.chosen[entries] == number)):
                yield family, places, np.searchsorted(family.entries, entries[places])


def _blocks(table: EntryTable) -> Iterator[slice]:
    """Of whole rows. With many nodes they are longer, since each evaluates the bases at all."""
    filled = table.counts.indptr[table.indptr] // max(_BLOCK, 4 * len(table.nodes))
    ends = np.union1d(table.indptr[np.flatnonzero(np.diff(filled)) + 1], table.indptr[[0, -1]])
    return map(slice, ends.tolist(), ends[1:].tolist())


def _fit_block(
    table: EntryTable, points: Floats, prior: poisson.Prior, block: slice
) -> tuple[Integers, list[Floats]]:
    """The basis of each of some entries, and the weights for each basis."""
    options, rows = bases(points.shape[1]), table.rows[block] - table.rows[block.start]
    first, last = table.rows[block.start], table.rows[block.stop - 1] + 1
    visits, counts = map(poisson.Sparse.of, (table.visits[first:last], table.counts[block]))
    arrays = visits, counts, rows, prior.part(block, slice(*table.visits.indptr[[first, last]]))
    chosen, best = np.zeros(len(rows), np.int32), np.full(len(rows), -np.inf)
    tried, weights = np.flatnonzero(_may_vary(counts, rows)), []
    for number, basis in enumerate(options):
        own = np.zeros((len(rows) if len(tried) or not number else 0, len(basis.sizes)))
        if len(tried):
            richer = options[number + 1].at(points) if number + 1 < len(options) else None
            found = poisson.fit(basis.at(points), richer, *arrays, tried)
            better = found.evidence > best[tried] + 1e-6
            chosen[tried[better]], best[tried[better]] = number, found.evidence[better]
            own[tried], tried = found.weights, tried[found.lacking]
        weights.append(own)
    weights[0][chosen > 0] = 0
    return chosen, [w[chosen == n] if n and len(w) else w for n, w in enumerate(weights)]


def _refit(table: EntryTable, points: Floats, like: CountsFit, which: Flags) -> Iterator[Family]:
    """The families of a fit, with new weights for some of their entries."""
    visits, counts = map(poisson.Sparse.of, (table.visits, table.counts))
    arrays = visits, counts, table.rows, like.prior.part()
    entries = np.flatnonzero(which & _may_vary(counts, table.rows))
    for number, family in zip(np.union1d([0], like.chosen), like.families, strict=True):
        own, weights = entries[like.chosen[entries] == number], family.weights.copy()
        columns = np.searchsorted(family.entries, own)
        found = poisson.fit(family.basis.at(points), None, *arrays, own, weights.T[columns])
        weights[:, columns] = found.weights.T
        yield replace(family, weights=weights)


def _may_vary(counts: poisson.Sparse, rows: Integers) -> Flags:
    """The entries that were seen, except a state's only way on, which is always taken."""
    seen = np.diff(counts.indptr) > 0
    return seen & (np.bincount(rows, seen)[rows] > 1)


def _product(functions: Floats, weights: Floats) -> Floats:
    """For few rows, BLAS takes longer to rearrange the weights than to multiply them."""
    if len(functions) > 4:
        return functions @ weights
    sums = np.empty((len(functions), weights.shape[1]), weights.dtype)
    _multiply(functions, weights, sums)
    return sums


@kernel
def _multiply(functions: Floats, weights: Floats, sums: Floats) -> None:
    """Four rows share each reading of the weights. With fewer, the last is computed repeatedly."""
    size, last = weights.shape[1], len(sums) - 1
    i, j, k = min(1, last), min(2, last), last
    for e in range(0, size, WIDTH):
        a = b = c = d = load_until(weights[0], 0, 0)
        for f in range(len(weights)):
            own = load_until(weights[f], e, size)
            a, b = a + own * functions[0, f], b + own * functions[i, f]
            c, d = c + own * functions[j, f], d + own * functions[k, f]
        store_until(sums[0], a, e, size)
        store_until(sums[i], b, e, size)
        store_until(sums[j], c, e, size)
        store_until(sums[k], d, e, size)


@kernel
def _normalize(indptr: Integers, levels: Floats, sums: Floats, farthest: float) -> None:
    """In place, from the sums of the basis functions at each point to rows of probabilities."""
    size = len(levels)
    for entries in sums:
        for e in range(0, size, WIDTH):
            logarithms = load_until(entries, e, size) + load_until(levels, e, size)
            store_until(entries, exp(min(max(logarithms, -farthest), farthest)), e, size)
        for i in range(len(indptr) - 1):
            begin, end = indptr[i], indptr[i + 1]
            row = load_until(entries, begin, end)
            for e in range(begin + WIDTH, end, WIDTH):
                row += load_until(entries, e, end)
            scale = 1 / total(row)
            for e in range(begin, end, WIDTH):
                scaled = load_until(entries, e, end) * scale
                store_until(entries, where(scaled > _NEGLIGIBLE, scaled), e, end)


@kernel
def _differentiate(indptr: Integers, values: Floats) -> None:
    """Below the probabilities, the derivatives of their logarithms become their own, in place."""
    entries = values[0]
    for slopes in values[1:]:
        for i in range(len(indptr) - 1):
            begin, end = indptr[i], indptr[i + 1]
            row = load_until(entries, begin, end) * load_until(slopes, begin, end)
            for e in range(begin + WIDTH, end, WIDTH):
                row += load_until(entries, e, end) * load_until(slopes, e, end)
            mean = total(row)
            for e in range(begin, end, WIDTH):
                own = load_until(entries, e, end) * (load_until(slopes, e, end) - mean)
                store_until(slopes, own, e, end)
