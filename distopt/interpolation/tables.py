"""Local models, arranged by entry as the estimators need them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.local import LocalModels
from distopt.markov.networks import BoxModels

#: Like `map`. It may work in parallel.
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class EntryTable:
    """The diagonal and every other entry that some node saw, as a CSR pattern with its `rows`.

    `counts` (entries, nodes) and `visits` (states, nodes) are of independent windows, and `shares`
    are the probabilities that go with the counts. `nodes` are in scaled units, and those of
    a box end with its depletion.
    """

    nodes: Floats
    indptr: Integers
    rows: Integers
    columns: Integers
    counts: sparse.csr_array
    shares: sparse.csr_array
    visits: sparse.csr_array


def tabulate(local: LocalModels, domain: FeasibilitySet) -> EntryTable:
    size, (rows, columns, nodes) = local.row_count, local.tally.entries.T
    codes = rows * np.int64(size) + columns
    firsts, diagonal = np.flatnonzero(np.diff(codes, prepend=-1)), np.arange(size) * (size + 1)
    seen, firsts = codes[firsts], np.append(firsts, len(codes))
    unseen = diagonal[np.append(seen, -1)[np.searchsorted(seen, diagonal)] != diagonal]
    places = np.searchsorted(seen, unseen)
    pattern = np.insert(seen, places, unseen)
    pointers = np.insert(firsts, places, firsts[places]).astype(np.int32)
    counts, shares = (
        sparse.csr_array((values, nodes.copy(), pointers), (len(pattern), len(local.nodes)))
        for values in (local.independent, local.shares)
    )
    indptr = np.searchsorted(pattern, np.arange(size + 1) * size)
    rows, columns = (each.astype(np.int32) for each in np.divmod(pattern, size))
    points = domain.scaled(local.nodes)
    return EntryTable(
        np.hstack([points, local.depletion]) if isinstance(local, BoxModels) else points,
        indptr.astype(np.int32),
        rows,
        columns,
        counts,
        shares,
        local.visits,
    )
