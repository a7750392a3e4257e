"""Local Markov state models: the counts at each node, over one set of states."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import Label, sort_labels
from distopt.markov.windows import Tally, added

_OWN_EVIDENCE = 10  # lags in a state, from which on a node's own stays outweigh those of all nodes


@dataclass(frozen=True)
class LocalModels:
    """The `tally` holds the unpruned sliding-window counts at the `nodes`.

    The first of those are `listed` in the run's plans. The others are points of the fine lattice.
    `lag` is in the system's time and spans `lag_frames` frames. `beginnings` counts the fresh
    trajectories by their first state.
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
        """The distribution that assembly begins in. It is empty without fresh trajectories."""
        total = sum(self.beginnings.values())
        return {state: count / total for state, count in self.beginnings.items()}

    @property
    def row_count(self) -> int:
        """One for each state. The models of a box have more."""
        return len(self.states)

    @property
    def row_states(self) -> tuple[Label, ...]:
        """The state of each row, or nothing if the rows are not all states."""
        return self.states

    @property
    def wholes(self) -> tuple[Label, ...]:
        """For each state, the one that it was split from by size, or else itself."""
        return self.states

    def coordinates(self, scaled: Floats) -> Floats:
        """Where the nodes lie in the space that is interpolated, given their scaled parameters."""
        return scaled

    def extra_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The attributes and arrays that a subclass adds to the store, or replaces there."""
        return {}, {}

    @property
    def windows(self) -> Floats:
        """Each entry's count."""
        return self.tally.amounts[:, 0]

    @cached_property
    def shares(self) -> Floats:
        """Each entry's probability at its node."""
        return self.windows / self._rows.amounts[:, 0].take(self._rows.of_entry)

    @cached_property
    def independent(self) -> Floats:
        """About how many independent windows each entry has."""
        return self.windows * self._independence.take(self._rows.of_entry)

    @cached_property
    def visits(self) -> sparse.csr_array:
        """The independent windows out of each state, with shape (states, nodes)."""
        _, states, nodes, amounts = self._rows
        totals, shape = amounts[:, 0] * self._independence, (self.row_count, len(self.nodes))
        seen = totals > 0
        return sparse.csr_array((totals[seen], (states[seen], nodes[seen])), shape)

    @cached_property
    def _rows(self) -> "_Rows":
        entries, amounts = (np.require(each, requirements=["C", "W"]) for each in self.tally)
        return _Rows(*_sum_rows(entries, amounts, len(self.nodes)))

    @cached_property
    def _independence(self) -> Floats:
        """The share of each local row's windows that count as independent.

        Windows overlap, so a long stay in a state gives one per lag. A short stay gives one. A node
        that has seen little of a state goes by the stays at all nodes.
        """
        states, (windows, stays) = self._rows.states, self._rows.amounts.T
        usual = np.bincount(states, stays)[states] / np.bincount(states, windows)[states]
        prior = _OWN_EVIDENCE * self.lag_frames
        shares: Floats = (stays + prior * usual) / (windows + prior)
        return shares.clip(1 / self.lag_frames, 1)

    def matrices(self, values: Floats) -> list[sparse.csr_array]:
        """One for each node, from a value for each entry, such as `windows` or `shares`."""
        rows, columns, nodes = self.tally.entries.T
        order, shape = np.argsort(nodes, kind="stable"), (self.row_count,) * 2
        ends = np.cumsum(np.bincount(nodes, minlength=len(self.nodes)))
        return [
            sparse.csr_array((values[own], (rows[own], columns[own])), shape)
            for own in np.split(order, ends[:-1])
        ]

    def at_listed(self, nearest: Integers | None = None) -> "LocalModels":
        """Only the listed nodes. The others' counts are dropped, or go to the `nearest` of them."""
        if len(self.nodes) == self.listed:
            return self
        own = replace(self, nodes=self.nodes[: self.listed])
        if nearest is None:
            return own.keeping(self.tally.entries[:, 2] < self.listed)
        return replace(own, tally=added([self._moved(np.arange(self.row_count), nearest)]))

    def including(self, earlier: "LocalModels") -> "LocalModels":
        """With the counts of other trajectories added. Their states must be among these states.

        Their listed nodes must be the first of these listed nodes, and likewise for the others.
        """
        index = {state: i for i, state in enumerate(self.states)}
        states, nodes = np.array([index[s] for s in earlier.states]), np.arange(len(earlier.nodes))
        nodes[earlier.listed :] += self.listed - earlier.listed
        begun = Counter(self.beginnings) + Counter(earlier.beginnings)
        beginnings = {state: float(begun[state]) for state in sort_labels(begun)}
        tally = added([earlier._moved(states, nodes), self.tally])
        return replace(self, tally=tally, beginnings=beginnings)

    def keeping(self, which: Flags) -> "LocalModels":
        """With only some of the entries."""
        return replace(self, tally=Tally(self.tally.entries[which], self.tally.amounts[which]))

    def common(self, min_count: int, min_self_count: int) -> Flags:
        """The entries that pruning keeps: those between states that a node saw `min_count` times.

        A state with under `min_self_count` transitions to itself loses its row and column there.
        The nodes of the fine lattice have few counts each, so they are judged together.
        """
        if min_count <= 1 and not min_self_count:
            return np.ones(len(self.windows), bool)
        rows, columns, nodes = self.tally.entries.T
        groups, itself = np.minimum(nodes, self.listed), rows == columns
        stays = np.zeros((self.listed + 1, self.row_count))
        np.add.at(stays, (groups, rows), self.windows * itself)
        lasting = np.minimum(stays[groups, rows], stays[groups, columns]) >= min_self_count
        seen = _sums(self.windows, (rows * np.int64(self.row_count) + columns), groups)
        return lasting & (itself | (seen >= min_count))

    def _moved(self, states: Integers, nodes: Integers) -> Tally:
        rows, columns, own = self.tally.entries.T
        return Tally(
            np.column_stack([states[rows], states[columns], nodes[own]]), self.tally.amounts
        )


def _sums(values: Floats, first: Integers, second: Integers) -> Floats:
    """For each value, the sum of all with its two keys. Equal keys must stand together."""
    groups = np.cumsum((np.diff(first, prepend=0) != 0) | (np.diff(second, prepend=0) != 0))
    return np.bincount(groups, values)[groups]


class _Rows(NamedTuple):
    """The local rows: each is one of the `states` at one of the `nodes`, with summed `amounts`."""

    of_entry: Integers
    states: Integers
    nodes: Integers
    amounts: Floats


@compiled()
def _sum_rows(
    entries: Integers, amounts: Floats, node_count: int
) -> tuple[Integers, Integers, Integers, Floats]:
    """The fields of `_Rows`, from a tally's arrays."""
    of_entry, latest = np.empty(len(entries), np.int32), np.full(node_count, -1)
    count = first = 0
    for n in range(len(entries)):
        if n and entries[n, 0] != entries[n - 1, 0]:
            first = count
        node = entries[n, 2]
        if latest[node] < first:
            latest[node], count = count, count + 1
        of_entry[n] = latest[node]
    states, nodes, sums = np.empty(count, np.int32), np.empty(count, np.int32), np.zeros((count, 2))
    for n, row in enumerate(of_entry):
        states[row], nodes[row] = entries[n, 0], entries[n, 2]
        sums[row, 0] += amounts[n, 0]
        sums[row, 1] += amounts[n, 1]
    return of_entry, states, nodes, sums
