"""Intervals for a yield that was measured.

The simulation box is the independent unit. A box of many clusters tells more than one structure
does, but far less than its subunits would if they were independent. Its effective sample size
follows from the scatter between the boxes (Korn and Graubard, Survey Methodology 24, 193 (1998)).
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from distopt.arrays import Floats
from distopt.data.yields import Yield
from distopt.markov.labels import Label
from distopt.markov.trajectories import Trajectories

_Z = special.ndtri(0.975)


class Product(NamedTuple):
    """The `labels` of a target or of one part of it, and their `weight` in the yield."""

    weight: float
    labels: Collection[Label]


def measured_yield(
    batches: Sequence[Trajectories],
    products: Mapping[str, Product],
    interval: float,
    planned: int,
    step: float,
) -> Yield:
    """The measured yield over time with its 95% interval, over all `planned` replicas.

    One more assembled product adds `step` to its share in a replica. A lost replica has made
    nothing, but the interval allows for any outcome of its. A weighted yield gets the interval of a
    proportion, on the range from its lowest to its highest conceivable value.
    """
    shares = {
        name: np.concatenate([batch.shares(labels.__contains__) for batch in batches])
        for name, (_, labels) in products.items()
    }
    yields = np.sum([products[name].weight * own for name, own in shares.items()], axis=0)
    weights = [0.0, *(product.weight for product in products.values())]
    worths = Counter[Label]()
    for weight, labels in products.values():
        worths.update(dict.fromkeys(labels, weight))
    lowest, highest = (end([*weights, *worths.values()]) for end in (min, max))
    scaled = (yields - lowest) / (highest - lowest)
    lost = planned - len(yields)
    count = planned * effective_size(scaled, step * max(-lowest, highest) / (highest - lowest))
    least = scaled.sum(axis=0) / planned
    ends = np.column_stack([wilson(least, count)[0], wilson(least + lost / planned, count)[1]])
    warning = (
        f"{lost:,} of {planned:,} verifying replicas were lost, and count as not having made the "
        "target. The interval allows for any outcome of theirs. The log gives the causes."
    )
    return Yield.of(
        times=interval * np.arange(len(ends)),
        curve=yields.sum(axis=0) / planned,
        band=lowest + (highest - lowest) * ends,
        warnings=[warning] if lost else [],
        replicas=planned,
        parts={name: float(own[:, -1].sum() / planned) for name, own in shares.items() if name}
        or None,
    )


def effective_size(shares: Floats, step: float) -> Floats:
    """How many independent outcomes one simulation box is worth, from the scatter between boxes.

    `shares` (boxes, ...) are their yields, which one cluster more or less changes by `step`. Since
    the boxes may have missed a rare outcome, one more is taken to differ by that.
    """
    count = len(shares)
    mean = shares.mean(axis=0)
    if step >= 1 or count < 2:
        return np.ones(shares.shape[1:])
    variance = shares.var(axis=0, ddof=1) + step**2 / count
    spread = np.maximum(mean * (1 - mean), step / count)
    return np.maximum(spread / variance * (_Z / special.stdtrit(count - 1, 0.975)) ** 2, 1)


def wilson(share: Floats, count: Floats) -> Floats:
    """The ends of Wilson's 95% interval for a `share` of `count` independent outcomes."""
    reach = _Z * np.sqrt(count * share * (1 - share) + _Z**2 / 4)
    ends = (count * share + _Z**2 / 2 + np.outer([-1, 1], reach)) / (count + _Z**2)
    return ends.round(15).clip(0, 1)
