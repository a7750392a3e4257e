"""Random protocols for a search to start from."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from distopt.arrays import Floats
from distopt.control.problem import Problem

Family = Literal["constant", "step", "ramp", "oscillating"]
FAMILIES: tuple[Family, ...] = ("constant", "step", "ramp", "oscillating")

_POINTS = 5  # that a start moves between
_MOST_PERIODS = 6


def random_starts(
    problem: Problem,
    constant: Floats,
    families: Sequence[Family],
    count: int,
    rng: np.random.Generator,
) -> list[Floats]:
    """`count` random protocols, from each of the `families` in turn. They may break the limits.

    Each moves between random points. Optima often lie on the sides of the domain, or begin or end
    at the best `constant`, so many of those points do.
    """
    domain = problem.domain
    starts = []
    phase = (np.arange(problem.intervals) + 0.5) / problem.intervals
    for number in range(count):
        along = rng.uniform(-0.3, 1.3, (_POINTS, len(constant))).clip(0, 1)
        points = domain.between(domain.lower, domain.upper, along)
        points[rng.integers(_POINTS - 1)] = constant
        switches = np.sort(rng.random(rng.integers(1, _POINTS)))
        wave = (1 + np.cos(2 * np.pi * rng.uniform(1, _MOST_PERIODS) * phase)) / 2
        shapes = {
            "constant": points[0] + 0 * phase[:, None],
            "step": points[np.searchsorted(switches, phase)],
            "ramp": domain.between(points[0], points[1], phase[:, None]),
            "oscillating": domain.between(points[0], points[1], wave[:, None]),
        }
        starts.append(shapes[families[number % len(families)]])
    return starts
