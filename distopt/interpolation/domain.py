"""The region of parameter space that a protocol may visit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distopt.arrays import Flags, Floats

# In scaled units. It keeps a point on the edge inside after a spreadsheet has rounded it.
_EDGE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Domain:
    """A box. Points go in and out in physical units; distances are in units of `scale`."""

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    scale: Floats

    @property
    def origin(self) -> Floats:
        return self.lower

    @property
    def width(self) -> Floats:
        """Along each parameter. It is 0 for one that is held."""
        return self.upper - self.lower

    @property
    def centre(self) -> Floats:
        """The nearest point of the domain to the middle of its box."""
        return self.project((self.lower + self.upper)[None] / 2)[0]

    def to_unit(self, points: Floats) -> Floats:
        """Scaled coordinates. They are rounded, to come out the same to the bit in any unit."""
        return unit_free(points - self.origin, self.scale)

    def from_unit(self, points: Floats) -> Floats:
        return np.clip(self.origin + points * self.scale, self.lower, self.upper)

    def unit(self) -> "Domain":
        """The same domain in the coordinates of `to_unit`."""
        lower, upper = self.to_unit(self.lower), self.to_unit(self.upper)
        return Domain(self.names, lower, upper, np.ones(len(lower)))

    def project(self, points: Floats) -> Floats:
        """The nearest point of the domain to each of `points`, which has shape (count, d)."""
        return np.clip(points, self.lower, self.upper)

    def contains(self, points: Floats) -> Flags:
        gaps = (points - self.project(points)) / self.scale
        return np.linalg.norm(gaps, axis=1) <= _EDGE_TOLERANCE

    def edge_distance(self, points: Floats) -> Floats:
        """How far each point is from an edge beyond which the user's bounds leave room."""
        return np.full(len(points), np.inf)

    def grid(self, most: int, move: bool = True) -> Floats:
        """A regular grid over the box, with at most `most` points but at least the corners.

        Points outside the domain are moved into it, or else left out.
        """
        varying = self.width > 0
        count = max(2, int(most ** (1 / max(1, int(varying.sum()))) + 1e-9))
        axes = [
            np.linspace(low, high, count if varies else 1)
            for low, high, varies in zip(self.lower, self.upper, varying, strict=True)
        ]
        points = lattice(axes)
        if not move:
            return points[self.contains(points)]
        points = self.project(points)
        keys = self.to_unit(points).round(9)
        return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def describe(self, point: Floats) -> str:
        return point_text(self.named(point))


def point_text(parameters: Mapping[str, float], digits: int = 4) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in parameters.items())


def unit_free(lengths: Floats, scale: Floats) -> Floats:
    return np.round(lengths / scale, 13) + 0.0  # adding zero clears the sign of a zero


def lattice(axes: list[Floats]) -> Floats:
    """Every combination of one value from each axis, with shape (count, d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
