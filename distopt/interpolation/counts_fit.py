"""The default estimator: each log transition probability is a fitted sum of basis functions.

Rates depend on energies exponentially, so their logarithms are far smoother than they are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation import poisson
from distopt.interpolation.basis import Basis, bases
from distopt.interpolation.tables import EntryTable, Map
from distopt.interpolation.trends import trend
from distopt.lanes.functions import exp_in_place

_BLOCK = 65_536  # counts, of an entry at a node, that are fitted together
_NEVER = -1e4  # the logarithm of a probability that is 0
# Logarithms are cut off here, where nothing overflows yet, in double and in single precision.
_MAX_EXPONENT = 300.0
_MAX_SINGLE_EXPONENT = 80.0
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Family:
    """The transition matrix `entries` whose logarithms are fitted with the same `basis` functions.

    `weights` holds the functions' coefficients, with one column for each entry.
    """

    basis: Basis
    entries: Integers
    weights: Floats


@dataclass(frozen=True)
class CountsFit:
    """The transition probabilities as functions of the parameters, fitted by Poisson regression.

    The logarithm of stored matrix entry e is a weighted sum of the functions of basis number
    `chosen[e]`, plus `levels[e]`, its log probability pooled over all nodes. Each of the `families`
    holds the weights of the entries that share a basis, and the first has a column for every entry,
    which is 0 for members of the others. The bases span the nodes' bounding box, which begins at
    `corner` and has these `sides`, and the weights have the given `prior`.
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
        """Fits a table of transition counts, giving each transition the basis of greatest evidence.

        A refit takes over the bases and the trend of the fit that it is `like`, and begins from its
        weights. If `notable` marks some transitions, the others only get a new pooled probability.
        """
        corner = table.nodes.min(axis=0)
        sides = np.ptp(table.nodes, axis=0)
        sides[sides == 0] = 1  # as for a box whose free share never changes
        seen = table.counts.sum(axis=1)
        visits = table.visits.sum(axis=1)[table.rows]
        levels = np.where(visits > 0, _NEVER, 0.0)  # a state that was never left stays as it is
        levels[seen > 0] = np.log(seen[seen > 0] / visits[seen > 0])
        points = (table.nodes - corner) / sides
        if like:
            refitted = _refit(table, points, like, seen > 0 if notable is None else notable)
            return replace(like, levels=levels, families=tuple(refitted))
        prior = trend(table, points)
        fit_block = partial(_fit_block, table, points, prior)
        choices, blocks = zip(*map_blocks(fit_block, list(_blocks(table))), strict=True)
        chosen = np.concatenate(choices)
        families = []
        for number, basis in enumerate(bases(len(sides))):
            weights = np.concatenate([block[number].T for block in blocks], axis=1)
            if number == 0 or weights.size:
                entries = np.flatnonzero((chosen == number) | (number == 0))
                families.append(Family(basis, entries, np.ascontiguousarray(weights)))
        return cls(table.indptr, corner, sides, levels, chosen, tuple(families), prior)

    def at(self, point: Floats, stretch: Floats) -> Floats:
        """The transition matrix's stored entries at a scaled `point`, and then their derivatives.

        The shape is (1 + parameters, entries). `stretch[j]` is the derivative of the scaled point
        by parameter j.
        """
        unit = self.to_unit(point[None])
        chain = np.zeros((1 + len(stretch), 1 + len(point)))
        chain[0, 0] = 1
        chain[1:, 1:] = stretch / self.sides
        values = self._sums([chain @ f.basis.with_slopes(unit)[0] for f in self.families])
        _normalize(self.indptr, self.levels, values[:1], self._max_exponent)
        _differentiate(self.indptr, values)
        return values

    @cached_property
    def rounded(self) -> "CountsFit":
        """This fit in single precision, which halves the weights that each evaluation reads."""
        families = (replace(f, weights=f.weights.astype(np.float32)) for f in self.families)
        return replace(self, levels=self.levels.astype(np.float32), families=tuple(families))

    def sample(self, kept: Flags, chances: Floats) -> "CountsFit":
        """This fit with only the `kept` matrix entries, each divided by its chance of that."""
        places = np.flatnonzero(kept)
        families = []
        for family in self.families:
            if (members := kept[family.entries]).any():
                entries = np.searchsorted(places, family.entries[members])
                weights = family.weights.compress(members, axis=1)
                families.append(Family(family.basis, entries, weights))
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
        """All transition probabilities at scaled parameter points, as (points, matrix entries)."""
        values = self._sums([self._functions(family, points) for family in self.families])
        _normalize(self.indptr, self.levels, values, self._max_exponent)
        return values

    def probabilities(self, rows: Integers, points: Floats) -> tuple[Integers, Floats]:
        """The transition probabilities in some `rows` of the matrix, at scaled parameter points.

        Returns the indices of those rows' stored entries, and their values as (entries, points).
        """
        sizes = np.diff(self.indptr)[rows]
        firsts = np.cumsum(sizes) - sizes
        entries = np.arange(sizes.sum()) + np.repeat(self.indptr[rows] - firsts, sizes)
        values = np.empty((len(points), len(entries)))
        for family, places, columns in self._by_family(entries):
            values[:, places] = self._functions(family, points) @ family.weights[:, columns]
        indptr = np.append(firsts, len(entries)).astype(np.int32)
        _normalize(indptr, self.levels[entries], values, self._max_exponent)
        return entries, values.T

    def variances(
        self, table: EntryTable, entries: Integers, points: Floats, effects: Floats, least: float
    ) -> Floats:
        """The posterior variance of a function of the transition probabilities, such as a yield.

        Returns two parts: from the counts' noise, and from the prior. `effects[e, n]` is the
        function's derivative by the logarithm of matrix entry `entries[e]` at point n. An entry
        that could add no more than `least` is left out.
        """
        parts = np.zeros(2)
        visits = poisson.Sparse.of(table.visits)
        offsets = self.prior.offsets.copy()
        for family, places, columns in self._by_family(entries):
            gradients = effects[places] @ self._functions(family, points)
            notable = (gradients**2).sum(axis=1) > least
            members = entries[places][notable]
            weights = family.weights[:, columns[notable]].T.copy()
            arrays = table.rows[members], self.levels[members], weights, gradients[notable]
            parts += poisson.posterior_variances(
                self._functions(family, table.nodes), visits, offsets, *arrays
            )
        return parts

    def _sums(self, functions: Sequence[Floats]) -> Floats:
        """The weighted sum of basis functions for each entry of the transition matrix.

        `functions` has one array (n, basis functions) of values or derivatives for each basis in
        use, and the result has the shape (n, entries).
        """
        pairs = zip(functions, self.families, strict=True)
        first, *others = (rows.astype(f.weights.dtype) @ f.weights for rows, f in pairs)
        for family, values in zip(self.families[1:], others, strict=True):
            first[:, family.entries] = values
        return first

    @property
    def _max_exponent(self) -> float:
        return _MAX_SINGLE_EXPONENT if self.levels.dtype == np.float32 else _MAX_EXPONENT

    def _functions(self, family: Family, points: Floats) -> Floats:
        return family.basis.at(self.to_unit(points))

    @cached_property
    def _numbers(self) -> Integers:
        """For each `Family` of matrix entries that share a basis, that basis's index in `bases`."""
        return np.union1d([0], self.chosen)

    def _by_family(self, entries: Integers) -> Iterator[tuple[Family, Integers, Integers]]:
        """Groups some matrix `entries` by the basis that they are fitted with.

        Yields each basis's `Family`, its members' positions in `entries`, and their columns in its
        weights.
        """
        for number, family in zip(self._numbers, self.families, strict=True):
            if len(places := np.flatnonzero(self.chosen[entries] == number)):
                yield family, places, np.searchsorted(family.entries, entries[places])


