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
    """Turns a box's reactions into transitions of a single tagged subunit.

    One event of the reaction `entries[k]` moves `subunits[k]` subunits from the state `sources[k]`
    to `destinations[k]`. `free` lists the states of free subunits.
    """

    entries: Integers
    sources: Integers
    destinations: Integers
    subunits: Floats
    free: Integers

    @classmethod
    def of(cls, network: Network, reactions: Reactions) -> "Tracer":
        kinds = network.contents / network.sizes[:, None]
        rows = [(0, 0, 0, 0.0)]
        for entry, span in enumerate(map(slice, reactions.pointers, reactions.pointers[1:])):
            states = reactions.places[span]
            changes = reactions.changes[span]
            by_kind: Floats = changes[:, None] * kinds[states]
            if not np.allclose(by_kind.sum(axis=0), 0, atol=1e-6):  # one kind turns into another
                by_kind = changes[:, None]
            for change in by_kind.T:
                total = change.clip(0).sum()
                for i, j in product(np.flatnonzero(change < 0), np.flatnonzero(change > 0)):
                    rows.append((entry, states[i], states[j], -change[i] * change[j] / total))
        entries, sources, destinations, subunits = map(np.array, zip(*rows, strict=True))
        return cls(entries, sources, destinations, subunits, network.free)

    def transitions(self, events: Floats, before: Floats) -> sparse.csr_array:
        """The stochastic matrix of a tagged subunit over one lag.

        The lag begins with the populations `before`, and has so many `events` of each reaction.
        """
        pairs = (self.sources, self.destinations)
        shape = (len(before),) * 2
        flows = sparse.csr_array((events[self.entries] * self.subunits, pairs), shape)
        for state in self.free.tolist():
            # A free state may give more than it had, since it passes on what it gets in this lag.
            given = flows[[state]]
            taken = flows[:, [state]]
            if (passed := given.sum() - before[state]) > 0 and taken.sum():
                indicator = sparse.csr_array(([1.0], ([state], [0])), (len(before), 1))
                through = (taken / taken.sum() - indicator) @ (given / given.sum() - indicator.T)
                flows = sparse.csr_array(flows + passed * through).maximum(0)
        flows -= sparse.diags_array(flows.diagonal())
        moves = sparse.diags_array(1 / np.maximum(before, flows.sum(axis=1)).clip(1e-300)) @ flows
        return sparse.csr_array(moves + sparse.diags_array((1 - moves.sum(axis=1)).clip(0)))
