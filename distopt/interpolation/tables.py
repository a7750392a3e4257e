"""The nodes' transition counts, arranged by entry of the transition matrix for the estimators."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.labels import Label
from distopt.markov.local import LocalModels

#: Like `map`. It may work in parallel.
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class EntryTable:
    """The counts of each transition at each node, on a CSR pattern with a full diagonal.

    `counts` (matrix entries, nodes) and `visits` (states, nodes) are numbers of independent
    windows, and `nodes` are in scaled units. For a box of many clusters, the nodes' last coordinate
    says how depleted the free subunits are, and `states` is empty, since the matrix rows are not
    all states.
    """

    states: Sequence[Label]
    nodes: Floats
    indptr: Integers
    rows: Integers
    columns: Integers
    counts: sparse.csr_array
    visits: sparse.csr_array

    @cached_property
    def shares(self) -> sparse.csr_array:
        """Each transition's probability at each node (counts over visits), as (entries, nodes)."""
        counts = self.counts
        visits = self.visits.toarray()[np.repeat(self.rows, np.diff(counts.indptr)), counts.indices]
        return sparse.csr_array((counts.data / visits, counts.indices, counts.indptr), counts.shape)


def tabulate(local: LocalModels, domain: FeasibilitySet) -> EntryTable:
    size, (rows, columns, nodes) = local.row_count, local.tally.entries.T
    is_first = np.ones(len(rows) + 1, bool)
    is_first[1:-1] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    firsts, diagonal = np.flatnonzero(is_first), np.arange(size) * (size + 1)
    seen = rows[firsts[:-1]] * np.int64(size) + columns[firsts[:-1]]
    unseen = diagonal[np.append(seen, -1)[np.searchsorted(seen, diagonal)] != diagonal]
    places = np.searchsorted(seen, unseen)
    pattern = np.insert(seen, places, unseen)
    pointers = np.insert(firsts, places, firsts[places]).astype(np.int32)
    shape = len(pattern), len(local.nodes)
    counts = sparse.csr_array((local.independent, nodes.copy(), pointers), shape)
    indptr = np.searchsorted(pattern, np.arange(size + 1) * size)
    rows, columns = (each.astype(np.int32) for each in np.divmod(pattern, size))
    return EntryTable(
        local.row_states,
        local.coordinates(domain.scaled(local.nodes)),
        indptr.astype(np.int32),
        rows,
        columns,
        counts,
        local.visits,
    )
