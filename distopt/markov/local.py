"""Local Markov state models: the counts at each node, over one set of states."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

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
    def windows(self) -> Floats:
        """Each entry's count."""
        return self.tally.amounts[:, 0]

    @cached_property
    def shares(self) -> Floats:
        """Each entry's probability at its node."""
        return self.windows / self._of_its_row(self.windows)

    @cached_property
    def independent(self) -> Floats:
        """About how many independent windows each entry has.

        Windows overlap, so a long stay in a state gives one per lag. A short stay gives one. A node
        that has seen little of a state goes by the stays at all nodes.
        """
        rows, (windows, stays) = self.tally.entries[:, 0], self.tally.amounts.T
        usual = np.bincount(rows, stays)[rows] / np.bincount(rows, windows)[rows]
        prior = _OWN_EVIDENCE * self.lag_frames
        weights = (self._of_its_row(stays) + prior * usual) / (self._of_its_row(windows) + prior)
        return windows * weights.clip(1 / self.lag_frames, 1)

    @cached_property
    def visits(self) -> sparse.csr_array:
        """The independent windows out of each state, with shape (states, nodes)."""
        entries, shape = self.tally.entries, (self.row_count, len(self.nodes))
        _, totals, places = _row_sums(entries, self.independent, len(self.nodes))
        return sparse.csr_array((totals, (entries[places, 0], entries[places, 2])), shape)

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

    def _of_its_row(self, values: Floats) -> Floats:
        """For each entry, the sum over its row at its node."""
        sums: Floats = _row_sums(self.tally.entries, values.copy(), len(self.nodes))[0]
        return sums

    def _moved(self, states: Integers, nodes: Integers) -> Tally:
        rows, columns, own = self.tally.entries.T
        return Tally(
            np.column_stack([states[rows], states[columns], nodes[own]]), self.tally.amounts
        )


def _sums(values: Floats, first: Integers, second: Integers) -> Floats:
    """For each value, the sum of all with its two keys. Equal keys must stand together."""
    groups = np.cumsum((np.diff(first, prepend=0) != 0) | (np.diff(second, prepend=0) != 0))
    return np.bincount(groups, values)[groups]


@compiled()
def _row_sums(entries: Integers, values: Floats, nodes: int) -> tuple[Floats, Floats, Integers]:
    """Each row's sum at each node: once for each of a tally's `entries`, and once in all.

    The last array has the place of one entry for each of the latter.
    """
    sums, totals, places = (
        np.empty(len(values)),
        np.empty(len(values)),
        np.empty(len(values), np.int64),
    )
    by_node, first, count = np.zeros(nodes), 0, 0
    while first < len(values):
        last = first
        while last < len(values) and entries[last, 0] == entries[first, 0]:
            by_node[entries[last, 2]] += values[last]
            last += 1
        for n in range(first, last):
            sums[n] = by_node[entries[n, 2]]
        for n in range(first, last):
            if by_node[entries[n, 2]]:
                totals[count], places[count], count = sums[n], n, count + 1
                by_node[entries[n, 2]] = 0.0
        first = last
    return sums, totals[:count], places[:count]
