"""Plays a model's reactions out in boxes of finite size, event by event.

The equations follow mean populations, and so describe an infinite box. A finite one fluctuates, and
mostly yields less: its last few subunits cannot complete one more cluster.
"""

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.boxes.cluster_tracking import FRAGMENT
from distopt.boxes.kinetics import Reactions, kernel
from distopt.boxes.steps import FlatFit, probabilities

_ROUNDING = 1e-9


def replay(
    fit: FlatFit, reactions: Reactions, points: Floats, masses: Floats, rng: np.random.Generator
) -> Floats:
    """Simulates the model in finite boxes, and returns their mean populations at each time.

    `masses` (boxes, states) counts the subunits at the start, and `points` has the scaled
    parameters of each lag.
    """
    subunits = masses[0].sum()
    masses = masses.copy()
    sums = [masses.sum(axis=0)]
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
    events = np.empty(int(4 * subunits) + 16, np.int32)
    entries = np.empty(0)
    last = -np.inf
    for box in order:
        box_masses = masses[box]
        if keys[box] != last:
            entries, _ = probabilities(fit, reactions, point, box_masses, subunits, False)
            last = keys[box]
        count = _draw(reactions, entries, box_masses, subunits, events, rng)
        _carry_out(reactions, events, count, box_masses, rng)


@kernel
def _draw(
    reactions: Reactions,
    entries: Floats,
    masses: Floats,
    subunits: float,
    events: Integers,
    rng: np.random.Generator,
) -> int:
    """Draws one lag's reactions in a box, writes their indices to `events`, and counts them.

    A cluster that merges takes part in no other event. So merges are drawn first, and the clusters
    that are left react so much more often that the mean numbers of all events stay as counted.
    """
    indptr, reactants, per_subunit, pointers, _, _, _, sizes = reactions
    count = 0
    unmerged = masses.copy()
    expected = masses.copy()  # the mean of that over all draws
    for row in range(len(per_subunit) - 1, -1, -1):  # the states' own rows come last
        a = reactants[row, 0]
        b = reactants[row, 1]
        at_first = _chances(reactions, row, masses, subunits)
        if at_first <= _ROUNDING:
            continue
        span = range(indptr[row], indptr[row + 1])
        total = 0.0
        for e in span:
            total += entries[e] * (pointers[e + 1] > pointers[e])  # unless it changes nothing
        chance = total
        chances = at_first
        if b != FRAGMENT:
            chances = _chances(reactions, row, unmerged, subunits)
            chance *= masses[a] / max(expected[a], _ROUNDING)
        if b >= 0:
            chance *= masses[b] / max(expected[b], _ROUNDING)
            expected[a] -= at_first * total * sizes[a]
            expected[b] -= at_first * total * sizes[b]
        left = np.floor(chances + rng.random())
        idle = np.log1p(-min(chance, 1 - 1e-15))
        while total > 0:
            # The chances that come to nothing before each event are geometrically distributed.
            left -= 1 + np.floor(np.log(1 - rng.random()) / idle)
            if left < 0:
                break
            if b >= 0:
                unmerged[a] -= sizes[a]
                unmerged[b] -= sizes[b]
            threshold = total * rng.random()
            for e in span:
                threshold -= entries[e] * (pointers[e + 1] > pointers[e])
                if threshold < 0 and count < len(events):
                    events[count] = e
                    count += 1
                    break
    return count


@kernel
def _chances(reactions: Reactions, row: int, masses: Floats, subunits: float) -> float:
    """The opportunities that one row's reactants have to react, in a box with these masses."""
    a = reactions.reactants[row, 0]
    b = reactions.reactants[row, 1]
    chances = reactions.chances[row] * max(masses[a], 0.0)
    if b >= 0:
        chances *= max(masses[b] - (a == b) * reactions.sizes[a], 0.0) / subunits
    return chances


@kernel
def _carry_out(
    reactions: Reactions, events: Integers, count: int, masses: Floats, rng: np.random.Generator
) -> None:
    """Applies the first `count` of the `events` to a box's `masses`, in place.

    Where a state would run out, events that draw on it are taken back at random.
    """
    pointers = reactions.pointers
    places = reactions.places
    changes = reactions.changes
    for place in range(count):
        for k in range(pointers[events[place]], pointers[events[place] + 1]):
            masses[places[k]] += changes[k]
    while True:
        chosen = -1
        seen = 0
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
