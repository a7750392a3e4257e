"""Cluster tracking: says what became of each cluster of a box within one lag.

A cluster's successor is the later cluster that holds most of its subunits, and at least two. Two
clusters with the same successor have merged. A later cluster that succeeds none has broken off an
earlier one, or else has nucleated from free subunits.
"""

import numpy as np

from distopt.arrays import Integers
from distopt.compiling import compiled

#: In the place of a reaction's second reactant: there is none, or the product is a fragment.
ALONE = -1
FRAGMENT = -2
#: In the place of a reaction's product: the cluster has no successor.
DISSOLVED = -1
_NONE = -1


@compiled()
def list_reactions(members: Integers, states: Integers, starts: Integers, lag: int) -> Integers:
    """Lists the reactions of a box's clusters in the windows that begin at the frames `starts`.

    `members` and `states` have the shape (frames, subunits). They give the first subunit of each
    subunit's cluster, and that cluster's state. Each row of the result has the window's place in
    `starts`, the states of two reactants, and that of the product.
    """
    size = members.shape[1]
    reactions = np.empty((len(starts) * size, 4), np.int32)
    filled = 0
    shared = np.zeros(size, np.int32)
    for window, t in enumerate(starts):
        before = members[t]
        after = members[t + lag]
        was = states[t]
        became = states[t + lag]
        earlier = _chains(before)
        later = _chains(after)
        successors = np.full(size, _NONE, np.int32)
        claims = np.zeros(size, np.int32)
        parents = np.full((size, 2), _NONE, np.int32)  # of a successor, the larger claim first
        for a in range(size):
            if before[a] == a and earlier[a] != _NONE:
                successor, claims[a] = _main_share(a, earlier, after, shared)
                if claims[a] >= 2:
                    successors[a] = successor
                    first, second = parents[successor]
                    if first == _NONE or claims[a] > claims[first]:
                        parents[successor, 0] = a
                        parents[successor, 1] = first
                    elif second == _NONE or claims[a] > claims[second]:
                        parents[successor, 1] = a
        for s in range(size):
            leads_before = before[s] == s
            leads_after = after[s] == s
            if leads_before and earlier[s] != _NONE:
                successor = successors[s]
                if successor == _NONE or s not in (parents[successor, 0], parents[successor, 1]):
                    filled = _add(reactions, filled, window, was[s], ALONE, DISSOLVED)
                elif parents[successor, 1] == _NONE and was[s] != became[successor]:
                    filled = _add(reactions, filled, window, was[s], ALONE, became[successor])
                elif parents[successor, 1] == s:
                    pair = was[s], was[parents[successor, 0]]
                    filled = _add(
                        reactions, filled, window, min(pair), max(pair), became[successor]
                    )
            elif leads_before and leads_after and later[s] == _NONE and was[s] != became[s]:
                filled = _add(reactions, filled, window, was[s], ALONE, became[s])
            if leads_after and later[s] != _NONE and parents[s, 0] == _NONE:
                parent, share = _main_share(s, later, before, shared)
                seed = s
                while seed != _NONE and (before[seed] != seed or earlier[seed] != _NONE):
                    seed = later[seed]
                if share >= 2 or seed == _NONE:
                    filled = _add(reactions, filled, window, was[parent], FRAGMENT, became[s])
                else:
                    filled = _add(reactions, filled, window, was[seed], ALONE, became[s])
    return reactions[:filled].copy()


@compiled()
def _chains(members: Integers) -> Integers:
    """Each cluster as a linked list: the next subunit in the same cluster, for every subunit.

    A list begins at its cluster's first subunit. Its last one, like a free subunit, has `_NONE`.
    """
    following = np.full(len(members), _NONE, np.int32)
    for s in range(len(members) - 1, -1, -1):
        if members[s] != s:
            following[s] = following[members[s]]
            following[members[s]] = s
    return following


@compiled()
def _main_share(
    first: int, following: Integers, others: Integers, shared: Integers
) -> tuple[int, int]:
    """The cluster of another frame that shares most subunits with this one, and their number.

    This cluster is the linked list `following` from `first` on, and `others` has each subunit's
    cluster in the other frame. `shared` is room to count in, and is all zeros before and after.
    """
    best = np.int64(others[first])
    s = first
    while s != _NONE:
        shared[others[s]] += 1
        if shared[others[s]] > shared[best]:
            best = np.int64(others[s])
        s = following[s]
    most = shared[best]
    s = first
    while s != _NONE:
        shared[others[s]] = 0
        s = following[s]
    return int(best), most


@compiled()
def _add(
    reactions: Integers, filled: int, window: int, first: int, second: int, product: int
) -> int:
    row = reactions[filled]
    row[0] = window
    row[1] = first
    row[2] = second
    row[3] = product
    return filled + 1
