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
    """The `windows` and the `stays` of some local `models`, with shape (entries, groups).

    `beginnings` has the shape (groups, states).
    """

    models: LocalModels
    windows: sparse.csr_array
    stays: sparse.csr_array
    beginnings: Floats

    @classmethod
    def of(cls, apart: LocalModels, beginnings: Floats) -> "GroupedCounts":
        """From models whose tally has group g of node k at the node k × GROUPS + g."""
        entries, amounts = apart.tally
        nodes, groups = np.divmod(entries[:, 2], GROUPS)
        is_first = np.ones(len(entries) + 1, bool)
        is_first[1:-1] = nodes[1:] != nodes[:-1]
        for states in entries.T[:2]:
            is_first[1:-1] |= states[1:] != states[:-1]
        firsts = np.flatnonzero(is_first).astype(np.int32)
        own = entries.take(firsts[:-1], axis=0)
        own[:, 2] //= GROUPS
        windows, stays = (
            sparse.csr_array((each.astype(np.float32), groups, firsts), (len(own), GROUPS))
            for each in amounts.T
        )
        return cls(replace(apart, tally=Tally(own, amounts[:0].copy())), windows, stays, beginnings)

    def weighted(self, weights: Floats) -> LocalModels:
        """With each group counted so many times."""
        sums = [each @ weights.astype(each.dtype) for each in (self.windows, self.stays)]
        amounts = np.stack(sums, axis=1, dtype=float)
        begun = zip(self.models.states, (weights @ self.beginnings).tolist(), strict=True)
        return replace(
            self.models,
            tally=Tally(self.models.tally.entries, amounts),
            beginnings={state: count for state, count in begun if count},
        )
