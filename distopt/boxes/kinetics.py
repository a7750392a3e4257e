"""Advances the populations of an infinite box by one lag, and takes the adjoint back by one.

Each reaction happens at its probability times its number of opportunities, which is linear in the
populations, or quadratic for a merge. No state may lose more than it has: where the reactions would
take more, all that draw on it are scaled down alike.
"""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.boxes.network import Network
from distopt.compiling import compiled

kernel = compiled(fastmath=True, error_model="numpy")
# What a state loses, what it gains by events that need no free subunits, and what by the others.
_TAKEN, _SET_FREE, _PAID = range(3)


class Reactions(NamedTuple):
    """The reactions in a box of clusters, as arrays that compiled code takes.

    The reactions of `reactants[r]` are numbered from `indptr[r]` on. By one event of reaction e,
    the states `places[pointers[e]:pointers[e + 1]]` gain so many subunits as `changes` has there.
    `takes_free` marks the reactions that use up free subunits.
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
        """Builds the arrays for a network, whose reactions are the entries of this CSR pattern.

        The arrays are copies, which are writable in an actor too, so Numba compiles once.
        """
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


@kernel
def react(reactions: Reactions, probabilities: Floats, before: Floats) -> tuple[Floats, Floats]:
    """The populations one lag later, and how often each reaction happened, per subunit."""
    events = _events(reactions, probabilities, before)
    ledger = _ledger(reactions, events)
    for free in (False, True):  # what the clusters can give comes first
        shares, short = _affordable(reactions, ledger, before, free)
        if short:
            events = _scaled(reactions, events, shares)
            ledger = _ledger(reactions, events)
    after = np.empty(len(before))
    for s in range(len(before)):
        after[s] = max(before[s] - ledger[_TAKEN, s] + ledger[_SET_FREE, s] + ledger[_PAID, s], 0.0)
    return after, events


@kernel
def react_backward(
    reactions: Reactions, probabilities: Floats, before: Floats, later: Floats
) -> tuple[Floats, Floats]:
    """The adjoint of `react`: the derivatives of `later @ (the populations one lag later)`.

    The first is with respect to the populations `before`, at fixed probabilities. The second is
    with respect to each reaction's log probability, before those of the same reactants are
    normalized.
    """
    indptr, reactants, chances, pointers, places, changes, _, _ = reactions
    event_values = np.zeros(len(probabilities))
    earlier = later.copy()
    for e in range(len(event_values)):
        for k in range(np.uint64(pointers[e]), np.uint64(pointers[e + 1])):
            event_values[e] += changes[k] * later[np.uint32(places[k])]
    demanded = granted = _events(reactions, probabilities, before)
    first_ledger = ledger = _ledger(reactions, demanded)
    shares, short = _affordable(reactions, ledger, before, False)
    if short:
        granted = _scaled(reactions, demanded, shares)
        ledger = _ledger(reactions, granted)
    for free, events, stage_ledger in ((True, granted, ledger), (False, demanded, first_ledger)):
        event_values = _scale_backward(
            reactions, events, stage_ledger, before, free, event_values, earlier
        )
    gains = np.empty(len(event_values))
    for row in range(len(chances)):
        a = reactants[row, 0]
        b = reactants[row, 1]
        mean = 0.0
        for e in range(indptr[row], indptr[row + 1]):
            mean += probabilities[e] * event_values[e]
        for e in range(indptr[row], indptr[row + 1]):
            gains[e] = demanded[e] * (event_values[e] - mean)
        earlier[a] += chances[row] * mean * (before[b] if b >= 0 else 1.0)
        if b >= 0:
            earlier[b] += chances[row] * mean * before[a]
    return earlier, gains


@kernel
def _events(reactions: Reactions, probabilities: Floats, before: Floats) -> Floats:
    events = probabilities.copy()
    indptr = reactions.indptr
    reactants = reactions.reactants
    for row, chances in enumerate(reactions.chances):
        a = reactants[row, 0]
        b = reactants[row, 1]
        chances *= before[a] * (before[b] if b >= 0 else 1.0)
        for e in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            events[e] *= chances
    return events


@kernel
def _ledger(reactions: Reactions, events: Floats) -> Floats:
    """The subunits that each state loses and gains by the `events`, with shape (3, states).

    The rows are the losses, the gains by events that need no free subunits, and the other gains.
    """
    _, _, _, pointers, places, changes, takes_free, sizes = reactions
    ledger = np.zeros((3, len(sizes)))
    for e in range(len(events)):
        for k in range(np.uint64(pointers[e]), np.uint64(pointers[e + 1])):
            account = (changes[k] > 0) * (_SET_FREE + takes_free[e])
            ledger[np.uint32(account), np.uint32(places[k])] += events[e] * abs(changes[k])
    return ledger


@kernel
def _affordable(
    reactions: Reactions, ledger: Floats, before: Floats, free: bool
) -> tuple[Floats, bool]:
    """The fraction of the subunits demanded of each state that it has, and whether any falls short.

    Only unbound subunits are limited if `free` is set, and otherwise only the clusters. Subunits
    that are set free within the lag may be used again in it.
    """
    shares = np.empty(len(before))
    short = False
    for s, size in enumerate(reactions.sizes):
        supply = before[s] + free * ledger[_SET_FREE, s]
        shares[s] = 1.0
        if (size == 1) == free and ledger[_TAKEN, s] > supply:
            shares[s] = supply / ledger[_TAKEN, s]
            short = True
    return shares, short


@kernel
def _scaled(reactions: Reactions, amounts: Floats, shares: Floats) -> Floats:
    """Multiplies each reaction's amount by the `shares` of all states that it consumes."""
    pointers = reactions.pointers
    places = reactions.places
    changes = reactions.changes
    scaled = amounts.copy()
    for e in range(len(scaled)):
        for k in range(np.uint64(pointers[e]), np.uint64(pointers[e + 1])):
            scaled[e] *= shares[np.uint32(places[k])] if changes[k] < 0 else 1.0
    return scaled


@kernel
def _scale_backward(
    reactions: Reactions,
    events: Floats,
    ledger: Floats,
    before: Floats,
    free: bool,
    event_values: Floats,
    earlier: Floats,
) -> Floats:
    """The adjoint of scaling the events down to what the states can supply.

    Given the value of one event of each reaction after the scaling, it returns that before. The
    value of a larger supply is added to the adjoint `earlier`, in place.
    """
    shares, short = _affordable(reactions, ledger, before, free)
    if not short:
        return event_values
    _, _, _, pointers, places, changes, takes_free, _ = reactions
    event_values = _scaled(reactions, event_values, shares)
    by_supply = np.zeros(len(before))
    for e in range(len(events)):
        for k in range(pointers[e], pointers[e + 1]):
            s = places[k]
            if changes[k] < 0 and 0 < shares[s] < 1:
                by_supply[s] += event_values[e] * events[e] / (shares[s] * ledger[_TAKEN, s])
    for s in range(len(before)):
        earlier[s] += by_supply[s]
    for e in range(len(events)):
        for k in range(pointers[e], pointers[e + 1]):
            if changes[k] < 0:
                event_values[e] += by_supply[places[k]] * shares[places[k]] * changes[k]
            elif free and not takes_free[e]:
                event_values[e] += by_supply[places[k]] * changes[k]
    return event_values
