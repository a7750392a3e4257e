"""Plays a model's reactions out in boxes of finite size, event by event.

The equations follow mean populations, and so describe an infinite box. A finite one fluctuates, and
mostly yields less: its last few subunits cannot complete one more cluster.
"""

import numpy as np
from numba import njit

from distopt.arrays import Floats, Integers
from distopt.interpolation.box_steps import FlatFit, probabilities
from distopt.markov.kinetics import Reactions

_compiled = njit(cache=True, fastmath=True, error_model="numpy")
_ROUNDING = 1e-9


def replay(
    fit: FlatFit, reactions: Reactions, points: Floats, masses: Floats, rng: np.random.Generator
) -> Floats:
    """The boxes' mean populations at each time. `masses` (boxes, states) counts their subunits."""
    subunits, masses, sums = masses[0].sum(), masses.copy(), [masses.sum(axis=0)]
    mixture = rng.random(len(fit.pools)) @ fit.pools
    for point in points:
        # Boxes with the same free shares have the same probabilities, so they go in turn.
        keys = masses @ mixture
        _step(fit, reactions, point, masses, subunits, keys, np.argsort(keys, kind="stable"), rng)
        sums.append(masses.sum(axis=0))
    return np.array(sums) / (subunits * len(masses))


@_compiled
def _step(
    fit: FlatFit,
    reactions: Reactions,
    point: Floats,
    masses: Floats,
    subunits: float,
    keys: Floats,
    order: Integers,
    rng: np.random.Generator,
) -> None:
    events, entries, last = np.empty(int(4 * subunits) + 16, np.int32), np.empty(0), -np.inf
    for box in order:
        own = masses[box]
        if keys[box] != last:
            entries, _ = probabilities(fit, reactions, point, own, subunits, False)
            last = keys[box]
        count = _draw(reactions, entries, own, subunits, events, rng)
        for place in range(count):
            _apply(reactions, events[place], own, 1.0)
        _undo_overdrafts(reactions, events, count, own, rng)


@_compiled
def _draw(
    reactions: Reactions,
    entries: Floats,
    masses: Floats,
    subunits: float,
    events: Integers,
    rng: np.random.Generator,
) -> int:
    """Fills `events` with the entries that happen, and returns how many those are."""
    count = 0
    for row in range(len(reactions.chances)):
        a, b = reactions.reactants[row, 0], reactions.reactants[row, 1]
        chances = reactions.chances[row] * masses[a]
        if b >= 0:
            chances *= (masses[b] - (a == b) * reactions.sizes[a]) / subunits
        if chances <= _ROUNDING:
            continue
        span, total = range(reactions.indptr[row], reactions.indptr[row + 1]), 0.0
        for e in span:
            total += entries[e] * _does_something(reactions, e)
        left = np.floor(chances + rng.random())
        while total > 0:
            # The chances that come to nothing before each event are geometrically distributed.
            left -= 1 + np.floor(np.log1p(-rng.random()) / np.log1p(-min(total, 1 - 1e-15)))
            if left < 0:
                break
            rest = total * rng.random()
            for e in span:
                rest -= entries[e] * _does_something(reactions, e)
                if rest < 0 and count < len(events):
                    events[count], count = e, count + 1
                    break
    return count


@_compiled
def _undo_overdrafts(
    reactions: Reactions, events: Integers, count: int, masses: Floats, rng: np.random.Generator
) -> None:
    """Takes back events at random, among those that draw on a state which has run out."""
    while True:
        chosen, seen = -1, 0
        for place in range(count):
            for k in range(
                reactions.pointers[events[place]], reactions.pointers[events[place] + 1]
            ):
                if reactions.changes[k] < 0 and masses[reactions.places[k]] < -_ROUNDING:
                    seen += 1
                    if rng.random() * seen < 1:
                        chosen = place
        if chosen < 0:
            return
        _apply(reactions, events[chosen], masses, -1.0)
        count -= 1
        events[chosen] = events[count]


@_compiled
def _apply(reactions: Reactions, entry: int, masses: Floats, sign: float) -> None:
    for k in range(reactions.pointers[entry], reactions.pointers[entry + 1]):
        masses[reactions.places[k]] += sign * reactions.changes[k]


@njit(cache=True, inline="always")
def _does_something(reactions: Reactions, entry: int) -> bool:
    return bool(reactions.pointers[entry + 1] > reactions.pointers[entry])
