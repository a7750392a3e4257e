"""Triangulation, and the closest point on a collection of simplices."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled

_TOUCHING = 1e-9


def triangulate(points: Floats) -> Integers:
    """The Delaunay simplices of points that span their space, as sorted rows of vertex indices."""
    count, dimension = points.shape
    if dimension == 0:
        return np.zeros((1, 1), int)
    if dimension == 1:
        order = np.argsort(points[:, 0])
        return np.sort(np.stack([order[:-1], order[1:]], axis=1), axis=1)
    if count == dimension + 1:
        return np.arange(count)[None]
    # A grid has many Delaunay triangulations, and Qhull's pick can have flat simplices and
    # faces that do not match. A slight fixed shear breaks the ties the same way in every cell.
    generic = np.sin(np.arange(1, dimension**2 + 1) ** 2).reshape(dimension, dimension)
    shear = np.eye(dimension) + 1e-4 * generic
    simplices = np.sort(Delaunay(points @ shear).simplices, axis=1)
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    solid = abs(np.linalg.det(edges)) > 1e-9 * np.linalg.norm(edges, axis=2).prod(axis=1)
    return np.unique(simplices[solid], axis=0)


def longest_edges(points: Floats, simplices: Integers) -> Floats:
    corners = points[simplices]
    return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))


def outer_faces(simplices: Integers) -> Integers:
    """The faces that belong to one simplex only."""
    faces = np.concatenate([np.delete(simplices, k, axis=1) for k in range(simplices.shape[1])])
    distinct, uses = np.unique(faces, axis=0, return_counts=True)
    return distinct[uses == 1]


def clip(
    points: Floats, simplices: Integers, lower: Floats, upper: Floats
) -> tuple[Floats, Integers]:
    """The part of some simplices that lies within a box, as simplices over the points and new ones.

    Every edge that crosses a side of the box is split there, in all simplices that share it. So
    neighbours still meet face to face.
    """
    for axis, sign in itertools.product(range(points.shape[1]), (-1, 1)):
        side = (lower if sign < 0 else upper)[axis]
        beyond = sign * (points[:, axis] - side)
        outside = beyond > _TOUCHING
        inside = beyond < -_TOUCHING
        edges = {
            (out, within)
            for row in simplices.tolist()
            for out, within in itertools.permutations(row, 2)
            if outside[out] and inside[within]
        }
        for out, within in sorted(edges):
            share = beyond[out] / (beyond[out] - beyond[within])
            crossing = points[out] + share * (points[within] - points[out])
            crossing[axis] = side
            split = (simplices == out).any(axis=1) & (simplices == within).any(axis=1)
            halves = [
                np.where(simplices[split] == end, len(points), simplices[split])
                for end in (out, within)
            ]
            simplices = np.concatenate([simplices[~split], *halves])
            points = np.vstack([points, crossing])
        simplices = simplices[~np.isin(simplices, np.flatnonzero(outside)).any(axis=1)]
    return points, np.sort(simplices, axis=1)


@dataclass(frozen=True)
class Simplices:
    """Simplices of any dimension. Each is an origin and its edges from there, padded with zeros."""

    origins: Floats
    edges: Floats
    duals: Floats

    @classmethod
    def of(cls, points: Floats, simplices: Integers, with_faces: bool = False) -> "Simplices":
        """Builds simplices from rows of vertex indices into `points`.

        `with_faces` adds all their faces, down to the vertices.
        """
        members = {tuple(row) for row in simplices.tolist()} if with_faces else set()
        for row in list(members):
            for size in range(1, len(row)):
                members.update(itertools.combinations(row, size))
        rows = sorted(members) if with_faces else simplices.tolist()
        dimension = points.shape[1]
        # Repeating the first vertex pads a face with edges of length zero.
        padded = [[*row, *[row[0]] * (dimension + 1 - len(row))] for row in rows]
        corners = points[np.array(padded, int).reshape(len(rows), dimension + 1)]
        edges = corners[:, 1:] - corners[:, :1]
        duals = np.linalg.pinv(edges, rcond=1e-12).transpose(0, 2, 1)
        return cls(*map(np.ascontiguousarray, (corners[:, 0], edges, duals)))

    def closest(self, points: Floats, slack: float = 1e-13) -> tuple[Integers, Floats, Floats]:
        """Finds each point's nearest perpendicular projection onto any of the simplices.

        A projection counts only where it falls within its simplex, give or take `slack`. Returns
        the simplex's index (-1 if there is none), the projected point, and its coordinates along
        the simplex's edges.
        """
        points = np.ascontiguousarray(points)
        return _closest(points, self.origins, self.edges, self.duals, slack)


@compiled()
def _closest(
    points: Floats, origins: Floats, edges: Floats, duals: Floats, slack: float
) -> tuple[Integers, Floats, Floats]:
    count, dimension = points.shape
    index = np.full(count, -1)
    feet = np.full((count, dimension), np.inf)
    coordinates = np.zeros((count, dimension))
    along = np.empty(dimension)
    foot = np.empty(dimension)
    for p in range(count):
        best = np.inf
        for s in range(len(origins)):
            total = 0.0
            for k in range(dimension):
                along[k] = 0.0
                for j in range(dimension):
                    along[k] += duals[s, k, j] * (points[p, j] - origins[s, j])
                total += along[k] if along[k] >= -slack else np.inf
                if total > 1 + slack:
                    break
            if total > 1 + slack:
                continue
            distance = 0.0
            for j in range(dimension):
                foot[j] = origins[s, j]
                for k in range(dimension):
                    foot[j] += along[k] * edges[s, k, j]
                distance += (foot[j] - points[p, j]) ** 2
            # The margin lets the first of two equally near feet win, whatever the rounding.
            if distance < best * (1 - 1e-13):
                best = distance
                index[p] = s
                for j in range(dimension):
                    feet[p, j] = foot[j]
                    coordinates[p, j] = along[j]
                if best < 1e-28:
                    break
    return index, feet, coordinates
