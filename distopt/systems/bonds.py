"""Finds the clusters in a frame from a rule: which sites bond within which distance."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from distopt.arrays import Floats, Integers
from distopt.errors import InputError, suggest
from distopt.markov.clusters import Clusters
from distopt.markov.labels import Label

_NO_BODY = -1


class Bond(NamedTuple):
    """Two subunits are bonded while a site of each of these types is `within` that distance."""

    first: str
    second: str
    within: float


@dataclass(frozen=True)
class BondRule:
    """Labels a `gsd.hoomd.Frame` with its clusters, or with the `largest` of them alone.

    A subunit is a body that has a site, or a site outside any body. Its type is that of its first
    particle. A label has the cluster's size, then its subunits of each type in `composition`, and
    then, with `count_bonds`, its bonds of each kind.
    """

    bonds: tuple[Bond, ...]
    composition: tuple[str, ...] = ()
    count_bonds: bool = False
    largest: bool = False

    def subunits(self, frame: Any) -> Integers:
        """The subunit of each particle, or −1."""
        return _subunits(frame.particles, self._sites(frame.particles))[0]

    def _sites(self, particles: Any) -> dict[str, Integers]:
        names, kinds = _types(particles)
        return {name: _of_type(name, names, kinds) for bond in self.bonds for name in bond[:2]}

    def __call__(self, frame: Any) -> Clusters | Label:
        particles, cell = frame.particles, _cell(frame.configuration)
        (names, kinds), sites = _types(particles), self._sites(particles)
        subunit, firsts = _subunits(particles, sites)
        places = np.asarray(particles.position, float)[:, : len(cell)]
        if not np.isfinite(places).all():
            raise InputError("A frame has positions that are NaN or infinite. Did it blow up?")
        pairs = []
        for first, second, within in self.bonds:
            i, j = neighbours(places[sites[first]], places[sites[second]], cell, within)
            a, b = subunit[sites[first][i]], subunit[sites[second][j]]
            pairs.append(np.array([a, b])[:, a < b if first == second else a != b])
        ends = np.hstack(pairs)
        graph = sparse.csr_array((np.ones(ends.shape[1]), ends), shape=(len(firsts),) * 2)
        total, members = connected_components(graph, directed=False)
        counted = [members]
        for name in self.composition:
            if not len(own := np.flatnonzero(np.isin(firsts, _of_type(name, names, kinds)))):
                types = ", ".join(names[kind] for kind in np.unique(kinds[firsts]))
                raise InputError(
                    f"clusters.composition names {name!r}, but the subunits have the types "
                    f"{types}. A body has the type of its central particle."
                )
            counted.append(members[own])
        counted += [members[a] for a, _ in pairs] if self.count_bonds else []
        labels = np.transpose([np.bincount(each, minlength=total) for each in counted])
        return max(map(tuple, labels.tolist())) if self.largest else Clusters(members, labels)


def neighbours(
    points: Floats, others: Floats, cell: Floats, within: float
) -> tuple[Integers, Integers]:
    """The pairs of a point and another that are so near, in a periodic `cell` of row vectors."""
    inverse = np.linalg.inv(cell)
    margins = within * np.linalg.norm(inverse, axis=0)  # as shares of the gaps between the faces
    if margins.max() >= 0.5:
        raise InputError(
            f"clusters.bonds has within = {within:g}, but the box is only "
            f"{within / margins.max():g} across. A bond must be shorter than half of that."
        )
    images, origins = (others @ inverse) % 1, np.arange(len(others))
    for axis, (margin, shift) in enumerate(zip(margins, np.eye(len(cell)), strict=True)):
        low, high = images[:, axis] <= margin, images[:, axis] >= 1 - margin
        images = np.vstack([images, images[low] + shift, images[high] - shift])
        origins = np.concatenate([origins, origins[low], origins[high]])
    first, second = (
        KDTree(each @ cell, balanced_tree=False) for each in (points @ inverse % 1, images)
    )
    found = first.sparse_distance_matrix(second, within, output_type="ndarray")
    return found["i"], origins[found["j"]]


def _cell(configuration: Any) -> Floats:
    """The box's edges as rows. A flat box has two."""
    lx, ly, lz, xy, xz, yz = np.asarray(configuration.box, float)
    cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
    return cell[:2, :2] if lz == 0 or configuration.dimensions == 2 else cell


def _types(particles: Any) -> tuple[list[str], Integers]:
    """Their names, and each particle's."""
    kinds = np.zeros(len(particles.position), int) if particles.typeid is None else particles.typeid
    return list(particles.types or ["A"]), np.asarray(kinds)


def _of_type(name: str, names: list[str], kinds: Integers) -> Integers:
    if name not in names:
        raise InputError(
            f"[clusters] names the particle type {name!r}, which the frame lacks. "
            f"{suggest(name, names)}"
        )
    if not len(found := np.flatnonzero(kinds == names.index(name))):
        raise InputError(
            f"[clusters] names the type {name!r}, but no particle of the frame has it. A GSD file "
            "must hold all of a rigid body's particles, not only its centre."
        )
    return found


def _subunits(particles: Any, sites: dict[str, Integers]) -> tuple[Integers, Integers]:
    """The subunit of each particle or −1, and each subunit's first particle."""
    bodies, count = particles.body, len(particles.position)
    # HOOMD's snapshots have no sign, so there "no body" is the largest number.
    body = np.full(count, _NO_BODY) if bodies is None else np.asarray(bodies).astype(np.int32)
    keys = np.where(body == _NO_BODY, 2**32 + np.arange(count), body.astype(np.int64))
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    leaders = np.unique(firsts[which[np.concatenate([*sites.values()])]])
    numbers = np.full(count, -1)
    numbers[leaders] = np.arange(len(leaders))
    return numbers[firsts[which]], leaders
