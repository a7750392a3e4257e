"""Advances chains in compiled single-precision loops, vectorized across replicas.

Every inner loop runs over a fixed number of lanes, one chain in each, and holds nothing that
stops the compiler from using SIMD instructions: no branches and no library calls.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import float32, int32, njit, uint32, uint64

from distopt.systems.base import Replicas, Segment
from distopt.systems.chain.physics import FRICTION, Physics

LANES = 64

_kernel = njit(cache=True, fastmath=True, error_model="numpy")
_inline = njit(cache=True, fastmath=True, error_model="numpy", inline="always")


def advance(physics: Physics, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
    count, beads = len(replicas), physics.beads
    blocks = -(-count // LANES)
    padded = replicas[np.arange(blocks * LANES) % count].reshape(blocks, LANES, beads, 4)
    # Each block holds x, y, vx and vy, for each bead, for each lane.
    state = np.ascontiguousarray(padded.transpose(0, 3, 2, 1), np.float32)
    backbone = np.column_stack([np.arange(beads - 1), np.arange(1, beads)])
    pairs = (LANES * np.concatenate([physics.pairs, backbone])).astype(np.uint32)
    rng = segment.stream.generator()
    steps, dt = physics.steps(segment.frame_time)
    constants = tuple(np.array([physics.rho, physics.stiffness, dt], np.float32))
    for depths in segment.schedule:
        state[:, :2] -= state[:, :2].mean(axis=2, keepdims=True)  # keeps the precision
        wells = np.repeat(depths[physics.depth_of_pair], LANES).astype(np.float32)
        for block in state:
            noise = tuple(rng.integers(0, 2**32, (3, beads * LANES), np.uint32))
            _run(
                tuple(block.reshape(4, -1)),
                noise,
                pairs,
                wells,
                constants,
                steps,
                physics.overdamped,
            )
        yield state.transpose(0, 3, 2, 1).reshape(-1, beads, 4)[:count].astype(float)


@_kernel
def _run(
    block: Any, noise: Any, pairs: Any, wells: Any, constants: Any, steps: int, overdamped: bool
) -> None:
    """`pairs` holds the offsets of two beads' lanes: first the wells, then the backbone.

    The force takes several short loops. In one long loop, the processor would wait on each
    operation's result instead of overlapping lanes.
    """
    x, y, vx, vy = block
    old, new, counter = noise
    rho, k, dt = constants
    fx, fy = np.zeros_like(x), np.zeros_like(x)
    size = len(pairs) * LANES  # never fewer than the beads, so dx and dy can hold the kicks too
    dx, dy = np.empty(size, np.float32), np.empty(size, np.float32)
    gap, force = np.empty(size, np.float32), np.empty(size, np.float32)
    inverse = np.empty(size, np.float32)
    one, zero, cutoff = float32(1), float32(0), float32(10) / rho
    keep = float32(math.exp(-FRICTION * dt))
    spread = math.sqrt(float32(2) * dt) if overdamped else math.sqrt(one - keep * keep)
    for _ in range(steps):
        for p in range(len(pairs)):
            a, b, own = uint64(pairs[p, 0]), uint64(pairs[p, 1]), uint64(p * LANES)
            for lane in range(uint64(LANES)):
                dx[own + lane], dy[own + lane] = (
                    x[a + lane] - x[b + lane],
                    y[a + lane] - y[b + lane],
                )
        for i in range(size):
            squared = dx[i] * dx[i] + dy[i] * dy[i]
            inverse[i] = one / math.sqrt(squared)
            gap[i] = squared * inverse[i] - one
            force[i] = -k * gap[i]
        for i in range(len(wells)):
            decay = _decay(rho * min(gap[i], cutoff))
            attraction = float32(2) * rho * wells[i] * decay * (decay - one)
            attraction = attraction if gap[i] < cutoff else zero
            force[i] = attraction if gap[i] > zero else force[i]
        for i in range(size):
            dx[i] *= force[i] * inverse[i]
            dy[i] *= force[i] * inverse[i]
        for p in range(len(pairs)):
            a, b, own = uint64(pairs[p, 0]), uint64(pairs[p, 1]), uint64(p * LANES)
            for lane in range(uint64(LANES)):
                fx[a + lane] += dx[own + lane]
                fy[a + lane] += dy[own + lane]
            for lane in range(uint64(LANES)):
                fx[b + lane] -= dx[own + lane]
                fy[b + lane] -= dy[own + lane]
        for i in range(len(x)):
            dx[i], dy[i] = _kicks(old, new, counter, i)
        if overdamped:
            _brownian(x, fx, dx, dt, spread)
            _brownian(y, fy, dy, dt, spread)
        else:
            _langevin(x, vx, fx, dx, dt, spread, keep)
            _langevin(y, vy, fy, dy, dt, spread, keep)


@_inline
def _decay(z: Any) -> Any:
    """exp(−z) within 2e-6 for z from 0 to 10: a series for exp(−z/16), squared four times."""
    u = z * float32(-1 / 16)
    tail = float32(1 / 6) + u * (float32(1 / 24) + u * float32(1 / 120))
    value = float32(1) + u * (float32(1) + u * (float32(1 / 2) + u * tail))
    value *= value
    value *= value
    value *= value
    return value * value


@_inline
def _kicks(older: Any, newer: Any, counters: Any, i: int) -> tuple[Any, Any]:
    """Two uniform numbers with mean 0 and variance 1, from one step of a 96-bit generator.

    Uniform noise is what HOOMD's Brownian and Langevin methods use too. The generator adds a
    Weyl sequence to a 64-bit xorshift; the sequence also keeps it from ever sticking at zero.
    """
    old, new = older[i], newer[i]
    mixed = uint32(old ^ uint32(old << uint32(10)))
    mixed = uint32(new ^ (new >> uint32(10)) ^ mixed ^ (mixed >> uint32(13)))
    counter = uint32(counters[i] + uint32(0x9E3779B9))
    older[i], newer[i], counters[i] = new, mixed, counter
    bits = uint32(mixed + counter)
    unit, middle = float32(math.sqrt(12) / 2**16), float32(2**15 - 0.5)
    high, low = int32(bits >> uint32(16)), int32(bits & uint32(0xFFFF))
    return (float32(high) - middle) * unit, (float32(low) - middle) * unit


@_inline
def _brownian(x: Any, force: Any, kick: Any, dt: Any, spread: Any) -> None:
    for i in range(len(x)):
        x[i] += dt * force[i] + spread * kick[i]
        force[i] = 0


@_inline
def _langevin(x: Any, v: Any, force: Any, kick: Any, dt: Any, spread: Any, keep: Any) -> None:
    """A BAOAB step, with the two half kicks of neighbouring steps merged."""
    for i in range(len(x)):
        pushed = v[i] + dt * force[i]
        v[i] = keep * pushed + spread * kick[i]
        x[i] += float32(0.5) * dt * (pushed + v[i])
        force[i] = 0
