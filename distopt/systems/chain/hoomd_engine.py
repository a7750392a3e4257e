"""Advances many chains in one HOOMD box, each in a cell of its own."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.errors import BlowUpError
from distopt.systems.base import Replicas, Segment
from distopt.systems.chain.physics import FRICTION, Physics
from distopt.systems.hoomd import new_simulation, require_hoomd, run_steps

_TABLE_POINTS = 1000


def advance(physics: Physics, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
    hoomd = require_hoomd()
    steps, dt = physics.steps(segment.frame_time)
    # Ten standard deviations of a chain's drift, beyond the reach of its arms.
    duration = segment.frame_time * len(segment.schedule)
    reach = physics.beads + 10 * math.sqrt(2 * duration / physics.beads)
    snapshot, centres = _pack(physics, replicas, 2 * (reach + physics.cutoff))
    simulation = new_simulation(snapshot, segment, steps * len(segment.schedule))
    simulation.operations.tuners.clear()  # sorting in space would only scatter the chains
    backbone = hoomd.md.bond.Harmonic()
    backbone.params["backbone"] = {"k": physics.stiffness, "r0": 1.0}
    # The buffer takes in a whole chain, so the list is seldom rebuilt.
    wells = hoomd.md.pair.Table(hoomd.md.nlist.Tree(buffer=physics.beads), physics.cutoff)
    if physics.overdamped:
        method = hoomd.md.methods.Brownian(hoomd.filter.All(), kT=1.0)
    else:
        method = hoomd.md.methods.Langevin(hoomd.filter.All(), kT=1.0, default_gamma=FRICTION)
    simulation.operations.integrator = hoomd.md.Integrator(
        dt, methods=[method], forces=[backbone, wells]
    )
    # The table starts where no bead can get to, and has a point on the kink at r = 1.
    inside = round(_TABLE_POINTS * 0.5 / (physics.cutoff - 0.5))
    nearest = 1 - inside * (physics.cutoff - 1) / (_TABLE_POINTS - inside)
    r = np.linspace(nearest, physics.cutoff, _TABLE_POINTS, endpoint=False)
    current = np.full(len(physics.type_pairs), np.nan)
    for depths in segment.schedule:
        for j in np.flatnonzero(depths != current):
            energy, force = physics.pair_potential(r, depths[j])
            wells.params[physics.type_pairs[j]] = {"r_min": nearest, "U": energy, "F": force}
        current = depths
        run_steps(simulation, steps)
        snapshot = simulation.state.get_snapshot()
        parts = snapshot.particles.position[:, :2], snapshot.particles.velocity[:, :2]
        replicas = np.concatenate(parts, axis=1).reshape(replicas.shape)
        replicas[..., :2] -= centres
        if not (abs(replicas[..., :2]) < reach).all():
            raise BlowUpError("A chain left its cell, so it may have met another.")
        yield replicas


def _pack(physics: Physics, replicas: Replicas, cell: float) -> tuple[Any, Floats]:
    count = len(replicas)
    beads = physics.beads
    side = math.ceil(math.sqrt(count))
    places = np.column_stack(np.divmod(np.arange(count), side))
    centres = ((places + 0.5 - side / 2) * cell)[:, None]
    positions = replicas[..., :2] - replicas[..., :2].mean(axis=1, keepdims=True) + centres
    snapshot = require_hoomd().Snapshot()
    snapshot.configuration.box = [side * cell, side * cell, 0, 0, 0, 0]
    particles = snapshot.particles
    bonds = snapshot.bonds
    particles.N = count * beads
    particles.types = physics.types
    particles.typeid[:] = np.tile([physics.types.index(kind) for kind in physics.sequence], count)
    particles.position[:, :2] = positions.reshape(-1, 2)
    particles.velocity[:, :2] = replicas[..., 2:].reshape(-1, 2)
    tags = np.arange(count * beads).reshape(count, beads)
    bonds.N = count * (beads - 1)
    bonds.types = ["backbone"]
    bonds.group[:] = np.column_stack([tags[:, :-1].ravel(), tags[:, 1:].ravel()])
    return snapshot, centres
