"""A configuration of rigid bodies: its label, and how to build one.

Row 0 of an array of bodies is the nanoparticle. Each row holds a position, an orientation, a
velocity and an angular momentum, the last as a quaternion in HOOMD's convention.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError
from distopt.systems.cones.physics import HEXAMER, INERTIA, KINDS, LABEL_BEAD, PENTAMER, Geometry

POSITION = slice(0, 3)
ORIENTATION = slice(3, 7)
VELOCITY = slice(7, 10)
MOMENTUM = slice(10, 14)
COLUMNS = 14

_CONJUGATE = np.array([1, -1, -1, -1])
_TRIES = 2000  # for each subunit of a bath


@dataclass(frozen=True)
class Bodies:
    """The nanoparticle and the subunits in a periodic box, as rigid bodies with a row each.

    `kinds` has one entry per subunit, that is, per row after the first. `box` has 3 sides.
    """

    rows: Floats
    kinds: Integers
    box: Floats

    def wrap(self, vectors: Floats) -> Floats:
        return vectors - self.box * np.floor(vectors / self.box + 0.5)

    def beads(self, geometry: Geometry) -> Floats:
        """The beads' positions relative to the nanoparticle, with shape (subunits, beads, 3)."""
        return self.wrap(_beads(self.rows[1:], geometry) - self.rows[0, POSITION])

    def axes(self) -> Floats:
        """The unit vector along each body's z axis, with shape (bodies, 3)."""
        return _axes(self.rows)

    def angular_momenta(self) -> Floats:
        """Each body's angular momentum, as a vector in the frame of the box."""
        return _product(self.rows[:, MOMENTUM], self.rows[:, ORIENTATION] * _CONJUGATE)[:, 1:] / 2

    def attached(self, geometry: Geometry) -> Flags:
        distances = np.linalg.norm(self.beads(geometry)[:, LABEL_BEAD], axis=1)
        return distances < geometry.attached_within

    def label(self, geometry: Geometry) -> tuple[int, int, int, int, int]:
        """The state (nP, nH, IH, bHH, bHP) of the subunits attached to the nanoparticle.

        It counts pentamers, hexamers, hexamers that touch exactly two pentamers, and the
        hexamer–hexamer and hexamer–pentamer contacts.
        """
        attached = self.attached(geometry)
        points = self.beads(geometry)[attached, LABEL_BEAD]
        kinds = self.kinds[attached]
        radii = geometry.radii[kinds, LABEL_BEAD]
        touching = np.linalg.norm(points[:, None] - points, axis=2) < radii[:, None] + radii + 2
        hexamers = kinds == HEXAMER
        mixed = touching[hexamers][:, ~hexamers]
        count = int(hexamers.sum())
        like = (int(touching[hexamers][:, hexamers].sum()) - count) // 2
        return (
            len(kinds) - count,
            count,
            int((mixed.sum(axis=1) == 2).sum()),
            like,
            int(mixed.sum()),
        )

    def capsid(self, geometry: Geometry) -> "Bodies":
        """The nanoparticle, moved to the origin, with only its attached subunits."""
        attached = self.attached(geometry)
        rows = self.rows[np.append(True, attached)]
        rows[:, POSITION] = self.wrap(rows[:, POSITION] - rows[0, POSITION])
        return Bodies(rows, self.kinds[attached], self.box)


def rotational_columns(axes: Floats, angular_momenta: Floats) -> tuple[Floats, Floats]:
    """Converts bodies' axes and angular momenta to the quaternions ORIENTATION and MOMENTUM.

    The turn about the axis moves no bead, so any will do.
    """
    x, y, z = axes.T
    upward = [1 + z, -y, x, 0 * z]
    downward = [-y, 1 - z, 0 * z, x]
    orientations = np.where(z >= 0, upward, downward).T
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    return orientations, 2 * _product(_pure(angular_momenta), orientations)


def bare_nanoparticle() -> Bodies:
    return Bodies(np.eye(1, COLUMNS, ORIENTATION.start), np.zeros(0, int), np.ones(3))


