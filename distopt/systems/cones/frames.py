"""Reads the bodies in a GSD frame."""

from pathlib import Path
from typing import Any

import numpy as np

from distopt.errors import InputError
from distopt.systems.cones.bodies import COLUMNS, ORIENTATION, POSITION, Bodies
from distopt.systems.cones.physics import BEADS, KINDS, Geometry, bead_type


def bodies_in(frame: Any, geometry: Geometry, path: Path) -> Bodies:
    """From the central particles, of types S, P and H. Their beads, if present, must agree."""
    particles, box = frame.particles, np.array(frame.configuration.box, float)
    names = np.array(particles.types)[particles.typeid]
    core, subunits = np.flatnonzero(names == "S"), np.flatnonzero(np.isin(names, list(KINDS)))
    if len(core) != 1 or not len(subunits):
        raise InputError(
            f"{path} has {len(core)} particles of type S and {len(subunits)} of types P and H. "
            "A frame of cones has one nanoparticle S, and a central particle for each subunit."
        )
    if box[3:].any():
        raise InputError(f"{path} has a tilted box. The cones need one with right angles.")
    order = np.concatenate([core, subunits])
    rows = np.zeros((len(order), COLUMNS))
    rows[:, POSITION], rows[:, ORIENTATION] = (
        particles.position[order],
        particles.orientation[order],
    )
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
