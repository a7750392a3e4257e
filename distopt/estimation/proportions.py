"""Intervals for a yield that was measured.

The simulation box is the independent unit. A box of many clusters tells more than one structure
does, but far less than its subunits would if they were independent. Its effective sample size
follows from the scatter between the boxes (Korn and Graubard, Survey Methodology 24, 193 (1998)).
"""

import numpy as np
from scipy import special

from distopt.arrays import Floats

_Z = special.ndtri(0.975)


def effective_size(shares: Floats, step: float) -> Floats:
    """How many independent outcomes one simulation box is worth, from the scatter between boxes.

    `shares` (boxes, ...) are their yields, which one cluster more or less changes by `step`. Boxes
    that happen to agree are taken to scatter as if one of them differed by that.
    """
    count = len(shares)
    mean = shares.mean(axis=0)
    if step >= 1 or count < 2:
        return np.ones(shares.shape[1:])
    variance = np.maximum(shares.var(axis=0, ddof=1), step**2 / count)
    spread = np.maximum(mean * (1 - mean), step / count)
    return np.maximum(spread / variance * (_Z / special.stdtrit(count - 1, 0.975)) ** 2, 1)


def wilson(share: Floats, count: Floats) -> Floats:
    """The ends of Wilson's 95% interval for a `share` of `count` independent outcomes."""
    reach = _Z * np.sqrt(count * share * (1 - share) + _Z**2 / 4)
    ends = (count * share + _Z**2 / 2 + np.outer([-1, 1], reach)) / (count + _Z**2)
    return ends.round(15).clip(0, 1)