def icosahedral_capsid(geometry: Geometry) -> Bodies:
    """A perfect T=4 capsid: a pentamer on each vertex of an icosahedron, a hexamer on each edge."""
    golden = (1 + 5**0.5) / 2
    signs = itertools.product((-1, 1), (-golden, golden), range(3))
    vertices = np.array([np.roll([0, a, b], shift) for a, b, shift in signs])
    edges = [a + b for a, b in itertools.combinations(vertices, 2) if np.linalg.norm(a - b) < 2.1]
    outward = np.concatenate([vertices, edges])
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    turns = [Rotation.align_vectors(-direction, [0, 0, 1])[0] for direction in outward]
    rows = np.zeros((len(outward), COLUMNS))
    rows[:, POSITION] = outward * (geometry.well_radius + geometry.offsets[0])
    rows[:, ORIENTATION] = np.roll([turn.as_quat() for turn in turns], 1, axis=1)
    kinds = np.repeat([PENTAMER, HEXAMER], [len(vertices), len(edges)])
    return Bodies(np.concatenate([bare_nanoparticle().rows, rows]), kinds, np.ones(3))


def in_new_bath(
    capsid: Bodies, kinds: Integers, box: Floats, geometry: Geometry, rng: np.random.Generator
) -> Bodies:
    """Surrounds a capsid at the origin with free subunits, placed at random without overlaps.

    `kinds` lists all subunits of the result, attached or free. All bodies get thermal velocities.
    """
    bodies = Bodies(np.zeros((1 + len(kinds), COLUMNS)), kinds, box)
    bodies.rows[0] = capsid.rows[0]
    placed = np.zeros(len(kinds), bool)
    for kind, name in enumerate(KINDS):
        attached = capsid.rows[1:][capsid.kinds == kind]
        slots = np.flatnonzero(kinds == kind)
        if len(attached) > len(slots):
            raise InputError(
                f"The start has {len(attached)} attached {name} subunits, but the system has only "
                f"{len(slots)}. Raise system.{('pentamers', 'hexamers')[kind]}."
            )
        bodies.rows[1 + slots[: len(attached)]] = attached
        placed[slots[: len(attached)]] = True
    beads = _beads(bodies.rows[1:], geometry)
    radii = geometry.radii[kinds]
    reach = 2 * (abs(geometry.offsets) + geometry.radii[HEXAMER]).max()
    for i in np.flatnonzero(~placed)[::-1]:  # hexamers first, while there is room
        row = bodies.rows[1 + i]
        for _ in range(_TRIES):
            row[POSITION] = (rng.random(3) - 0.5) * box
            row[ORIENTATION] = rng.normal(size=4)
            row[ORIENTATION] /= np.linalg.norm(row[ORIENTATION])
            beads[i] = _beads(row[None], geometry)[0]
            if np.linalg.norm(bodies.wrap(beads[i, LABEL_BEAD])) < geometry.keep_out:
                continue
            centres = bodies.wrap(bodies.rows[1:, POSITION] - row[POSITION])
            near = placed & ((centres**2).sum(axis=1) < reach**2)
            gaps = np.linalg.norm(bodies.wrap(beads[near][:, :, None] - beads[i]), axis=3)
            if (gaps >= radii[near][:, :, None] + radii[i]).all():
                break
        else:
            raise InputError(
                f"{len(kinds)} subunits do not fit into a box of {box[0]:g} without overlaps. "
                "Raise system.box, or use fewer."
            )
        placed[i] = True
    bodies.rows[:, VELOCITY] = rng.normal(size=(len(bodies.rows), 3))
    spin = rng.normal(size=(len(kinds), 3)) * np.sqrt(INERTIA[kinds])
    bodies.rows[1:, MOMENTUM] = 2 * _product(bodies.rows[1:, ORIENTATION], _pure(spin))
    return bodies


def _axes(rows: Floats) -> Floats:
    w, x, y, z = rows[:, ORIENTATION].T
    return np.column_stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])


def _beads(rows: Floats, geometry: Geometry) -> Floats:
    return rows[:, None, POSITION] + geometry.offsets[:, None] * _axes(rows)[:, None]


def _pure(vectors: Floats) -> Floats:
    """The quaternions with these vector parts and no scalar part."""
    return np.column_stack([np.zeros(len(vectors)), vectors])


def _product(p: Floats, q: Floats) -> Floats:
    """The products of two arrays of quaternions, row by row."""
    scalar = p[:, 0] * q[:, 0] - (p[:, 1:] * q[:, 1:]).sum(axis=1)
    vector = p[:, :1] * q[:, 1:] + q[:, :1] * p[:, 1:] + np.cross(p[:, 1:], q[:, 1:])
    return np.column_stack([scalar, vector])
