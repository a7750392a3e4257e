"""Finds the clusters in a frame from a rule: which sites bond within which distance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError, suggest
from distopt.markov.clusters import Clusters
from distopt.markov.labels import Label


class Bond(NamedTuple):
    """A kind of bond: two subunits have one while sites of these types are `within` a distance."""

    first: str
    second: str
    within: float


@dataclass(frozen=True)
class BondRule:
    """Labels a `gsd.hoomd.Frame` with its clusters, or with the `largest` of them alone.

    A subunit is a body that has a site, or a site outside any body. With `molecules`, particles
    that the frame's bonds connect are one body. A subunit's type is that of its first particle. A
    label has the cluster's size, then its subunits of each type in `composition`, and then, with
    `count_bonds`, its bonds of each kind, and with `count_pairs` its bonded pairs of subunits.
    """

    bonds: tuple[Bond, ...]
    composition: tuple[str, ...] = ()
    count_bonds: bool = False
    largest: bool = False
    molecules: bool = False
    count_pairs: bool = False

    def subunits(self, frame: Any) -> Integers:
        """The index of the subunit that each particle belongs to, or −1 for none."""
        return self._subunits(frame, self._is_site(frame.particles))[0]

    def in_largest(self, frame: Any) -> Flags:
        """Marks the particles of the largest cluster."""
        clusters = replace(self, largest=False)(frame)
        assert isinstance(clusters, Clusters)
        largest = max(range(len(clusters.labels)), key=clusters.labels.__getitem__)
        return np.isin(self.subunits(frame), np.flatnonzero(clusters.members == largest))

    def label_all(self, frames: Callable[[], Iterable[Any]]) -> list[Clusters | Label]:
        """Labels every frame of a trajectory.

        A body that has a binding site in any frame counts as a subunit in all of them.
        """
        labels = []
        ever_sites = np.zeros(0, bool)
        grew = False
        for frame in frames():
            is_site = self._is_site(frame.particles)
            grew |= len(is_site) == len(ever_sites) and bool((is_site > ever_sites).any())
            ever_sites = is_site | ever_sites if len(is_site) == len(ever_sites) else is_site
            if ever_sites.any():
                labels.append(self(frame, ever_sites))
        return [self(frame, ever_sites) for frame in frames()] if grew or not labels else labels

    def site_types(self) -> set[str]:
        return {name for bond in self.bonds for name in bond[:2]}

    def _is_site(self, particles: Any) -> Flags:
        names, kinds = _types(particles)
        return np.isin(kinds, [_index(name, names) for name in self.site_types()])

    def _subunits(self, frame: Any, is_site: Flags) -> tuple[Integers, Integers]:
        """The index of each particle's subunit (−1 for none), and each subunit's first particle."""
        bodies = frame.particles.body
        count = len(is_site)
        # HOOMD's snapshots have no sign, so there "no body" is the largest number.
        body = np.full(count, -1) if bodies is None else np.asarray(bodies).astype(np.int32)
        has_only_centres = (body == np.arange(count)).all()
        may_lack_sites = has_only_centres or not is_site.any()
        if may_lack_sites and (absent := self.site_types() - present_types(frame.particles)):
            raise InputError(
                f"[clusters] names the type {min(absent)!r}, but no particle has it. A GSD file "
                "must hold all of a rigid body's particles, not only its centre."
            )
        whole = joined(body, pairs=frame.bonds.group if self.molecules and frame.bonds.N else ())
        firsts = np.unique(whole, return_index=True)[1]
        numbers = np.full(count, -1)
        subunits = np.unique(whole[is_site])
        numbers[subunits] = np.arange(len(subunits))
        return numbers[whole], firsts[subunits]

    def touching(self, frame: Any) -> list[Integers]:
        """For each kind of bond, the particles that are within its distance, as (2, pairs)."""
        cell = cell_of(frame.configuration)
        names, kinds = _types(frame.particles)
        places = np.asarray(frame.particles.position, float)[:, : len(cell)]
        if not np.isfinite(places).all():
            raise InputError("A frame has positions that are NaN or infinite. Did it blow up?")
        found = []
        for first, second, within in self.bonds:
            ones, others = (np.flatnonzero(kinds == _index(n, names)) for n in (first, second))
            i, j = neighbours(places[ones], places[others], cell, within)
            found.append(np.array([ones[i], others[j]]))
        return found

    def __call__(self, frame: Any, ever_sites: Flags | None = None) -> Clusters | Label:
        particles = frame.particles
        if particles.position is None:
            raise InputError("A frame has no positions, so no bond rule can label it.")
        names, kinds = _types(particles)
        is_site = self._is_site(particles) if ever_sites is None else ever_sites
        subunit, firsts = self._subunits(frame, is_site)
        pairs = []
        for (first, second, _), sites in zip(self.bonds, self.touching(frame), strict=True):
            a, b = subunit[sites]
            pairs.append(np.array([a, b])[:, a < b if first == second else a != b])
        members = components(len(firsts), np.hstack(pairs).T)
        counted = [members]
        for name in self.composition:
            has_type = kinds[firsts] == _index(name, names)
            if not has_type.any() and (kinds[subunit >= 0] == _index(name, names)).any():
                types = ", ".join(names[kind] for kind in np.unique(kinds[firsts]))
                raise InputError(
                    f"clusters.composition names {name!r}, but the subunits have the types "
                    f"{types}. A body has the type of its central particle."
                )
            counted.append(members[has_type])
        if self.count_bonds:
            counted += [members[a] for a, _ in pairs]
        if self.count_pairs:
            counted.append(members[np.unique(np.sort(np.hstack(pairs), axis=0), axis=1)[0]])
        labels = np.transpose(
            [np.bincount(clusters, minlength=members.max() + 1) for clusters in counted]
        )
        return max(map(tuple, labels.tolist())) if self.largest else Clusters(members, labels)


def components(count: int, pairs: Any) -> Integers:
    """The connected component of each of `count` vertices, in the graph whose edges are `pairs`.

    Components are numbered in the order of their first vertices.
    """
    ends = np.reshape(pairs, (-1, 2)).T.astype(int)
    graph = sparse.csr_array((np.ones(ends.shape[1]), ends), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def joined(*groups: Integers, pairs: Any = ()) -> Integers:
    """The connected component of each particle, where shared groups and `pairs` link particles.

    Each of the `groups` gives every particle a number, such as that of its body, or −1 for none.
    """
    links = [np.reshape(pairs, (-1, 2))]
    for numbers in groups:
        _, firsts, which = np.unique(numbers, return_index=True, return_inverse=True)
        links.append(np.c_[firsts[which], np.arange(len(numbers))][numbers != -1])
    return components(len(groups[0]), np.vstack(links))


def volume(configuration: Any) -> float:
    return float(np.prod(cell_of(configuration).diagonal()))


def neighbours(
    points: Floats, others: Floats, cell: Floats, within: float
) -> tuple[Integers, Integers]:
    """The index pairs (i, j) for which `points[i]` is `within` a distance of `others[j]`.

    The box is periodic, and its edge vectors are the rows of `cell`.
    """
    inverse = np.linalg.inv(cell)
    margins = within * np.linalg.norm(inverse, axis=0)  # as shares of the gaps between the faces
    if margins.max() >= 0.5:
        raise InputError(
            f"clusters.bonds has within = {within:g}, but the box is only "
            f"{within / margins.max():g} across. A bond must be shorter than half of that."
        )
    images = (others @ inverse) % 1
    origins = np.arange(len(others))
    for axis, (margin, shift) in enumerate(zip(margins, np.eye(len(cell)), strict=True)):
        low = images[:, axis] <= margin
        high = images[:, axis] >= 1 - margin
        images = np.vstack([images, images[low] + shift, images[high] - shift])
        origins = np.concatenate([origins, origins[low], origins[high]])
    first, second = (
        KDTree(fractions @ cell, balanced_tree=False)
        for fractions in (points @ inverse % 1, images)
    )
    pairs = first.sparse_distance_matrix(second, within, output_type="ndarray")
    return pairs["i"], origins[pairs["j"]]


def cell_of(configuration: Any) -> Floats:
    """The edge vectors of the simulation box, as rows. A two-dimensional box has two."""
    lx, ly, lz, xy, xz, yz = np.asarray(configuration.box, float)
    cell = np.array([[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]])
    return cell[:2, :2] if lz == 0 or configuration.dimensions == 2 else cell


def _types(particles: Any) -> tuple[list[str], Integers]:
    """The names of the particle types, and each particle's index into them."""
    kinds = (
        np.zeros(particles.N or len(particles.position), int)
        if particles.typeid is None
        else particles.typeid
    )
    return list(particles.types or ["A"]), np.asarray(kinds)


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise InputError(
            f"[clusters] names the particle type {name!r}, which the frame lacks. "
            f"{suggest(name, names)}"
        )
    return names.index(name)


def present_types(particles: Any) -> set[str]:
    names, kinds = _types(particles)
    return {names[kind] for kind in np.unique(kinds)}
