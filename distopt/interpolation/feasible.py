"""The feasibility set: the part of parameter space, within the bounds, that the nodes cover."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError, MissingDataError
from distopt.interpolation.domain import Domain
from distopt.interpolation.simplices import Simplices, clip, longest_edges, outer_faces, triangulate

#: With more parameters, there would be too many simplices.
MOST_TRIANGULATED = 4
_SAME = 1e-9  # in scaled units


@dataclass(frozen=True)
class FeasibilitySet(Domain, ABC):
    """The region of parameter space that the nodes cover, in which protocols must stay.

    `lower` and `upper` enclose the set, which need not be convex. `bounds` are the user's. A
    parameter that is the same at all nodes is not `varying`: it is held there, and the geometry
    leaves it out. No point of the set is farther than `longest_edge` from a node.

    Nodes may lie outside the bounds, which then cut the set off. Their data still inform the model,
    which is fitted on the `whole` set.
    """

    bounds: Domain
    nodes: Floats
    varying: Flags
    longest_edge: float
    _whole: Self | None = field(default=None, kw_only=True)

    @property
    def whole(self) -> Self:
        """The whole region that the nodes cover, including any part outside the user's bounds."""
        return self._whole or self

    @property
    def origin(self) -> Floats:
        return self.bounds.lower

    def unit(self) -> Self:
        box = vars(super().unit())
        return replace(self, **box, bounds=self.bounds.unit(), nodes=self.to_unit(self.nodes))

    def scaled(self, points: Floats) -> Floats:
        """The points' scaled coordinates along the varying parameters, for measuring distances."""
        return _scaled(points, self.bounds, self.varying)

    def nearest(self, points: Floats) -> Integers:
        """The index of the node that is nearest to each point."""
        return cdist(self.scaled(points), self.scaled(self.nodes)).round(9).argmin(axis=1)

    @abstractmethod
    def weights(self, points: Floats) -> Floats:
        """The interpolation weight of each node at each point, with shape (points, nodes)."""


@dataclass(frozen=True)
class Neighbourhood(FeasibilitySet):
    """A feasibility set of all points within `longest_edge` of a node, inside the nodes' box.

    It serves where there are too many parameters to triangulate.
    """

    _centres: Floats

    def project(self, points: Floats) -> Floats:
        boxed = np.clip(points, self.lower, self.upper)
        nearest, distances = self._distances(scaled := self.scaled(boxed))
        if (far := distances > self.longest_edge).any():
            excess = 1 - self.longest_edge / distances[far, None]
            moves = np.zeros((far.sum(), len(self.scale)))
            moves[:, self.varying] = excess * (self._centres[nearest[far]] - scaled[far])
            boxed[far] = self.moved(boxed[far], moves * self.scale)
        return boxed

    def edge_distance(self, points: Floats) -> Floats:
        sides = [self.longest_edge - self._distances(self.scaled(points))[1][:, None]]
        for side, limit in (self.lower, self.bounds.lower), (self.upper, self.bounds.upper):
            room = self.varying & (abs(self.offsets(side, limit)) > _SAME)
            sides.append(abs(self.offsets(points, side))[:, room])
        return np.hstack(sides).min(axis=1)

    def weights(self, points: Floats) -> Floats:
        return (self.nearest(points)[:, None] == np.arange(len(self.nodes))).astype(float)

    def _distances(self, scaled: Floats) -> tuple[Integers, Floats]:
        """The index of the nearest node to each scaled point, and the distance to it.

        The nodes are taken from `_centres`, where those just outside the bounds are moved onto
        them.
        """
        squares = cdist(scaled, self._centres, "sqeuclidean")
        return squares.argmin(axis=1), np.sqrt(squares.min(axis=1))


@dataclass(frozen=True)
class Triangulation(FeasibilitySet):
    """A feasibility set that is the union of the nodes' Delaunay simplices without a long edge.

    `simplices` are those of the whole set.
    """

    simplices: Integers
    _solid: Simplices
    _surface: Simplices
    _open_surface: Simplices
    _fills_its_box: bool

    def project(self, points: Floats) -> Floats:
        projected = np.where(self.varying, points, self.lower)
        if self._fills_its_box:
            return np.clip(projected, self.lower, self.upper)
        scaled = self.scaled(points)
        outside = np.flatnonzero(self._solid.closest(scaled)[0] < 0)
        if len(outside):
            feet = self._surface.closest(scaled[outside])[1]
            moves = np.zeros((len(outside), len(self.scale)))
            moves[:, self.varying] = (feet - scaled[outside]) * self.scale[self.varying]
            projected[outside] = self.moved(projected[outside], moves)
            projected = self.snapped(projected)
        return np.clip(projected, self.lower, self.upper)

    def edge_distance(self, points: Floats) -> Floats:
        if not len(self._open_surface.origins):
            return super().edge_distance(points)
        scaled = self.scaled(points)
        return np.linalg.norm(self._open_surface.closest(scaled)[1] - scaled, axis=1)

    def weights(self, points: Floats) -> Floats:
        """The barycentric weight of each node at each point, with shape (points, nodes)."""
        scaled = self.whole.scaled(self.project(points))
        index, _, along = self.whole._solid.closest(scaled, slack=1e-7)
        shares = np.column_stack([1 - along.sum(axis=1), along]).clip(0, 1)
        weights = np.zeros((len(points), len(self.nodes)))
        np.put_along_axis(weights, self.simplices[index], shares, axis=1)
        return weights


