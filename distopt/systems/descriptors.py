"""distopt's own features of a structure: how near each particle's neighbours are.

For each pair of types, they are the inverse distances from a particle to its first, second and
later neighbours, sorted over the particles. That does not depend on the structure's place or
orientation, nor on how identical particles are numbered. It holds the coordination numbers at every
cutoff, so no length needs to be chosen: learning finds those that matter.
"""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.systems.bonds import BondRule, cell_of

#: All pairs are compared, so a frame with more particles has no features without a bond rule.
MOST_PARTICLES = 500
_MOST_TYPES = 16
# By the number of pairs of types: the neighbours that count, and the particles shown for each.
_LAYOUTS = (
    (1, (1, 2, 3, 4, 5, 6, 8, 12), 8),
    (4, (1, 2, 3, 4, 6), 4),
    (9, (1, 2, 4), 3),
    (16, (1, 2, 4), 2),
)


def structure_features(frame: Any, rule: BondRule | None = None) -> Floats | None:
    """The features of a `gsd.hoomd.Frame`, or of its largest cluster under a bond `rule`."""
    particles = frame.particles
    cell = cell_of(frame.configuration)
    places = np.asarray(particles.position, float)[:, : len(cell)]
    kinds = (
        np.zeros(len(places), int)
        if particles.typeid is None
        else np.asarray(particles.typeid, int)
    )
    if rule:
        inside = rule.in_largest(frame)
        places, kinds = places[inside], kinds[inside]
    elif len(places) > MOST_PARTICLES:
        return None
    types = len(particles.types or "A")
    centres, others, ranks, shown = _layout(types)
    fractions = places @ np.linalg.inv(cell)
    return _closeness(
        fractions, cell, kinds % centres, kinds % others, centres, others, np.array(ranks), shown
    ).ravel()


def descriptions(types: list[str]) -> Iterator[str]:
    """A name for each feature of a frame with these particle types."""
    centres, others, ranks, shown = _layout(len(types))
    for a, b, rank, n in itertools.product(range(centres), range(others), ranks, range(shown)):
        own, other = ("/".join(types[k::count]) for k, count in ((a, centres), (b, others)))
        place = {0: "highest", shown - 1: "lowest"}.get(n, f"{1 - n / (shown - 1):.0%} quantile")
        yield f"closeness of {own} to neighbour {rank} among {other} ({place})"


@cache
def _layout(types: int) -> tuple[int, int, tuple[int, ...], int]:
    """How many types of particle and of neighbour are told apart, and the `_LAYOUTS` for that."""
    centres = min(types, _MOST_TYPES)
    others = types if types**2 <= _LAYOUTS[-1][0] else 1
    _, ranks, shown = next(layout for layout in _LAYOUTS if centres * others <= layout[0])
    return centres, others, ranks, shown


@compiled()
def _closeness(
    fractions: Floats,
    cell: Floats,
    own: Integers,
    other: Integers,
    centres: int,
    others: int,
    ranks: Integers,
    shown: int,
) -> Floats:
    """Inverse distances by type, neighbour's type, neighbour's rank and quantile; 0 for none."""
    count, dimension = fractions.shape
    nearest = np.zeros((count, others, ranks[-1]))
    for i in range(count):
        for j in range(count):
            square = 0.0
            for axis in range(dimension):
                gap = 0.0
                for edge in range(dimension):
                    part = fractions[i, edge] - fractions[j, edge]
                    gap += (part - np.rint(part)) * cell[edge, axis]
                square += gap * gap
            # A particle is no neighbour of itself, nor of one at the very same place.
            closeness = square**-0.5 if square > 0 else 0.0
            for k in range(ranks[-1]):
                if closeness > nearest[i, other[j], k]:
                    closeness, nearest[i, other[j], k] = nearest[i, other[j], k], closeness
    features = np.zeros((centres, others, len(ranks), shown))
    for a in range(centres):
        members = np.flatnonzero(own == a)
        for b in range(others if len(members) else 0):
            for r in range(len(ranks)):
                ordered = np.sort(nearest[members, b, ranks[r] - 1])
                for n in range(shown):
                    features[a, b, r, n] = ordered[
                        round((1 - n / (shown - 1)) * (len(members) - 1))
                    ]
    return features
