"""Plays a model's reactions out in boxes of finite size, event by event.

The equations follow mean populations, and so describe an infinite box. A finite one fluctuates, and
mostly yields less: its last few subunits cannot complete one more cluster.
"""

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.boxes.kinetics import Reactions, kernel
from distopt.boxes.steps import FlatFit, probabilities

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


@kernel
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
        _carry_out(reactions, events, count, own, rng)


@kernel
def _draw(
    reactions: Reactions,
    entries: Floats,
    masses: Floats,
    subunits: float,
    events: Integers,
    rng: np.random.Generator,
) -> int:
    """Fills `events` with the entries that happen, and returns how many those are."""
    indptr, reactants, per_subunit, pointers, _, _, _, sizes = reactions
    count = 0
    for row in range(len(per_subunit)):
        a, b = reactants[row, 0], reactants[row, 1]
        chances = per_subunit[row] * masses[a]
        if b >= 0:
            chances *= (masses[b] - (a == b) * sizes[a]) / subunits
        if chances <= _ROUNDING:
            continue
        span, total = range(indptr[row], indptr[row + 1]), 0.0
        for e in span:
            total += entries[e] * (pointers[e + 1] > pointers[e])  # unless it changes nothing
        left, idle = np.floor(chances + rng.random()), np.log1p(-min(total, 1 - 1e-15))
        while total > 0:
            # The chances that come to nothing before each event are geometrically distributed.
            left -= 1 + np.floor(np.log(1 - rng.random()) / idle)
            if left < 0:
                break
            rest = total * rng.random()
            for e in span:
                rest -= entries[e] * (pointers[e + 1] > pointers[e])
                if rest < 0 and count < len(events):
                    events[count], count = e, count + 1
                    break
    return count


@kernel
def _carry_out(
    reactions: Reactions, events: Integers, count: int, masses: Floats, rng: np.random.Generator
) -> None:
    """Where a state would run out, events that draw on it are taken back at random."""
    pointers, places, changes = reactions.pointers, reactions.places, reactions.changes
    for place in range(count):
        for k in range(pointers[events[place]], pointers[events[place] + 1]):
            masses[places[k]] += changes[k]
    while True:
        chosen, seen = -1, 0
        for place in range(count):
            for k in range(pointers[events[place]], pointers[events[place] + 1]):
                if masses[places[k]] < -_ROUNDING and changes[k] < 0:
                    seen += 1
                    if rng.random() * seen < 1:
                        chosen = place
        if chosen < 0:
            return
        for k in range(pointers[events[chosen]], pointers[events[chosen] + 1]):
            masses[places[k]] -= changes[k]
        count -= 1
        events[chosen] = events[count]
