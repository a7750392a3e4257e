"""Where nodes go: the first ones, and those that extend the feasibility set."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.config.schema import Config, NodeGroup, Parameter
from distopt.errors import InputError
from distopt.interpolation.domain import Domain, lattice
from distopt.interpolation.feasible import FeasibilitySet, feasibility_set

_TOO_CLOSE = 0.05  # of the spacing; nearer nodes would only make the kernel matrix singular
_INNER_GAP = 0.2  # of the spacing, between a node inside the set and any other


@dataclass(frozen=True)
class Lattice:
    """A grid over the bounds. `first` pairs each node of the config with how to sample it.

    A parameter's `ticks` pass through its bounds and the ends of its initial range, and are at
    most its `spacing` apart. `max_edge` and `margin` are in scaled units.
    """

    bounds: Domain
    ticks: list[Floats]
    spacing: Floats
    max_edge: float
    margin: float
    first: list[tuple[Floats, NodeGroup]]

    @classmethod
    def of(cls, config: Config) -> "Lattice":
        bounds, sampling = build.bounds(config), config.sampling
        first = [
            (point, group)
            for group in sampling.nodes
            for point in lattice([np.array(group.at[name]) for name in bounds.names])
        ]
        listed = np.array([point for point, _ in first]).reshape(-1, len(bounds.names))
        axes = [
            _axis(p, values) for p, values in zip(config.controls.values(), listed.T, strict=True)
        ]
        ticks, initial, spacings = zip(*axes, strict=True)
        gridded = not first or any(parameter.initial for parameter in config.controls.values())
        if gridded and not config.imported:
            if (count := math.prod(map(len, initial))) > config.budget.nodes:
                raise InputError(
                    f"The first grid has {count} nodes, but budget.nodes is {config.budget.nodes}. "
                    "Raise that or `spacing`, or narrow `initial`."
                )
            first += [(point, NodeGroup(at={})) for point in lattice(list(initial))]
        scaled = np.array(spacings) / bounds.scale
        return cls(
            bounds=bounds,
            ticks=list(ticks),
            spacing=np.array(spacings),
            max_edge=sampling.max_edge or 1.25 * float(np.linalg.norm(scaled)),
            margin=sampling.margin or 0.2 * float(scaled.min()),
            first=first,
        )

    def cover(self, nodes: Floats) -> FeasibilitySet:
        return feasibility_set(nodes, self.bounds, self.max_edge)

    def near_edge(self, domain: Domain, points: Floats) -> Floats:
        return points[domain.edge_distance(points) < self.margin]

    def beyond(
        self, domain: FeasibilitySet, points: Floats, slopes: Floats | None = None, least: float = 0
    ) -> list[Floats]:
        """The missing corners of the uncovered cells next to those `points` that near the edge.

        Each array completes one cell. With the yield's `slopes` at the points, a cell's worth is
        the gain to first order from moving them across it. The cells come best first, and those
        worth under `least` are left out.
        """
        directions = lattice([np.array([-1.0, 0, 1]) * varies for varies in domain.varying])
        reach = 1.001 * self.margin * self.bounds.scale
        votes: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for n in np.flatnonzero(domain.edge_distance(points) < self.margin):
            probes = self.bounds.project(points[n] + reach * directions)
            for cell in {self._cell(probe) for probe in probes[~domain.contains(probes)]}:
                spans = np.array(
                    [ticks[i : i + 2] for ticks, i in zip(self.ticks, cell, strict=True)]
                )
                moves = (spans - points[n][:, None]) * domain.varying[:, None]
                votes[cell] += (
                    1 if slopes is None else (moves * slopes[n][:, None]).max(axis=1).sum()
                )
        worthy = [cell for cell, gain in votes.items() if gain >= least or not least]
        nodes, cells = domain.nodes, []
        for cell in sorted(worthy, key=lambda cell: (-round(votes[cell], 9), cell)):
            sides = [
                ticks[i : i + 2] if varies else np.array([held])
                for ticks, i, varies, held in zip(
                    self.ticks, cell, domain.varying, domain.lower, strict=True
                )
            ]
            corners = lattice(sides)
            gaps = abs((corners[:, None] - nodes) / self.spacing).max(axis=2).min(axis=1)
            if (gaps > _TOO_CLOSE).any():
                cells.append(corners[gaps > _TOO_CLOSE])
                nodes = np.concatenate([nodes, cells[-1]])
        return cells

    def apart(self, nodes: Floats, points: Floats, errors: Floats, most: int) -> list[Floats]:
        """Up to `most` of the points, around which `errors` add up most, and no node is close."""
        close = abs((points[:, None] - points) / self.spacing).max(axis=2) < _INNER_GAP
        totals = abs(close @ errors)
        chosen: list[np.integer] = []
        for n in np.argsort(-totals.round(9), kind="stable"):
            gaps = abs((np.concatenate([nodes, points[chosen]]) - points[n]) / self.spacing)
            if gaps.max(axis=1).min() >= _INNER_GAP and totals[n] >= totals.max() / 3:
                chosen.append(n)
        return list(points[chosen[:most]])

    def _cell(self, point: Floats) -> tuple[int, ...]:
        nudged = point + 1e-9 * self.spacing  # a point on a tick goes the same way in any unit
        return tuple(
            int(np.searchsorted(ticks[1:-1], value))
            for ticks, value in zip(self.ticks, nudged, strict=True)
        )


def _axis(parameter: Parameter, listed: Floats) -> tuple[Floats, Floats, float]:
    """All ticks of a parameter, those of the first grid, and the spacing."""
    assert parameter.bounds
    lower, upper = parameter.bounds
    if parameter.initial or not len(listed):
        low, high = parameter.initial or parameter.bounds
        default = (high - low) / (2 if parameter.initial else 4)
    else:
        low, high = float(listed.min()), float(listed.max())
        default = float(np.diff(np.unique(listed)).max(initial=0))
    spacing = float(parameter.spacing or default or (upper - lower) / 4 or 1)
    # Every protocol must pass through the fixed values, so the first grid reaches them.
    fixed = [parameter.start, parameter.end, *(hold.value for hold in parameter.hold)]
    needed = [low, high, *(value for value in fixed if value is not None)]
    anchors = sorted({lower, min(needed), low, high, max(needed), upper})
    pieces = [
        np.linspace(a, b, math.ceil((b - a) / spacing - 1e-9) + 1)[:-1]
        for a, b in itertools.pairwise(anchors)
    ]
    ticks = np.concatenate([*pieces, [upper]])
    return ticks, ticks[(ticks >= min(needed)) & (ticks <= max(needed))], spacing
