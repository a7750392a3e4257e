"""Langevin steps for rigid cones, with the mass, the frictions and kT all 1.

The step is HOOMD's, with its two half kicks merged into one. Velocities are therefore those
halfway between two steps, whose variance is kT / (1 − dt/2).
"""

import math
from typing import Any, NamedTuple

from numba import float32

from distopt.lanes.functions import cross, dot, random_bits
from distopt.lanes.memory import ROW, gather, load, scatter, store, store_at
from distopt.lanes.values import (
    WIDTH,
    bits,
    fill,
    inlined,
    kernel,
    recast,
    to_real,
    to_whole,
    vector,
)
from distopt.systems.cones.builtin.forces import add_forces
from distopt.systems.cones.builtin.layout import Lists, Potentials, State
from distopt.systems.cones.builtin.neighbours import renew

#: Why `run` returned.
DONE, LISTS_FULL, BLOWN_UP = range(3)


class Skins(NamedTuple):
    """The skins of the two neighbour lists, and the axial positions of a cone's two end beads.

    No bead of a cone moves farther than those two.
    """

    inner: Any
    outer: Any
    tip: Any
    base: Any


@kernel
def run(
    state: State, lists: Lists, potentials: Potentials, skins: Skins, dt: float, steps: int
) -> tuple[int, int]:
    """Takes up to `steps` Langevin steps. Returns why it stopped, and how many steps are left.

    The inner neighbour list is valid if the status is DONE.
    """
    while True:
        if lists.inner.starts[-1] < 0 and not renew(state, lists, potentials, skins):
            return LISTS_FULL, steps
        if not steps:
            return DONE, 0
        add_forces(state, lists, potentials, None)
        _kick(state, float32(dt))
        steps -= 1
        if not _drift(state, skins):
            lists.inner.starts[-1] = -1
            if not _is_sane(state):
                return BLOWN_UP, steps


@inlined
def _kick(state: State, dt: Any) -> None:
    """Updates velocities and angular momenta by the loads, friction and noise. Clears the loads."""
    # The noise is uniform, as HOOMD's is. Each number takes 16 bits, and has the variance 2 dt.
    size = float32(math.sqrt(24 * dt) / 2**16)
    middle = float32(size * (2**15 - 0.5))
    lanes = state.generator
    words = load(lanes[0]), load(lanes[1]), load(lanes[2]), load(lanes[3])
    for b in range(len(state.blocks)):
        block = state.blocks[b]
        x, words = random_bits(words)
        y, words = random_bits(words)
        z, words = random_bits(words)
        noise = vector(x, y, z)
        force, moment = gather(state.loads, None, b * WIDTH)
        for k in range(ROW):
            store_at(state.loads, fill(0.0), (b * ROW + k) * WIDTH)
        velocity = load(block.velocity)
        axis = load(block.axis)
        momentum = load(block.angular_momentum)
        velocity += dt * (force - velocity) + (to_real(noise >> 16) * size - middle)
        spin = load(block.across) * momentum + load(block.extra_along) * dot(momentum, axis) * axis
        torque = cross(axis, moment + load(block.arm) * force)
        momentum += dt * (torque - spin) + (to_real(noise & 0xFFFF) * size - middle)
        store(block.velocity, velocity)
        store(block.angular_momentum, momentum)
    for k in range(4):
        store(lanes[k], words[k])


@inlined
def _drift(state: State, skins: Skins) -> bool:
    """Moves and turns the bodies for one time step. Returns whether the inner list is still valid.

    In this free flight, the axis of a symmetric top turns about its angular momentum. The new poses
    are written to the table that the pair forces read.
    """
    per_unit = 1 / load(state.unit)
    for b in range(len(state.blocks)):
        block = state.blocks[b]
        angle = load(block.time_step) * load(block.across) * load(block.angular_momentum)
        axis = load(block.axis)
        turn = cross(angle, axis + 0.5 * cross(angle, axis))
        travel = load(block.time_step) * load(block.velocity) + load(block.arm) * turn
        store(block.place, load(block.place) + to_whole(travel * per_unit))
        store(block.axis, axis + turn)
    unit = load(state.unit)
    limit = float32(skins.inner**2 / 4)
    holds = fill(0) < 1
    for b in range(len(state.blocks)):
        block = state.blocks[b]
        place = load(block.place)
        axis = load(block.axis)
        scatter(state.poses, None, b * WIDTH, place, recast(axis))
        shift = to_real(place - load(block.listed_place)) * unit
        swing = axis - load(block.listed_axis)
        tip = shift + skins.tip * swing
        base = shift + skins.base * swing
        holds &= (dot(tip, tip) < limit) & (dot(base, base) < limit)
    return bits(holds) == 2**WIDTH - 1


@inlined
def _is_sane(state: State) -> bool:
    """Whether each body's step is under a quarter of the box, and its turn under one radian."""
    sane = fill(0) < 1
    per_box = float32(2**-32) / load(state.unit)
    for block in state.blocks:
        travel = load(block.time_step) * load(block.velocity) * per_box
        angle = load(block.time_step) * load(block.across) * load(block.angular_momentum)
        sane &= (dot(travel, travel) < 1 / 16) & (dot(angle, angle) < 1)
    return bits(sane) == 2**WIDTH - 1