def _blocks(table: EntryTable) -> Iterator[slice]:
    """Splits the transition matrix's entries into slices of whole rows, each fitted in one go.

    With many nodes the slices are longer, since each evaluates the basis functions at all nodes.
    """
    filled = table.counts.indptr[table.indptr] // max(_BLOCK, 4 * len(table.nodes))
    ends = np.union1d(table.indptr[np.flatnonzero(np.diff(filled)) + 1], table.indptr[[0, -1]])
    return map(slice, ends.tolist(), ends[1:].tolist())


def _fit_block(
    table: EntryTable, points: Floats, prior: poisson.Prior, block: slice
) -> tuple[Integers, list[Floats]]:
    """Fits one slice of the transition matrix's entries, and chooses a basis for each.

    `points` are the nodes in the unit box. Returns each entry's basis number, and for each basis
    the weights of its functions, with a row for each entry that uses it (for every entry in the
    first basis).
    """
    options = bases(points.shape[1])
    first = table.rows[block.start]
    last = table.rows[block.stop - 1] + 1
    rows = table.rows[block] - first
    visits, counts = map(poisson.Sparse.of, (table.visits[first:last], table.counts[block]))
    arrays = visits, counts, rows, prior.part(block, slice(*table.visits.indptr[[first, last]]))
    chosen = np.zeros(len(rows), np.int32)
    best = np.full(len(rows), -np.inf)
    tried = np.flatnonzero(_may_vary(counts, rows))
    weights = []
    for number, basis in enumerate(options):
        weights.append(np.zeros((len(rows) if len(tried) or not number else 0, len(basis.sizes))))
        if len(tried):
            richer = options[1].at(points) if number == 0 and options[1:] else None
            fitted = poisson.fit(basis.at(points), richer, *arrays, tried)
            better = fitted.evidence > best[tried] + 1e-6
            chosen[tried[better]] = number
            best[tried[better]] = fitted.evidence[better]
            weights[number][tried] = fitted.weights
            tried = tried if number else tried[fitted.lacking]
    weights[0][chosen > 0] = 0
    return chosen, [w[chosen == n] if n and len(w) else w for n, w in enumerate(weights)]