def feasibility_set(nodes: Floats, bounds: Domain, max_edge: float) -> FeasibilitySet:
    """The region that distinct `nodes` cover, across gaps of up to `max_edge` scaled units."""
    if not bounds.contains(nodes).all():
        lower = np.minimum(bounds.lower, nodes.min(axis=0))
        upper = np.maximum(bounds.upper, nodes.max(axis=0))
        wider = replace(bounds, lower=lower, upper=upper)
        whole = feasibility_set(nodes, wider, max_edge)
        if isinstance(whole, Neighbourhood):
            return _neighbourhood_within(whole, bounds)
        assert isinstance(whole, Triangulation)
        return _triangulation_within(whole, bounds)
    varying = np.ptp(bounds.coordinates(nodes), axis=0) > _SAME * bounds.scale
    scaled = _scaled(nodes, bounds, varying)
    dimension = scaled.shape[1]
    if dimension > MOST_TRIANGULATED:
        box = bounds.names, nodes.min(axis=0), nodes.max(axis=0), bounds.scale
        return Neighbourhood(*box, bounds, nodes, varying, max_edge, scaled, log=bounds.log)
    if dimension and np.linalg.matrix_rank(scaled - scaled[0], tol=_SAME) < dimension:
        names = ", ".join(np.array(bounds.names)[varying])
        raise InputError(
            f"The nodes lie on one line or plane in ({names}), so they cover no region. "
            "Add a node off it, or use fewer parameters."
        )
    simplices = triangulate(scaled)
    lengths = longest_edges(scaled, simplices)
    short = lengths <= max_edge + _SAME
    if not short.any():
        raise InputError(
            f"The nodes are too far apart to cover any region: sampling.max_edge is {max_edge:.3g},"
            f" and the smallest simplex needs {lengths.min():.3g}. Add nodes, or raise it."
        )
    simplices = simplices[short]
    covered = nodes[np.unique(simplices)]
    return Triangulation(
        names=bounds.names,
        lower=covered.min(axis=0),
        upper=covered.max(axis=0),
        scale=bounds.scale,
        log=bounds.log,
        bounds=bounds,
        nodes=nodes,
        varying=varying,
        simplices=simplices,
        longest_edge=float(lengths[short].max()),
        **_geometry(scaled, simplices, _limits(bounds, varying)),
    )


def _neighbourhood_within(whole: Neighbourhood, bounds: Domain) -> Neighbourhood:
    """Cuts a feasibility set of balls around the nodes down to the user's `bounds`.

    Nodes just outside the bounds are moved onto them.
    """
    lower = np.maximum(whole.lower, bounds.lower)
    upper = np.minimum(whole.upper, bounds.upper)
    moved = bounds.project(whole.nodes)
    near = np.linalg.norm(bounds.offsets(moved, whole.nodes), axis=1) <= whole.longest_edge
    if (lower > upper).any() or not near.any():
        raise _outside(whole)
    centres = _scaled(moved[near], bounds, whole.varying)
    # What is near a moved node need not be near the node itself.
    whole = replace(whole, longest_edge=2 * whole.longest_edge)
    around_centres: dict[str, Any] = {"longest_edge": whole.longest_edge / 2, "_centres": centres}
    return replace(whole, lower=lower, upper=upper, bounds=bounds, _whole=whole, **around_centres)


def _outside(whole: FeasibilitySet) -> MissingDataError:
    return MissingDataError(
        f"The data reach from {whole.describe(whole.lower)} to {whole.describe(whole.upper)}, "
        "and cover no region within the bounds. Widen the bounds, or sample within them."
    )


def _triangulation_within(whole: Triangulation, bounds: Domain) -> Triangulation:
    varying = whole.varying
    limits = _limits(bounds, varying)
    vertices, simplices = clip(_scaled(whole.nodes, bounds, varying), whole.simplices, *limits)
    held = np.where(varying, bounds.lower, whole.lower)
    if not len(simplices) or not bounds.contains(held[None])[0]:
        raise _outside(whole)
    covered = np.zeros((2, len(held)))
    covered[:, varying] = np.percentile(vertices[np.unique(simplices)], [0, 100], axis=0)
    corners = bounds.snapped(bounds.moved(held, covered * bounds.scale), _SAME)
    geometry = _geometry(vertices, simplices, limits)
    return replace(
        whole, lower=corners[0], upper=corners[1], bounds=bounds, _whole=whole, **geometry
    )


def _geometry(vertices: Floats, simplices: Integers, limits: Floats) -> dict[str, Any]:
    """The geometric fields of a `Triangulation` with these simplices, by name.

    They are the solid simplices, their outer surface, the part of that surface which does not lie
    on the user's bounds (`limits`, scaled), and whether the solid fills its bounding box.
    """
    surface = outer_faces(simplices) if vertices.shape[1] else np.zeros((0, 1), int)

    def lie_on(sides: Floats) -> Flags:
        return (abs(vertices[surface] - sides[:, None, None]) <= _SAME).all(axis=2).any(axis=(0, 2))

    bounding_box = np.percentile(vertices[np.unique(simplices)], [0, 100], axis=0)
    return {
        "_solid": Simplices.of(vertices, simplices),
        "_surface": Simplices.of(vertices, surface, with_faces=True),
        "_open_surface": Simplices.of(vertices, surface[~lie_on(limits)], with_faces=True),
        "_fills_its_box": bool(lie_on(bounding_box).all()),
    }


def _limits(bounds: Domain, varying: Flags) -> Floats:
    return _scaled(np.array([bounds.lower, bounds.upper]), bounds, varying)


def _scaled(points: Floats, bounds: Domain, varying: Flags) -> Floats:
    return bounds.to_unit(points)[:, varying]
