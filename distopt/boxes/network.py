"""The reactions in a box of clusters, laid out as the rows and columns of local models.

Each row is a set of chances, of which the diagonal entry is that nothing happens.

| Row | One chance for each | Its columns |
|---|---|---|
| A cluster's state | Such cluster | The successor's state, or else the first free state |
| A free state | Such subunit | Another free state, or that of a cluster which it nucleates |
| Fragments of a state | Two subunits in such a cluster | The fragment's state |
| Two states that merge | Hundredth of a pair, times the box's size | The successor's state |

So the rows are normalized and fitted as those of a Markov model are.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.boxes.cluster_tracking import ALONE
from distopt.control.problem import Beginnings
from distopt.markov.labels import Label, as_label
from distopt.markov.local import LocalModels
from distopt.store.contents import Arrays, Record

_STORED_ARRAYS = ("sizes", "contents", "sources")
_MOST_POOLS = 3
_CHANCES_PER_PAIR = 100  # so that a probability can stand for a rate of several merges in a lag
_FLOOR_SUBUNITS = 3
_HIGHEST_FLOOR = 0.02


@dataclass(frozen=True)
class Network:
    """The S states of the clusters in a box, and the reactants that its model has a row for.

    Attributes:
        wholes: A state has one size. This is the state that each would belong to otherwise.
        sizes: The number of subunits in a cluster of each state. Those of size 1 are free.
        contents: How many subunits of each free state that is, with shape (S, free states).
        sources: For each row after the first S, a state and FRAGMENT, or two states that merge.
        subunits: The size of the simulated box.
        concentration: As a factor of the system's own. The subunits stay, and the volume changes.
    """

    wholes: tuple[Label, ...]
    sizes: Integers
    contents: Floats
    sources: Integers
    subunits: int
    concentration: float = 1.0

    def at(self, concentration: float) -> "Network":
        """The same reactions at another concentration.

        That scales the free shares on which the probabilities depend, and the chances to merge.
        """
        return replace(self, concentration=concentration)

    @cached_property
    def free(self) -> Integers:
        return np.flatnonzero(self.sizes == 1)

    @cached_property
    def pools(self) -> Floats:
        """The matrix, of shape (states, shares), that turns populations into free shares.

        Each state of an unbound subunit has a share of its own. If there are many, they have one
        together. They are shares of the system's own concentration.
        """
        each = (np.arange(len(self.sizes))[:, None] == self.free) * float(self.concentration)
        return each if len(self.free) <= _MOST_POOLS else each.sum(axis=1, keepdims=True)

    @property
    def floor(self) -> float:
        """A small number that is added to a free share, so that a share of zero has a logarithm."""
        return min(_FLOOR_SUBUNITS / self.subunits, _HIGHEST_FLOOR)

    def depletion(self, populations: Floats) -> Floats:
        """The log free shares of these populations, which are coordinates of the model."""
        return np.log((populations @ self.pools).clip(0) + self.floor)

    @cached_property
    def reactants(self) -> Integers:
        """The reactant states for each row of the model's matrix, with shape (rows, 2).

        The second is ALONE if the first reacts by itself, and FRAGMENT if it sheds a fragment.
        """
        own = np.column_stack([np.arange(len(self.sizes)), np.full(len(self.sizes), ALONE)])
        return np.vstack([own, self.sources]).astype(np.int32)

    @cached_property
    def chances(self) -> Floats:
        """For each set of reactants, its opportunities to react per subunit, at unit populations.

        Multiplied by the reactants' populations and a reaction's probability, it gives that
        reaction's events per subunit in one lag.
        """
        first, second = self.reactants.T
        sizes = self.sizes[first]
        pairs = (
            self.concentration
            * _CHANCES_PER_PAIR
            / self.sizes[second.clip(0)]
            / (1 + (first == second))
        )
        return np.select([second == ALONE, second < 0], [1, sizes // 2], pairs) / sizes

    def exposures(self, masses: Floats) -> Floats:
        """The opportunities to react that each set of reactants has in each box, in one lag.

        `masses` counts the subunits by box and state.
        """
        first, second = self.reactants.T
        partners = masses[:, second.clip(0)] - (first == second) * self.sizes[first]
        partners = np.where(second < 0, 1, partners / masses.sum(axis=1, keepdims=True))
        return self.chances * masses[:, first] * partners

    def are_unlike(self, beginnings: Beginnings) -> bool:
        """Whether the boxes' initial populations differ more than they would by chance alone."""
        populations, weights = beginnings
        mean = (weights @ populations).clip(0, 1)  # the weights add up to 1 only within rounding
        spread = np.sqrt(weights @ (populations - mean) ** 2)
        largest = self.sizes[mean > 0].max()
        chance = np.sqrt(mean * (1 - mean) * largest / self.subunits)
        return bool((spread > 1.5 * chance + 0.02).any())

    def changes(self, rows: Integers, columns: Integers) -> sparse.csr_array:
        """The subunits that each state gains by one event of each reaction, by reaction and state.

        Free subunits make up the balance, so growth uses them up and shrinking sets them free.
        """
        (first, second) = self.reactants[rows].T
        size = len(self.sizes)
        happens = rows != columns
        from_free = self.sizes[first] == 1
        to_free = self.sizes[columns % size] == 1
        counted = (
            (first, -1.0 * happens * np.where(from_free, to_free, second >= ALONE)),
            (second.clip(0), -1.0 * happens * (second >= 0)),
            (columns % size, 1.0 * happens * (from_free | ~to_free)),
        )
        entries = np.arange(len(rows))
        shape = (len(rows), size)
        clusters = sum(sparse.csr_array((n, (entries, states)), shape) for states, n in counted)
        bound = self.contents * (self.sizes > 1)[:, None]
        balance = sparse.csr_array(bound) @ sparse.eye_array(size, format="csr")[self.free]
        changes = sparse.csr_array(clusters @ (sparse.diags_array(1.0 * self.sizes) - balance))
        changes.data[abs(changes.data) < 1e-9] = 0
        changes.eliminate_zeros()
        return changes


@dataclass(frozen=True)
class BoxModels(LocalModels):
    """The counts of a `network`'s reactions at each node. `depletion` has its log free shares.

    The run's own nodes come first and have no counts. Those lie at later nodes with the same
    parameters, one for each bin of the free shares.
    """

    network: Network
    depletion: Floats

    @property
    def row_count(self) -> int:
        return len(self.network.reactants)

    @property
    def row_states(self) -> tuple[Label, ...]:
        return ()

    @property
    def wholes(self) -> tuple[Label, ...]:
        return self.network.wholes

    def coordinates(self, scaled: Floats) -> Floats:
        return np.hstack([scaled, self.depletion])

    def extra_record(self) -> Record:
        network = self.network
        arrays = {key: getattr(network, key) for key in _STORED_ARRAYS}
        arrays |= {"counts": self.windows, "depletion": self.depletion}  # counts are not whole
        return {"wholes": network.wholes, "subunits": network.subunits}, arrays

    @classmethod
    def restored(cls, local: LocalModels, attributes: Mapping[str, Any], read: Arrays) -> Self:
        """Rebuilds a box's reaction counts from stored counts and what `extra_record` added."""
        network = Network(
            wholes=tuple(map(as_label, attributes["wholes"])),
            subunits=attributes["subunits"],
            concentration=1.0,
            **{key: read(key) for key in _STORED_ARRAYS},
        )
        return cls(**vars(local), network=network, depletion=read("depletion"))
