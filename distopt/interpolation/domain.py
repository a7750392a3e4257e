"""The region of parameter space that a protocol may visit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distopt.arrays import Flags, Floats

# In scaled units. It keeps a point on the edge inside after a spreadsheet has rounded it.
_EDGE_TOLERANCE = 1e-6
_MOST_GRIDDED = 4  # parameters


@dataclass(frozen=True)
class Domain:
    """A box in parameter space. Its methods take and return points in physical units.

    Distances are measured between their `coordinates`, in units of `scale`. A parameter's
    coordinate is its value, or the natural logarithm of that where `log` is set.
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    scale: Floats
    log: Flags = field(default_factory=lambda: np.zeros(1, bool), kw_only=True)

    @property
    def origin(self) -> Floats:
        return self.lower

    @property
    def width(self) -> Floats:
        """The box's width along each parameter. It is 0 for a parameter that is held fixed."""
        return self.upper - self.lower

    @property
    def extent(self) -> Floats:
        """The box's width in coordinates, which are logarithms for `log` parameters."""
        return self.coordinates(self.upper) - self.coordinates(self.lower)

    @property
    def physical_scale(self) -> Floats:
        """A typical change of each parameter in its own unit: its scale, or `upper` if `log`."""
        return np.where(self.log, self.upper, self.scale)

    @property
    def centre(self) -> Floats:
        """The nearest point of the domain to the middle of its box."""
        middle = (self.coordinates(self.lower) + self.coordinates(self.upper)) / 2
        return self.project(self.values(middle)[None])[0]

    @cached_property
    def _is_linear(self) -> bool:
        return not self.log.any()

    def coordinates(self, points: Floats) -> Floats:
        if self._is_linear:
            return points
        return np.where(self.log, np.log(np.maximum(points, np.finfo(float).tiny)), points)

    def values(self, coordinates: Floats) -> Floats:
        """The parameter values at these coordinates, which are logarithms for `log` parameters."""
        if self._is_linear:
            return coordinates
        return np.where(self.log, self.snapped(np.exp(coordinates * self.log)), coordinates)

    def slopes(self, points: Floats) -> Floats:
        """The derivative of each parameter by its coordinate: its value if `log`, and else 1."""
        return np.where(self.log, points, 1.0)

    def offsets(self, points: Floats, others: Floats) -> Floats:
        """The displacements from `others` to `points`, in units of each parameter's `scale`."""
        return (self.coordinates(points) - self.coordinates(others)) / self.scale

    def moved(self, points: Floats, change: Floats) -> Floats:
        """The points after adding `change` to their values, or to their logarithms where `log`."""
        return self.values(self.coordinates(points) + change)

    def between(self, first: Floats, last: Floats, share: Floats) -> Floats:
        """The points that lie a `share` of the way from `first` to `last`."""
        return self.moved(first, share * (self.coordinates(last) - self.coordinates(first)))

    def snapped(self, points: Floats, reach: float = 2e-13) -> Floats:
        """Moves values within `reach` of a bound onto it, so that they print as that bound."""
        for side in (self.lower, self.upper):
            points = np.where(abs(self.offsets(points, side)) <= reach, side, points)
        return points

    def to_unit(self, points: Floats) -> Floats:
        """The points in scaled coordinates, rounded to be identical in any physical unit."""
        return unit_free(self.coordinates(points) - self.coordinates(self.origin), self.scale)

    def from_unit(self, points: Floats) -> Floats:
        return np.clip(self.moved(self.origin, points * self.scale), self.lower, self.upper)

    def unit(self) -> "Domain":
        """This domain with each parameter measured from the origin in units of its `scale`."""
        lower = self.to_unit(self.lower)
        upper = self.to_unit(self.upper)
        return Domain(self.names, lower, upper, np.ones(len(lower)))

    def project(self, points: Floats) -> Floats:
        """The nearest point of the domain to each of `points`, which has shape (count, d)."""
        return np.clip(points, self.lower, self.upper)

    def contains(self, points: Floats) -> Flags:
        gaps = self.offsets(points, self.project(points))
        return np.linalg.norm(gaps, axis=1) <= _EDGE_TOLERANCE

    def edge_distance(self, points: Floats) -> Floats:
        """Each point's scaled distance from the domain's edge, except where that is a user's bound.

        It is infinite for a plain box, which has no other edges.
        """
        return np.full(len(points), np.inf)

    def ticks(self, j: int, count: int) -> Floats:
        """`count` values of parameter j between its bounds, evenly spaced (in log if `log`)."""
        ends = self.coordinates(self.lower), self.coordinates(self.upper)
        return self.values(np.linspace(*ends, count))[:, j]

    def grid(self, most: int, move: bool = True) -> Floats:
        """A regular grid over the box, with at most `most` points but at least the corners.

        Points outside the domain are moved into it, or else left out.
        """
        varying = self.width > 0
        count = max(2, int(most ** (1 / max(1, int(varying.sum()))) + 1e-9))
        points = lattice([self.ticks(j, count if v else 1) for j, v in enumerate(varying)])
        if not move:
            return points[self.contains(points)]
        points = self.project(points)
        keys = self.to_unit(points).round(9)
        return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]

    def spread(self, most: int) -> Floats:
        """About `most` points that cover the domain: a grid, or random ones for many parameters."""
        if np.count_nonzero(self.width) <= _MOST_GRIDDED:
            return self.grid(most)
        count = max(most, 2**_MOST_GRIDDED)
        along = np.random.default_rng(0).uniform(-0.5, 1.5, (count, len(self.names))).clip(0, 1)
        return self.project(self.between(self.lower, self.upper, along))

    def holding(self, which: Flags, point: Floats) -> "Domain":
        """This box with the parameters marked in `which` fixed at their values in `point`."""
        lower, upper = (np.where(which, point, end) for end in (self.lower, self.upper))
        return Domain(self.names, lower, upper, self.scale, log=self.log)

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def describe(self, point: Floats) -> str:
        return point_text(self.named(point))


def point_text(parameters: Mapping[str, float], digits: int = 4) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in parameters.items())


def unit_free(lengths: Floats, scale: Floats) -> Floats:
    return (lengths / scale).round(13) + 0.0  # adding zero clears the sign of a zero


def lattice(axes: list[Floats]) -> Floats:
    """Every combination of one value from each axis, with shape (count, d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
