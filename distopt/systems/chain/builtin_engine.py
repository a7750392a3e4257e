"""Advances chains in single precision, with one replica in each SIMD lane of the processor."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import float32

from distopt.lanes.functions import exp2, random_bits
from distopt.lanes.memory import load, store
from distopt.lanes.values import WIDTH, fill, inlined, kernel, sqrt, to_real, where
from distopt.systems.base import Replicas, Segment
from distopt.systems.chain.physics import FRICTION, Physics


def advance(physics: Physics, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
    count = len(replicas)
    beads = physics.beads
    rows = np.arange(-(-count // WIDTH) * WIDTH).reshape(-1, WIDTH) % count
    # Each block holds x, y, vx and vy, for each bead, for each lane.
    state = np.ascontiguousarray(replicas[rows].transpose(0, 3, 2, 1), np.float32)
    words = segment.stream.generator().integers(0, 2**32, (count, 4), np.uint32).view(np.int32)
    generators = np.ascontiguousarray(words[rows].transpose(0, 2, 1))
    forces = np.zeros((2, beads, WIDTH), np.float32)
    pairs = physics.pairs.astype(np.uint32)
    steps, dt = physics.steps(segment.frame_time)
    constants = physics.rho, physics.stiffness, dt
    for depths in segment.schedule:
        state[:, :2] -= state[:, :2].mean(axis=2, keepdims=True)  # keeps the precision
        wells = depths[physics.depth_of_pair].astype(np.float32)
        for block, generator in zip(state, generators, strict=True):
            _run(block, generator, forces, pairs, wells, *constants, steps, physics.overdamped)
        yield state.transpose(0, 3, 2, 1).reshape(-1, beads, 4)[:count].astype(float)


@kernel
def _run(
    block: Any,
    generator: Any,
    forces: Any,
    pairs: Any,
    wells: Any,
    rho: float,
    stiffness: float,
    dt: float,
    steps: int,
    overdamped: bool,
) -> None:
    """Advances one block of chains by `steps` time steps, in place.

    Overdamped chains take Euler steps, and others BAOAB steps with the two half kicks of
    neighbouring steps merged. The noise is uniform, as HOOMD's is, and each number takes 16 bits.
    """
    keep = math.exp(-FRICTION * dt)
    size = math.sqrt(12 * (2 * dt if overdamped else 1 - keep**2)) / 2**16
    words = load(generator[0]), load(generator[1]), load(generator[2]), load(generator[3])
    for _ in range(steps):
        _add_forces(block, forces, pairs, wells, float32(rho), float32(stiffness))
        for bead in range(block.shape[1]):
            noise, words = random_bits(words)
            for axis in range(2):
                kick = (to_real(noise & 0xFFFF) - (2**15 - 0.5)) * size
                place = load(block[axis, bead])
                push = dt * load(forces[axis, bead])
                if overdamped:
                    place += push + kick
                else:
                    pushed = load(block[2 + axis, bead]) + push
                    velocity = keep * pushed + kick
                    place += dt / 2 * (pushed + velocity)
                    store(block[2 + axis, bead], velocity)
                store(block[axis, bead], place)
                store(forces[axis, bead], fill(0.0))
                noise = noise >> 16
    for k in range(4):
        store(generator[k], words[k])


@inlined
def _add_forces(block: Any, forces: Any, pairs: Any, wells: Any, rho: Any, stiffness: Any) -> None:
    for p in range(len(pairs)):
        a = pairs[p, 0]
        b = pairs[p, 1]
        dx, dy, distance = _separation(block, a, b)
        gap = distance - 1
        in_well = (gap > 0) & (gap < 10 / rho)
        decay = exp2(where(in_well, gap) * (-rho * float32(math.log2(math.e))))
        attraction = where(in_well, 2 * rho * wells[p] * decay * (decay - 1))
        _push_apart(forces, a, b, dx, dy, (attraction - where(gap < 0, stiffness * gap)) / distance)
    for a in range(block.shape[1] - 1):
        dx, dy, distance = _separation(block, a, a + 1)
        _push_apart(forces, a, a + 1, dx, dy, stiffness * (1 - distance) / distance)


@inlined
def _separation(block: Any, a: int, b: int) -> tuple[Any, Any, Any]:
    dx = load(block[0, a]) - load(block[0, b])
    dy = load(block[1, a]) - load(block[1, b])
    return dx, dy, sqrt(dx * dx + dy * dy)


@inlined
def _push_apart(forces: Any, a: int, b: int, dx: Any, dy: Any, per_distance: Any) -> None:
    fx = per_distance * dx
    fy = per_distance * dy
    store(forces[0, a], load(forces[0, a]) + fx)
    store(forces[1, a], load(forces[1, a]) + fy)
    store(forces[0, b], load(forces[0, b]) - fx)
    store(forces[1, b], load(forces[1, b]) - fy)