def _refit(table: EntryTable, points: Floats, like: CountsFit, which: Flags) -> Iterator[Family]:
    """Fits the basis functions' weights to new counts, for the matrix entries that `which` marks.

    It begins from the fit `like`, and yields each of its families (entries that share a basis) with
    the new weights. `points` are the nodes in the unit box.
    """
    visits, counts = map(poisson.Sparse.of, (table.visits, table.counts))
    arrays = visits, counts, table.rows, like.prior.part()
    entries = np.flatnonzero(which & _may_vary(counts, table.rows))
    for number, family in zip(np.union1d([0], like.chosen), like.families, strict=True):
        members = entries[like.chosen[entries] == number]
        weights = family.weights.copy()
        columns = np.searchsorted(family.entries, members)
        fitted = poisson.fit(family.basis.at(points), None, *arrays, members, weights.T[columns])
        weights[:, columns] = fitted.weights.T
        yield replace(family, weights=weights)


def _may_vary(counts: poisson.Sparse, rows: Integers) -> Flags:
    """Marks the matrix entries whose probability can depend on the parameters.

    They are the transitions that were seen, except a state's only one, which is always taken.
    `rows` is each entry's state of origin.
    """
    seen = np.diff(counts.indptr) > 0
    return seen & (np.bincount(rows, seen)[rows] > 1)


@compiled(fastmath=True, error_model="numpy")
def _normalize(indptr: Integers, levels: Floats, sums: Floats, limit: float) -> None:
    """Turns `sums` of basis functions, (points, entries), into transition probabilities in place.

    It adds each matrix entry's pooled log probability in `levels`, exponentiates with the exponent
    clipped to ± `limit`, and rescales each CSR row of `indptr` to sum to 1.
    """
    for n in range(len(sums)):
        entries = sums[n]
        for e in range(len(levels)):
            entries[e] += levels[e]
        exp_in_place(entries, limit)
        for i in range(len(indptr) - 1):
            row = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
            row_sum = sums.dtype.type(0)
            for e in row:
                row_sum += entries[e]
            for e in row:
                probability = entries[e] / row_sum
                entries[e] = probability if probability > _NEGLIGIBLE else 0


@compiled(fastmath=True)
def _differentiate(indptr: Integers, values: Floats) -> None:
    """Turns derivatives of unnormalized log probabilities into those of probabilities, in place.

    `values[0]` holds a transition matrix's entries in the CSR rows of `indptr`, and `values[1:]`
    the derivatives by each parameter.
    """
    for j in range(1, len(values)):
        for i in range(len(indptr) - 1):
            row = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
            mean = values.dtype.type(0)
            for e in row:
                mean += values[0, e] * values[j, e]
            for e in row:
                values[j, e] = values[0, e] * (values[j, e] - mean)
