"""Follows one subunit of a box, so that the box's reactions become a stochastic matrix.

In each reaction, the subunits that some states lose are dealt evenly to the states that gain, each
kind of subunit by itself. Exchanges that change no cluster's state are not seen.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.boxes.kinetics import Reactions
from distopt.boxes.network import Network


@dataclass(frozen=True)
class Tracer:
    """By one event of each of the `entries`, so many `subunits` go from one state to another."""

    entries: Integers
    sources: Integers
    destinations: Integers
    subunits: Floats
    free: Integers

    @classmethod
    def of(cls, network: Network, reactions: Reactions) -> "Tracer":
        kinds, rows = network.contents / network.sizes[:, None], [(0, 0, 0, 0.0)]
        for entry, span in enumerate(map(slice, reactions.pointers, reactions.pointers[1:])):
            states, changes = reactions.places[span], reactions.changes[span]
            by_kind: Floats = changes[:, None] * kinds[states]
            if not np.allclose(by_kind.sum(axis=0), 0, atol=1e-6):  # one kind turns into another
                by_kind = changes[:, None]
            for own in by_kind.T:
                total = own.clip(0).sum()
                for i, j in product(np.flatnonzero(own < 0), np.flatnonzero(own > 0)):
                    rows.append((entry, states[i], states[j], -own[i] * own[j] / total))
        entries, sources, destinations, subunits = map(np.array, zip(*rows, strict=True))
        return cls(entries, sources, destinations, subunits, network.free)

    def transitions(self, events: Floats, before: Floats) -> sparse.csr_array:
        """For a lag that begins with these populations, and has these `events` of each entry."""
        pairs, shape = (self.sources, self.destinations), (len(before),) * 2
        flows = sparse.csr_array((events[self.entries] * self.subunits, pairs), shape)
        for state in self.free.tolist():
            # A free state may give more than it had, since it passes on what it gets in this lag.
            given, taken = flows[[state]], flows[:, [state]]
            if (passed := given.sum() - before[state]) > 0 and taken.sum():
                own = sparse.csr_array(([1.0], ([state], [0])), (len(before), 1))
                through = (taken / taken.sum() - own) @ (given / given.sum() - own.T)
                flows = sparse.csr_array(flows + passed * through).maximum(0)
        flows -= sparse.diags_array(flows.diagonal())
        moves = sparse.diags_array(1 / np.maximum(before, flows.sum(axis=1)).clip(1e-300)) @ flows
        return sparse.csr_array(moves + sparse.diags_array((1 - moves.sum(axis=1)).clip(0)))
