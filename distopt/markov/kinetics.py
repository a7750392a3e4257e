"""Moves the subunits of an infinite box on by one lag, and the adjoint back.

Each entry of the model happens at its probability times its row's chances, which are linear in the
populations, or quadratic for a merge. No state may lose more than it has: where the reactions would
take more, all that draw on it are scaled down alike.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from distopt.arrays import Flags, Floats, Integers
from distopt.markov.networks import Network

_compiled = njit(cache=True, fastmath=True, error_model="numpy")


class Reactions(NamedTuple):
    """A `Network` with the entries of a model, as the arrays that compiled code takes.

    Row r has the entries from `indptr[r]` on. By one event of entry e, the states
    `places[pointers[e]:pointers[e + 1]]` gain so many subunits as `changes` has there.
    `takes_free` marks the entries that use up free subunits.
    """

    indptr: Integers
    reactants: Integers
    chances: Floats
    pointers: Integers
    places: Integers
    changes: Floats
    takes_free: Flags
    sizes: Integers

    @classmethod
    def of(cls, network: Network, indptr: Integers, columns: Integers) -> "Reactions":
        """The arrays are copies, which are writable in an actor too, so Numba compiles once."""
        rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        changes = network.changes(rows, columns)
        return cls(
            indptr.astype(np.int32),
            network.reactants.copy(),
            network.chances.copy(),
            changes.indptr.astype(np.int32),
            changes.indices.astype(np.int32),
            changes.data,
            (changes[:, network.free] < 0).sum(axis=1) > 0,
            network.sizes.astype(np.int32),
        )


@_compiled
def react(reactions: Reactions, probabilities: Floats, before: Floats) -> tuple[Floats, Floats]:
    """The populations one lag later, and the events of each entry for one subunit of the box."""
    events = _events(reactions, probabilities, before)
    ledger = _ledger(reactions, events)
    for free in (False, True):  # what the clusters can give comes first
        shares = _affordable(reactions, ledger, before, free)
        if shares.min() < 1:
            events = events * _scales(reactions, shares)
            ledger = _ledger(reactions, events)
    return np.maximum(before - ledger[0] + ledger[1] + ledger[2], 0.0), events


@_compiled
def react_backward(
    reactions: Reactions, probabilities: Floats, before: Floats, later: Floats
) -> tuple[Floats, Floats]:
    """The derivatives of `later · react(...)` by the populations, at fixed probabilities, and by
    the logarithm of each entry before its row is normalized."""
    indptr, reactants, chances = reactions.indptr, reactions.reactants, reactions.chances
    worth, earlier = np.zeros(len(probabilities)), later.copy()
    for e in range(len(worth)):
        for k in range(reactions.pointers[e], reactions.pointers[e + 1]):
            worth[e] += reactions.changes[k] * later[reactions.places[k]]
    wanted = _events(reactions, probabilities, before)
    ledger = _ledger(reactions, wanted)
    shares, given, second_ledger = _affordable(reactions, ledger, before, False), wanted, ledger
    if shares.min() < 1:
        given = wanted * _scales(reactions, shares)
        second_ledger = _ledger(reactions, given)
    _limit_backward(reactions, given, second_ledger, before, True, worth, earlier)
    _limit_backward(reactions, wanted, ledger, before, False, worth, earlier)
    gains = np.empty(len(worth))
    for row in range(len(chances)):
        a, b, mean = reactants[row, 0], reactants[row, 1], 0.0
        for e in range(indptr[row], indptr[row + 1]):
            mean += probabilities[e] * worth[e]
        for e in range(indptr[row], indptr[row + 1]):
            gains[e] = wanted[e] * (worth[e] - mean)
        earlier[a] += chances[row] * mean * (before[b] if b >= 0 else 1.0)
        if b >= 0:
            earlier[b] += chances[row] * mean * before[a]
    return earlier, gains


@_compiled
def _events(reactions: Reactions, probabilities: Floats, before: Floats) -> Floats:
    events = np.empty(len(probabilities))
    for row in range(len(reactions.chances)):
        a, b = reactions.reactants[row, 0], reactions.reactants[row, 1]
        chances = reactions.chances[row] * before[a] * (before[b] if b >= 0 else 1.0)
        for e in range(reactions.indptr[row], reactions.indptr[row + 1]):
            events[e] = chances * probabilities[e]
    return events


@_compiled
def _ledger(reactions: Reactions, events: Floats) -> Floats:
    """By state: what is taken, what events that need no free subunits give, and what others do."""
    ledger = np.zeros((3, len(reactions.sizes)))
    for e in range(len(events)):
        for k in range(reactions.pointers[e], reactions.pointers[e + 1]):
            change = reactions.changes[k]
            account = 0 if change < 0 else 1 + reactions.takes_free[e]
            ledger[account, reactions.places[k]] += events[e] * abs(change)
    return ledger


@_compiled
def _affordable(reactions: Reactions, ledger: Floats, before: Floats, free: bool) -> Floats:
    """The share of the demand that each `free` state, or each other one, can meet.

    Subunits that are set free within the lag may be used again in it.
    """
    shares = np.ones(len(before))
    for s in range(len(before)):
        supply = before[s] + free * ledger[1, s]
        if (reactions.sizes[s] == 1) == free and ledger[0, s] > supply:
            shares[s] = supply / ledger[0, s]
    return shares


@_compiled
def _scales(reactions: Reactions, shares: Floats) -> Floats:
    scales = np.ones(len(reactions.takes_free))
    for e in range(len(scales)):
        for k in range(reactions.pointers[e], reactions.pointers[e + 1]):
            if reactions.changes[k] < 0:
                scales[e] *= shares[reactions.places[k]]
    return scales


@_compiled
def _limit_backward(
    reactions: Reactions,
    events: Floats,
    ledger: Floats,
    before: Floats,
    free: bool,
    worth: Floats,
    earlier: Floats,
) -> None:
    """In place, takes the `worth` of an event back through one scaling, and adds to `earlier`."""
    shares = _affordable(reactions, ledger, before, free)
    if shares.min() >= 1:
        return
    pointers, places, changes = reactions.pointers, reactions.places, reactions.changes
    worth *= _scales(reactions, shares)
    by_supply = np.zeros(len(before))
    for e in range(len(events)):
        for k in range(pointers[e], pointers[e + 1]):
            s = places[k]
            if changes[k] < 0 and 0 < shares[s] < 1:
                by_supply[s] += worth[e] * events[e] / (shares[s] * ledger[0, s])
    earlier += by_supply
    for e in range(len(events)):
        for k in range(pointers[e], pointers[e + 1]):
            if changes[k] < 0:
                worth[e] += by_supply[places[k]] * shares[places[k]] * changes[k]
            elif free and not reactions.takes_free[e]:
                worth[e] += by_supply[places[k]] * changes[k]
