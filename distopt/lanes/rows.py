"""Matrices whose rows are padded with zeros to whole blocks of lanes."""

from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.compiling import compiled
from distopt.lanes.memory import load_at
from distopt.lanes.values import WIDTH, inlined, total


@compiled()
def padded(rows: Floats) -> Floats:
    longer = np.zeros((len(rows), -(-rows.shape[1] // WIDTH) * WIDTH))
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            longer[i, k] = rows[i, k]
    return longer


@inlined
def combined(rows: Floats, weights: Floats, count: int, k: int) -> Any:
    """The weighted sum of the first `count` rows, at the block that begins at k."""
    sums = load_at(rows[0], k) * weights[0]
    for i in range(1, count):
        sums += load_at(rows[i], k) * weights[i]
    return sums


@inlined
def inner_product(first: Floats, second: Floats) -> Any:
    sums = load_at(first, 0) * load_at(second, 0)
    for k in range(WIDTH, len(first), WIDTH):
        sums += load_at(first, k) * load_at(second, k)
    return total(sums)
