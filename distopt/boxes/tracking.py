"""Says what became of each cluster of a box within one lag.

A cluster's heir is the later cluster that holds most of its subunits, and at least two. Two
clusters with the same heir have merged. A later cluster that is nobody's heir has broken off an
earlier one, or else has nucleated from free subunits.
"""

import numpy as np

from distopt.arrays import Integers
from distopt.compiling import compiled

#: In the place of a reaction's second reactant: there is none, or the product is a fragment.
ALONE, FRAGMENT = -1, -2
#: In the place of a reaction's product: the cluster has no heir.
DISSOLVED = -1
_NONE = -1


@compiled()
def list_reactions(members: Integers, states: Integers, starts: Integers, lag: int) -> Integers:
    """All changes in the windows that begin at the frames `starts`.

    `members` and `states` have the shape (frames, subunits). They give the first subunit of each
    subunit's cluster, and that cluster's state. Each row of the result has the window's place in
    `starts`, the states of two reactants, and that of the product.
    """
    size = members.shape[1]
    found, filled = np.empty((len(starts) * size, 4), np.int32), 0
    shared = np.zeros(size, np.int32)
    for window, t in enumerate(starts):
        before, after, was, became = members[t], members[t + lag], states[t], states[t + lag]
        earlier, later = _chains(before), _chains(after)
        heirs, claims = np.full(size, _NONE, np.int32), np.zeros(size, np.int32)
        parents = np.full((size, 2), _NONE, np.int32)  # of each heir, the larger claim first
        for a in range(size):
            if before[a] == a and earlier[a] != _NONE:
                heir, claims[a] = _main_share(a, earlier, after, shared)
                if claims[a] >= 2:
                    heirs[a], (first, second) = heir, parents[heir]
                    if first == _NONE or claims[a] > claims[first]:
                        parents[heir, 0], parents[heir, 1] = a, first
                    elif second == _NONE or claims[a] > claims[second]:
                        parents[heir, 1] = a
        for s in range(size):
            leads_before, leads_after = before[s] == s, after[s] == s
            if leads_before and earlier[s] != _NONE:
                heir = heirs[s]
                if heir == _NONE or s not in (parents[heir, 0], parents[heir, 1]):
                    filled = _add(found, filled, window, was[s], ALONE, DISSOLVED)
                elif parents[heir, 1] == _NONE and was[s] != became[heir]:
                    filled = _add(found, filled, window, was[s], ALONE, became[heir])
                elif parents[heir, 1] == s:
                    pair = was[s], was[parents[heir, 0]]
                    filled = _add(found, filled, window, min(pair), max(pair), became[heir])
            elif leads_before and leads_after and later[s] == _NONE and was[s] != became[s]:
                filled = _add(found, filled, window, was[s], ALONE, became[s])
            if leads_after and later[s] != _NONE and parents[s, 0] == _NONE:
                parent, share = _main_share(s, later, before, shared)
                seed = s
                while seed != _NONE and (before[seed] != seed or earlier[seed] != _NONE):
                    seed = later[seed]
                if share >= 2 or seed == _NONE:
                    filled = _add(found, filled, window, was[parent], FRAGMENT, became[s])
                else:
                    filled = _add(found, filled, window, was[seed], ALONE, became[s])
    return found[:filled].copy()


@compiled()
def _chains(members: Integers) -> Integers:
    """Links each cluster's subunits, from its first one on. A free subunit has no next one."""
    following = np.full(len(members), _NONE, np.int32)
    for s in range(len(members) - 1, -1, -1):
        if members[s] != s:
            following[s], following[members[s]] = following[members[s]], s
    return following


@compiled()
def _main_share(
    first: int, following: Integers, others: Integers, shared: Integers
) -> tuple[int, int]:
    """The cluster of another frame with most of this one's subunits, and how many those are.

    `shared` is room to count in, and is all zeros before and after.
    """
    best, s = np.int64(others[first]), first
    while s != _NONE:
        shared[others[s]] += 1
        if shared[others[s]] > shared[best]:
            best = np.int64(others[s])
        s = following[s]
    most, s = shared[best], first
    while s != _NONE:
        shared[others[s]], s = 0, following[s]
    return int(best), most


@compiled()
def _add(found: Integers, filled: int, window: int, first: int, second: int, product: int) -> int:
    row = found[filled]
    row[0], row[1], row[2], row[3] = window, first, second, product
    return filled + 1
