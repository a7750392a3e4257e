"""Local Markov state models: the counts at each node, over one set of states."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import Label, sort_labels, whole_of
from distopt.markov.windows import Tally, added

_OWN_EVIDENCE = 10  # lags in a state, from which on a node's own stays outweigh those of all nodes


@dataclass(frozen=True)
class LocalModels:
    """The transition counts at each node, which make one local Markov model per node.

    The `tally` holds the unpruned sliding-window counts at the `nodes`. The first `listed` nodes
    are those in the run's sampling plans, and the others are points of a fine lattice, which
    collect the windows of changing protocols. `lag` is in the system's time and spans `lag_frames`
    frames, and `beginnings` counts, by first state, the trajectories that began where assembly
    begins.
    """

    states: tuple[Label, ...]
    nodes: Floats
    listed: int
    lag: float
    lag_frames: int
    tally: Tally
    beginnings: dict[Label, float]

    @cached_property
    def start(self) -> dict[Label, float]:
        """The distribution over states that assembly begins in.

        It is empty if no trajectory began where assembly begins.
        """
        total = sum(self.beginnings.values())
        return {state: count / total for state, count in self.beginnings.items()}

    @property
    def row_count(self) -> int:
        """The number of rows of a count matrix: one per state, and more for a box of clusters."""
        return len(self.states)

    @property
    def row_states(self) -> tuple[Label, ...]:
        """The state of each row of a count matrix, or nothing if some rows are not states."""
        return self.states

    @property
    def wholes(self) -> tuple[Label, ...]:
        """For each state, the state that it is a part of, or else itself."""
        return tuple(map(whole_of, self.states))

    def coordinates(self, scaled: Floats) -> Floats:
        """Where the nodes lie in the space that is interpolated, given their scaled parameters."""
        return scaled

    def extra_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The attributes and arrays that a subclass adds to the store, or replaces there."""
        return {}, {}

    @property
    def windows(self) -> Floats:
        """The number of windows counted for each tally entry (one transition at one node)."""
        return self.tally.amounts[:, 0]

    @cached_property
    def shares(self) -> Floats:
        """The estimated probability of each tally entry, which is one transition at one node."""
        return self.windows / self._rows.windows.take(self._rows.of_entry)

    @cached_property
    def independent(self) -> Floats:
        """About how many independent windows were counted for each transition at each node."""
        return self.windows * self._independence.take(self._rows.of_entry)

    @cached_property
    def visits(self) -> sparse.csr_array:
        """The number of independent windows that begin in each state, as (states, nodes)."""
        _, states, nodes, windows, _ = self._rows
        totals = windows * self._independence
        shape = self.row_count, len(self.nodes)
        seen = totals > 0
        return sparse.csr_array((totals[seen], (states[seen], nodes[seen])), shape)

    @cached_property
    def _rows(self) -> "_Rows":
        entries, amounts = (np.require(array, requirements=["C", "W"]) for array in self.tally)
        return _Rows(*_sum_rows(entries, amounts, len(self.nodes)))

    @cached_property
    def _independence(self) -> Floats:
        """For each pair of state and node, the share of its windows that count as independent.

        Windows overlap, so a long stay in a state gives one per lag. A short stay gives one. A node
        that has seen little of a state goes by the stays at all nodes.
        """
        _, states, _, windows, stays = self._rows
        usual = np.bincount(states, stays)[states] / np.bincount(states, windows)[states]
        prior = _OWN_EVIDENCE * self.lag_frames
        shares: Floats = (stays + prior * usual) / (windows + prior)
        return shares.clip(1 / self.lag_frames, 1)

    def matrices(self, values: Floats) -> list[sparse.csr_array]:
        """One sparse (states, states) matrix for each node, filled with the given `values`.

        There is one value for each tally entry (a transition at a node), as in `windows` or
        `shares`.
        """
        rows, columns, nodes = self.tally.entries.T
        order = np.argsort(nodes, kind="stable")
        shape = self.row_count, self.row_count
        ends = np.cumsum(np.bincount(nodes, minlength=len(self.nodes)))
        return [
            sparse.csr_array((values[at_node], (rows[at_node], columns[at_node])), shape)
            for at_node in np.split(order, ends[:-1])
        ]

    def at_listed(self, nearest: Integers | None = None) -> "LocalModels":
        """These models with only the planned (`listed`) nodes, and no points of the fine lattice.

        The counts at those points are dropped, or moved to the listed node that `nearest` gives for
        each node.
        """
        if len(self.nodes) == self.listed:
            return self
        listed = replace(self, nodes=self.nodes[: self.listed])
        if nearest is None:
            return listed.keeping(self.tally.entries[:, 2] < self.listed)
        return replace(listed, tally=added([self._renumbered(np.arange(self.row_count), nearest)]))

    def including(self, earlier: "LocalModels") -> "LocalModels":
        """These models with the counts of `earlier` ones added, whose states must be among these.

        The earlier listed nodes must be the first listed nodes, and likewise on the lattice.
        """
        index = {state: i for i, state in enumerate(self.states)}
        states = np.array([index[state] for state in earlier.states])
        nodes = np.arange(len(earlier.nodes))
        nodes[earlier.listed :] += self.listed - earlier.listed
        begun = Counter(self.beginnings) + Counter(earlier.beginnings)
        beginnings = {state: float(begun[state]) for state in sort_labels(begun)}
        tally = added([earlier._renumbered(states, nodes), self.tally])
        return replace(self, tally=tally, beginnings=beginnings)

    def keeping(self, which: Flags) -> "LocalModels":
        """These models with only the tally entries (transitions at nodes) that `which` marks."""
        return replace(self, tally=Tally(self.tally.entries[which], self.tally.amounts[which]))

    def common(self, min_count: int, min_self_count: int) -> Flags:
        """Marks the tally entries (transitions at nodes) that are frequent enough to be kept.

        A transition between different states must have been seen `min_count` times at its node. A
        state with under `min_self_count` transitions to itself loses its row and column there. The
        nodes of the fine lattice have few counts each, so they are judged together.
        """
        if min_count <= 1 and not min_self_count:
            return np.ones(len(self.windows), bool)
        rows, columns, nodes = self.tally.entries.T
        groups = np.minimum(nodes, self.listed)
        diagonal = rows == columns
        stays = np.zeros((self.listed + 1, self.row_count))
        np.add.at(stays, (groups, rows), self.windows * diagonal)
        lasting = np.minimum(stays[groups, rows], stays[groups, columns]) >= min_self_count
        seen = _sums(self.windows, (rows * np.int64(self.row_count) + columns), groups)
        return lasting & (diagonal | (seen >= min_count))

    def _renumbered(self, states: Integers, nodes: Integers) -> Tally:
        """The counts, unsorted, with state i renumbered to `states[i]` and node k to `nodes[k]`."""
        rows, columns, old_nodes = self.tally.entries.T
        return Tally(
            np.column_stack([states[rows], states[columns], nodes[old_nodes]]), self.tally.amounts
        )


