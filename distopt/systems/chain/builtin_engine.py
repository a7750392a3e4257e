"""Advances chains in compiled single-precision loops, vectorized across replicas.

Every inner loop runs over a fixed number of lanes, one chain in each, and holds nothing that
stops the compiler from using SIMD instructions: no branches and no library calls.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import float32, int32, njit, uint32

from distopt.systems.base import Replicas, Segment
from distopt.systems.chain.physics import FRICTION, Physics

LANES = 64
# The rows of one bead in a block, each LANES long. Constant offsets let the loops vectorize.
_X, _Y, _FX, _FY, _VX, _VY, _BEAD = (row * LANES for row in range(7))

_kernel = njit(cache=True, fastmath=True, error_model="numpy")
_inline = njit(cache=True, fastmath=True, error_model="numpy", inline="always")


def advance(physics: Physics, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
    count, beads = len(replicas), physics.beads
    blocks = -(-count // LANES)
    padded = replicas[np.arange(blocks * LANES) % count].reshape(blocks, LANES, beads, 4)
    state = np.zeros((blocks, beads, 6, LANES), np.float32)
    state[:, :, [0, 1, 4, 5]] = padded.transpose(0, 2, 3, 1)
    rng = segment.stream.generator()
    steps, dt = physics.steps(segment.frame_time)
    for depths in segment.schedule:
        state[:, :, :2] -= state[:, :, :2].mean(axis=1, keepdims=True)  # keeps the precision
        wells = np.zeros((beads, beads), np.float32)
        wells[tuple(physics.pairs.T)] = depths[physics.depth_of_pair]
        for block in state:
            noise = rng.integers(0, 2**32, (beads, 3 * LANES), np.uint32)
            constants = map(np.float32, (physics.rho, physics.stiffness, dt))
            _run(block.reshape(beads, -1), noise, wells, *constants, steps, physics.overdamped)
        lanes = state[:, :, [0, 1, 4, 5]].transpose(0, 3, 1, 2)
        yield lanes.reshape(-1, beads, 4)[:count].astype(float)


@_kernel
def _run(
    block: Any, noise: Any, wells: Any, rho: Any, k: Any, dt: Any, steps: int, overdamped: bool
) -> None:
    beads = len(block)
    for _ in range(steps):
        for i in range(beads - 1):
            _backbone(block[i], block[i + 1], k)
            for j in range(i + 2, beads):
                _well(block[i], block[j], wells[i, j], rho, k)
        for i in range(beads):
            if overdamped:
                _brownian(block[i], noise[i], dt)
            else:
                _langevin(block[i], noise[i], dt)


@_inline
def _push(a: Any, b: Any, lane: int, fx: Any, fy: Any) -> None:
    a[_FX + lane] += fx
    a[_FY + lane] += fy
    b[_FX + lane] -= fx
    b[_FY + lane] -= fy


@_inline
def _backbone(a: Any, b: Any, k: Any) -> None:
    for lane in range(LANES):
        dx, dy = a[_X + lane] - b[_X + lane], a[_Y + lane] - b[_Y + lane]
        force = k / math.sqrt(dx * dx + dy * dy) - k
        _push(a, b, lane, force * dx, force * dy)


@_inline
def _well(a: Any, b: Any, depth: Any, rho: Any, k: Any) -> None:
    one, zero = float32(1), float32(0)
    for lane in range(LANES):
        dx, dy = a[_X + lane] - b[_X + lane], a[_Y + lane] - b[_Y + lane]
        squared = dx * dx + dy * dy
        inverse = one / math.sqrt(squared)
        gap = squared * inverse - one
        decay = _decay(min(rho * gap, float32(10)))
        attraction = float32(2) * rho * depth * decay * (decay - one)
        attraction = attraction if rho * gap < float32(10) else zero
        force = (attraction if gap > zero else -k * gap) * inverse
        _push(a, b, lane, force * dx, force * dy)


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
def _kicks(noise: Any, lane: int) -> tuple[Any, Any]:
    """Two uniform numbers with mean 0 and variance 1, from one step of a 96-bit generator.

    Uniform noise is what HOOMD's Brownian and Langevin methods use too. The generator adds a
    Weyl sequence to a 64-bit xorshift; the sequence also keeps it from ever sticking at zero.
    """
    old, new = noise[lane], noise[LANES + lane]
    mixed = uint32(old ^ uint32(old << uint32(10)))
    mixed = uint32(new ^ (new >> uint32(10)) ^ mixed ^ (mixed >> uint32(13)))
    counter = uint32(noise[2 * LANES + lane] + uint32(0x9E3779B9))
    noise[lane], noise[LANES + lane], noise[2 * LANES + lane] = new, mixed, counter
    bits = uint32(mixed + counter)
    unit, middle = float32(math.sqrt(12) / 2**16), float32(2**15 - 0.5)
    high, low = int32(bits >> uint32(16)), int32(bits & uint32(0xFFFF))
    return (float32(high) - middle) * unit, (float32(low) - middle) * unit


@_inline
def _brownian(bead: Any, noise: Any, dt: Any) -> None:
    spread = math.sqrt(float32(2) * dt)
    for lane in range(LANES):
        kick_x, kick_y = _kicks(noise, lane)
        bead[_X + lane] += dt * bead[_FX + lane] + spread * kick_x
        bead[_Y + lane] += dt * bead[_FY + lane] + spread * kick_y
        bead[_FX + lane], bead[_FY + lane] = 0, 0


@_inline
def _langevin(bead: Any, noise: Any, dt: Any) -> None:
    """A BAOAB step, with the two half kicks of neighbouring steps merged."""
    keep = float32(math.exp(-FRICTION * dt))
    spread = math.sqrt(float32(1) - keep * keep)
    half = dt * float32(0.5)
    for lane in range(LANES):
        kick_x, kick_y = _kicks(noise, lane)
        vx = bead[_VX + lane] + dt * bead[_FX + lane]
        vy = bead[_VY + lane] + dt * bead[_FY + lane]
        bead[_VX + lane], bead[_VY + lane] = (
            keep * vx + spread * kick_x,
            keep * vy + spread * kick_y,
        )
        bead[_X + lane] += half * (vx + bead[_VX + lane])
        bead[_Y + lane] += half * (vy + bead[_VY + lane])
        bead[_FX + lane], bead[_FY + lane] = 0, 0
