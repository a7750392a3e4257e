"""Counts that are kept apart by groups of independent simulations, for the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distopt.arrays import Floats
from distopt.markov.local import LocalModels
from distopt.markov.windows import Tally

GROUPS = 32


@dataclass(frozen=True)
class GroupedCounts:
    """Transition counts, kept apart by the groups of trajectories that the bootstrap reweights.

    `windows` and `stays` (unbroken visits to the state of origin) have the shape (entries, groups),
    where an entry is one transition at one node in the tally of `models`. `beginnings` (groups,
    states) counts the trajectories that began assembly in each state.
    """

    models: LocalModels
    windows: sparse.csr_array
    stays: sparse.csr_array
    beginnings: Floats

    @classmethod
    def of(cls, apart: LocalModels, beginnings: Floats) -> "GroupedCounts":
        """Builds the grouped counts from models that counted each group of trajectories separately.

        In the tally of `apart`, group g at node k has the node index k × GROUPS + g.
        """
        entries, amounts = apart.tally
        groups = entries[:, 2] % GROUPS
        entries = entries // np.array([1, 1, GROUPS], np.int32)
        firsts = np.flatnonzero(np.diff(entries, axis=0, prepend=-1).any(axis=1))
        indptr = np.append(firsts, len(entries)).astype(np.int32)
        windows, stays = (
            sparse.csr_array((column.astype(np.float32), groups, indptr), (len(firsts), GROUPS))
            for column in amounts.T
        )
        models = replace(apart, tally=Tally(entries[firsts], np.empty((0, 2))))
        return cls(models, windows, stays, beginnings)

    def weighted(self, weights: Floats) -> LocalModels:
        """The local models in which trajectory group g is counted `weights[g]` times."""
        sums = [counts @ weights.astype(counts.dtype) for counts in (self.windows, self.stays)]
        amounts = np.stack(sums, axis=1, dtype=float)
        begun = zip(self.models.states, (weights @ self.beginnings).tolist(), strict=True)
        return replace(
            self.models,
            tally=Tally(self.models.tally.entries, amounts),
            beginnings={state: count for state, count in begun if count},
        )