def _sums(values: Floats, first: Integers, second: Integers) -> Floats:
    """For each of the `values`, the sum of all that have the same keys in `first` and `second`.

    Values with equal keys must be adjacent.
    """
    groups = np.cumsum((np.diff(first, prepend=0) != 0) | (np.diff(second, prepend=0) != 0))
    return np.bincount(groups, values)[groups]


class _Rows(NamedTuple):
    """The rows of all nodes' count matrices: each is one of the `states` at one of the `nodes`.

    `windows` is each row's total count, and `stays` the number of unbroken visits to its state.
    `of_entry` is the row that each entry of the tally of counts belongs to.
    """

    of_entry: Integers
    states: Integers
    nodes: Integers
    windows: Floats
    stays: Floats


@compiled()
def _sum_rows(
    entries: Integers, amounts: Floats, node_count: int
) -> tuple[Integers, Integers, Integers, Floats, Floats]:
    """Sums transition counts by state of origin and node, and returns the fields of `_Rows`.

    `entries` and `amounts` are the arrays of a `Tally` that is sorted by state. Every refit needs
    them, and `np.unique` takes ten times as long at the paper's scale.
    """
    of_entry = np.empty(len(entries), np.int32)
    first_entries = np.empty(len(entries), np.int32)
    latest_row = np.full(node_count, -1)
    count = 0
    first_of_state = 0
    for n in range(len(entries)):
        if n and entries[n, 0] != entries[n - 1, 0]:
            first_of_state = count
        node = entries[n, 2]
        if latest_row[node] < first_of_state:
            latest_row[node] = count
            first_entries[count] = n
            count += 1
        of_entry[n] = latest_row[node]
    sums = np.zeros((2, count))
    for n, row in enumerate(of_entry):
        sums[0, row] += amounts[n, 0]
        sums[1, row] += amounts[n, 1]
    firsts = first_entries[:count]
    return of_entry, entries[firsts, 0], entries[firsts, 2], sums[0], sums[1]
