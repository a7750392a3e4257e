"""The chain's labels and its named structures.

A label lists the contacts, as in `13L.15L.35L`, or is `open`. The letter tells which way the
backbone turns around the loop that a contact closes. Mirror images share a label: the first
loop always turns left.
"""

import re
from collections import Counter
from functools import cache, partial

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.markov.labels import Label, Predicate
from distopt.systems.chain.physics import Physics

#: The labels of a chain without contacts, from the most coiled on.
OPEN = ("open", "bent", "stretched", "straight")
_EXTENDED_FROM = (0.7, 0.85, 0.95)  # of the backbone's length


def label_chains(positions: Floats, physics: Physics) -> list[str]:
    """The label of each chain's contacts, from `positions` with shape (chains, beads, 2)."""
    codes = _codes(np.ascontiguousarray(positions, float), physics.pairs, physics.contact)
    return [_name(code, physics.beads) for code in codes.tolist()]


def with_extensions(labels: list[str], positions: Floats) -> list[str]:
    """Splits the label `open` into four, by the distance between the chain's ends.

    A chain starts straight and takes a while to bend, so `open` alone has memory.
    """
    lengths = np.linalg.norm(positions[:, -1] - positions[:, 0], axis=1) / (positions.shape[1] - 1)
    kinds = np.digitize(lengths, _EXTENDED_FROM).tolist()
    return [OPEN[k] if label == "open" else label for label, k in zip(labels, kinds, strict=True)]


@compiled()
def _codes(positions: Floats, pairs: Integers, contact: float) -> Integers:
    """Encodes each chain's contacts as an integer, with a ternary digit for each pair of beads.

    The digit is 0 without a contact, 1 if its loop turns left, and 2 if it turns right.
    """
    codes = np.zeros(len(positions), np.int64)
    for chain, beads in enumerate(positions):
        x = beads[:, 0]
        y = beads[:, 1]
        digit = 1
        mirror = 0
        for first, last in pairs:
            if (x[first] - x[last]) ** 2 + (y[first] - y[last]) ** 2 < contact**2:
                # A loop's signed area sums its turns, and does not flicker where it is straight.
                area = x[last] * y[first] - x[first] * y[last]
                for i in range(first, last):
                    area += x[i] * y[i + 1] - x[i + 1] * y[i]
                turn = 1 if area > 0 else -1
                mirror = mirror or turn
                codes[chain] += turn * mirror % 3 * digit
            digit *= 3
    return codes


@cache
def _name(code: int, beads: int) -> str:
    loops = []
    for first, last in zip(*np.triu_indices(beads, 2), strict=True):
        code, turn = divmod(code, 3)
        if turn:
            loops.append(f"{first}{last}{'LR'[turn - 1]}")
    return ".".join(loops) or "open"


def contacts(label: Label) -> dict[tuple[int, int], str]:
    """Parses a label into its contacts: each pair of beads, with its loop's turn, L or R."""
    return {(int(i), int(j)): turn for i, j, turn in re.findall(r"(\d)(\d)([LR])", str(label))}


def _has_neighbours(counts: list[int], label: Label) -> bool:
    bonds = [*contacts(label), *((i, i + 1) for i in range(5))]
    return sorted(Counter(bead for bond in bonds for bead in bond).values()) == counts


def _floppy_closed(label: Label) -> bool:
    return {(1, 3), (3, 5), (1, 5)} <= contacts(label).keys()


def _floppy_open(label: Label) -> bool:
    turns = contacts(label)
    return {turns.get((1, 3)), turns.get((3, 5))} == {"L", "R"}


#: The paper's structures 1 to 5, for six beads.
STRUCTURES: dict[str, Predicate] = {
    "parallelogram": partial(_has_neighbours, [2, 2, 3, 3, 4, 4]),
    "chevron": partial(_has_neighbours, [2, 2, 3, 3, 3, 5]),
    "triangle": partial(_has_neighbours, [2, 2, 2, 4, 4, 4]),
    "floppy-closed": _floppy_closed,
    "floppy-open": _floppy_open,
}
