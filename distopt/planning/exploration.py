"""Plans runs in parts of parameter space that a campaign has not sampled yet."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from distopt.arrays import Flags, Floats
from distopt.control.limits import Limits, within_rates
from distopt.interpolation.domain import Domain
from distopt.markov.labels import Label
from distopt.planning.allocation import Allocation, Run
from distopt.study.lattice import Lattice
from distopt.study.study import Study

_STAGES = 4
_REPLICAS = 4  # under one random protocol
_MOST_PROTOCOLS = 64
_HOLES, _BEYOND = 4, 2  # the points that a round looks at, within the feasibility set and outside
_CANDIDATES = 2000
_LOOKED_AT = 0.3  # cells from a node with `_SOME_DATA`
_SOME_DATA = 20  # independent windows


def stages(holds: Floats, intervals: int, rng: np.random.Generator) -> Floats:
    """A protocol that keeps each of the `holds` in turn, for random times."""
    switches = np.sort(rng.random(len(holds) - 1)) * intervals
    return holds[np.searchsorted(switches, np.arange(intervals) + 0.5)]


def noise(spread: Floats, intervals: int, rng: np.random.Generator) -> Floats:
    """A random, piecewise constant perturbation of a protocol, of standard deviation `spread`."""
    return stages(rng.normal(size=(_STAGES, len(spread))) * spread, intervals, rng)


def shares(total: int, parts: int) -> list[int]:
    """Splits a total into at most so many nearly equal parts, none of which is 0."""
    return np.diff(np.linspace(0, total, min(total, parts) + 1).round()).astype(int).tolist()


def at_random(box: Domain, limits: Limits, replicas: int, rng: np.random.Generator) -> list[Run]:
    """Runs along random protocols of a few holds within a `box` of parameter space.

    Some holds lie on its sides, since optima often do. The protocols keep the fixed values, and
    change no faster than the `limits` allow.
    """
    runs = []
    pinned = limits.pinned
    counts = shares(replicas, min(max(replicas // _REPLICAS, 8), _MOST_PROTOCOLS))
    for number, count in enumerate(counts):
        stage_count = _STAGES if number % 4 else 1  # every fourth is constant
        along = rng.uniform(-0.1, 1.1, (stage_count, len(box.names))).clip(0, 1)
        along = np.where(limits.design, along[0], along)
        holds = box.project(box.between(box.lower, box.upper, along))
        values = np.where(np.isnan(pinned), stages(holds, len(pinned), rng), pinned)
        runs.append(Run(within_rates(values, ~np.isnan(pinned), limits, box), count))
    return runs


def onward_from(states: Sequence[Label], runs: Sequence[Run]) -> list[Run]:
    """The `runs`, with every second one changed to start from the next of the `states`, if any."""
    starts = itertools.cycle(states)
    return [
        replace(run, starts=[next(starts)] * run.replicas) if states and number % 2 else run
        for number, run in enumerate(runs)
    ]


def by_way_of(point: Floats, when: Flags, values: Floats, limits: Limits, bounds: Domain) -> Floats:
    """The protocol `values`, diverted to `point` in the intervals `when`, within rate limits."""
    return within_rates(np.where(when, point, values), when, limits, bounds)


def into_holes(
    study: Study,
    best: Floats,
    limits: Limits,
    replicas: int,
    outwards: bool,
    rng: np.random.Generator,
) -> Allocation:
    """Runs of the `best` protocol with its first or last part moved to a point far from all data.

    Those points lie within the feasibility set, and also beyond it if it may grow `outwards`.
    """
    inside, outside = _holes(study, rng)
    holes = np.vstack([inside, outside[: len(outside) * outwards]])[:replicas]
    runs = []
    for hole, count in zip(holes, shares(replicas, len(holes)), strict=True):
        early = np.arange(len(best))[:, None] < rng.uniform(0.3, 0.7) * len(best)
        bounds = study.lattice.bounds
        options = [by_way_of(hole, when, best, limits, bounds) for when in (early, ~early)]
        runs += [Run(values, n) for values, n in zip(options, shares(count, 2), strict=False)]
    return Allocation(runs=runs, visited=[("explored", holes[len(inside) :])])


def _holes(study: Study, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The points farthest from all data: first those within the feasibility set, then outside."""
    lattice = study.lattice
    domain = study.sampled_fit.domain
    local = study.sampled_fit.local
    known = local.nodes[local.visits.sum(axis=0) >= _SOME_DATA]
    found = []
    for most, inside in (_HOLES, True), (_BEYOND, False):
        axes = [lattice.between_ticks(j) if inside else t for j, t in enumerate(lattice.ticks)]
        points = np.column_stack([rng.choice(ticks, _CANDIDATES) for ticks in axes])
        points = np.where(domain.varying, points, domain.lower)
        points = points[domain.contains(points) == inside]
        found.append(_farthest(lattice, points, known if inside else domain.nodes, most))
    return found[0], found[1]


def _farthest(lattice: Lattice, points: Floats, known: Floats, most: int) -> Floats:
    cells = lattice.cells(points, lattice.bounds.lower)
    chosen = list[int]()
    gaps = KDTree(lattice.cells(known, lattice.bounds.lower)).query(cells)[0]
    while len(chosen) < most and gaps.max(initial=0) > _LOOKED_AT:
        chosen.append(int(gaps.round(9).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(cells - cells[chosen[-1]], axis=1))
    return points[chosen]
