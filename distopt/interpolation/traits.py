"""Describes each transition by where it begins and how it moves, so that like ones can be found.

A state has coordinates for that: the fields of its label, which often count subunits or bonds, and
its place in the network of all transitions, which needs no label.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers
from distopt.interpolation.tables import EntryTable
from distopt.markov.labels import FAILURES, Label, whole_of

_FEWEST_MOVES = 1000  # entries off the diagonal
_MOST_TRAITS = 160
_ENTRIES_PER_TRAIT = 20
_MOST_FIELDS = 6
_MODES = 4
_LARGEST_COUNT = 10**9  # a field with larger values is a hash or a set of bits
_EXTRA_DEGREE = 0.05  # of the mean; without it, the modes would each pick out one stray trajectory


@dataclass(frozen=True)
class Traits:
    """The features of each transition, on which its dependence on the parameters is regressed.

    They are all products of the transition's `changes` with the `regions` of its state of origin.
    The changes say whether the state is left, and how far each of its coordinates (label fields and
    position in the transition network) rises and falls; their mean over a matrix row's counts is 0,
    since only differences within a row matter. The regions are soft, overlapping memberships in
    groups of nearby states, and the first holds all states.
    """

    indptr: Integers
    changes: Floats
    regions: Floats

    @classmethod
    def of(cls, table: EntryTable) -> "Traits | None":
        """Computes the features of each transition in a table of counts.

        Returns None for a box of many clusters, and for a model with few transitions.
        """
        moves = table.rows != table.columns
        if not table.states or moves.sum() < _FEWEST_MOVES:
            return None
        places = np.hstack([_fields(table.states), _embedding(table)])
        steps = places[table.columns] - places[table.rows]
        usual = np.sqrt(np.mean(steps[moves] ** 2, axis=0))
        places, steps = (array[:, usual > 0] / usual[usual > 0] for array in (places, steps))
        # A long jump takes the easiest of many routes, so its slope grows less than its length.
        roots = np.sqrt(abs(steps))
        changes = np.column_stack([moves, roots * (steps > 0), roots * (steps < 0)])
        counts = table.counts.sum(axis=1)
        shares = counts / np.bincount(table.rows, counts).clip(1e-300)[table.rows]
        changes -= np.add.reduceat(shares[:, None] * changes, table.indptr[:-1])[table.rows]
        regions = min(_MOST_TRAITS, len(steps) // _ENTRIES_PER_TRAIT) // changes.shape[1]
        return cls(table.indptr, changes, _regions(places, max(regions - 1, 2)))

    @property
    def count(self) -> int:
        return self.regions.shape[1] * self.changes.shape[1]

    def only(self, rows: Integers, entries: Integers) -> "Traits":
        """The features of only the transitions in some matrix `rows`, with indices `entries`."""
        indptr = np.append(0, np.cumsum(np.diff(self.indptr)[rows]))
        return Traits(indptr, self.changes[entries], self.regions[rows])

    def times(self, coefficients: Floats) -> Floats:
        """The (transitions, features) matrix times `coefficients` of shape (features, n)."""
        by_row = self.regions @ coefficients.reshape(self.regions.shape[1], -1)
        return self._blocks @ by_row.reshape(-1, coefficients.shape[1])

    def transposed_times(self, values: Floats) -> Floats:
        """The transposed (transitions, features) matrix times `values` (transitions, n)."""
        by_row = (self._blocks.T @ values).reshape(len(self.regions), -1)
        return (self.regions.T @ by_row).reshape(-1, values.shape[1])

    def gram(self, weights: Floats) -> Floats:
        """The weighted Gram matrix `Xᵀ diag(weights) X` of the (transitions, features) matrix X."""
        size = self.changes.shape[1]
        regions = self.regions
        by_row = (self._blocks.T @ (weights[:, None] * self.changes)).reshape(len(regions), -1)
        pairs = (regions[:, :, None] * regions[:, None]).reshape(len(regions), -1)
        sums = (pairs.T @ by_row).reshape(regions.shape[1], regions.shape[1], size, size)
        return sums.swapaxes(1, 2).reshape(self.count, self.count)

    @cached_property
    def _blocks(self) -> sparse.csr_array:
        """The transitions' features `changes` as a block-diagonal matrix, a block per origin."""
        entries, size = self.changes.shape
        rows = np.arange(len(self.regions))
        columns = np.repeat(rows, np.diff(self.indptr))[:, None] * size + np.arange(size)
        arrays = self.changes.ravel(), columns.ravel(), np.arange(entries + 1) * size
        return sparse.csr_array(arrays, (entries, len(rows) * size))


def _fields(states: Sequence[Label]) -> Floats:
    """The integers of the states' tuple labels as coordinates, with shape (states, fields).

    Only the fields that all labels have, and that are small enough to be counts, are kept. A label
    that is a name has none.
    """
    # A blow-up must not cost all other states their fields.
    states = [(0,) * _MOST_FIELDS if state in FAILURES else whole_of(state) for state in states]
    shortest = min((0 if isinstance(state, str) else len(state) for state in states), default=0)
    fields = np.array([list(state[: min(shortest, _MOST_FIELDS)]) for state in states], object)
    return fields[:, (abs(fields) < _LARGEST_COUNT).all(axis=0)].astype(float)


def _embedding(table: EntryTable) -> Floats:
    """Spectral coordinates of the states, with shape (states, modes).

    They are the smoothest eigenvectors of the graph that links two states if one was seen to become
    the other. Counts do not enter, so a refit has the same ones.
    """
    size = len(table.states)
    moves = 1.0 * (table.rows != table.columns)
    links = sparse.csr_array((moves, table.columns, table.indptr), (size, size))
    links = links.maximum(links.T)
    degrees = links.sum(axis=1)
    scales = (degrees + _EXTRA_DEGREE * degrees.mean())[:, None] ** -0.5
    start = np.random.default_rng(0).random(size)
    modes = eigsh(links * scales * scales.T, _MODES + 1, which="LA", v0=start, tol=1e-4)[1]
    return modes[:, :-1] * scales  # the last is nearly constant


def _regions(places: Floats, most: int) -> Floats:
    """Soft memberships of the states in up to `most` regions, after a first column of ones.

    `places` are the states' coordinates. The regions are centred on states that lie as far from
    each other as can be.
    """
    squares = [np.full(len(places), np.inf)]
    nearest = cdist(places, places.mean(axis=0)[None], "sqeuclidean")[:, 0]
    while len(squares) <= most and nearest.any():
        squares.append(cdist(places, places[[nearest.argmax()]], "sqeuclidean")[:, 0])
        spacing = nearest.max()
        nearest = np.min(squares, axis=0)
    shares = np.exp((nearest - np.array(squares[1:])) / spacing).T
    return np.column_stack([np.ones(len(places)), shares / shares.sum(axis=1, keepdims=True)])
