"""Converts between the cones' rigid bodies and GSD frames."""

from pathlib import Path
from typing import Any

import numpy as np

from distopt.errors import InputError
from distopt.systems.cones.bodies import COLUMNS, ORIENTATION, POSITION, Bodies
from distopt.systems.cones.physics import BEADS, KINDS, TYPES, Geometry, bead_type
from distopt.systems.hoomd import new_frame


def frame_of(bodies: Bodies, geometry: Geometry) -> Any:
    """The bodies as a GSD frame: the central particles first, then the beads of each subunit."""
    rows = bodies.rows
    kinds = bodies.kinds
    beads = (bodies.beads(geometry) + rows[0, POSITION]).reshape(-1, 3)
    bead_types = [TYPES.index(bead_type(kind, bead)) for kind in kinds for bead in range(BEADS)]
    radii = [geometry.nanoparticle_radius, *np.full(len(kinds), 0.5), *geometry.radii[kinds].flat]
    body = np.append(np.arange(len(rows)), np.repeat(np.arange(1, len(rows)), BEADS))
    return new_frame(
        bodies.box.tolist(),
        TYPES,
        position=bodies.wrap(np.concatenate([rows[:, POSITION], beads])),
        typeid=[TYPES.index("S"), *kinds, *bead_types],
        orientation=rows[body, ORIENTATION],
        body=body,
        diameter=2 * np.array(radii),
    )


def bodies_in(frame: Any, geometry: Geometry, path: Path) -> Bodies:
    """Reads the rigid bodies of a GSD frame from its central particles, of types S, P and H.

    If the frame has beads, they must lie where the bodies put them.
    """
    particles = frame.particles
    box = np.array(frame.configuration.box, float)
    names = np.array(particles.types)[particles.typeid]
    core = np.flatnonzero(names == "S")
    subunits = np.flatnonzero(np.isin(names, list(KINDS)))
    if len(core) != 1 or not len(subunits):
        raise InputError(
            f"{path} has {len(core)} particles of type S and {len(subunits)} of types P and H. "
            "A frame of cones has one nanoparticle S, and a central particle for each subunit."
        )
    if box[3:].any():
        raise InputError(f"{path} has a tilted box. The cones need one with right angles.")
    order = np.concatenate([core, subunits])
    rows = np.zeros((len(order), COLUMNS))
    rows[:, POSITION] = particles.position[order]
    rows[:, ORIENTATION] = particles.orientation[order]
    rows[:, ORIENTATION] /= np.linalg.norm(rows[:, ORIENTATION], axis=1, keepdims=True)
    bodies = Bodies(rows, np.array([KINDS.index(name) for name in names[subunits]]), box[:3])
    # A writer that leaves out orientations makes gsd repeat those of frame 0.
    expected = bodies.beads(geometry)[:, BEADS - 1] + rows[0, POSITION]
    for kind in range(len(KINDS)):
        stored = particles.position[names == bead_type(kind, BEADS - 1)]
        gaps = np.linalg.norm(bodies.wrap(stored[:, None] - expected[bodies.kinds == kind]), axis=2)
        if gaps.min(axis=1, initial=np.inf).max(initial=0) > 0.05:
            raise InputError(
                f"In {path}, beads are not where their bodies' orientations put them. Write "
                "orientations in every frame, and check the geometry under [system]."
            )
    return bodies
