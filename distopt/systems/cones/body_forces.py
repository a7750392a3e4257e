"""The cones' forces as one compiled force between whole bodies, for HOOMD on a CPU.

With a particle per bead, HOOMD spends most of a step on placing beads and listing their
neighbours. A cone's beads lie on its axis, so four dot products give all 36 distances in a pair.
"""

import math
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.systems.cones.pairs import (
    CUTOFF_SQUARED,
    LENGTH,
    NANOPARTICLE,
    SHIFT,
    STEEPNESS,
    STRENGTH,
    bead_offsets,
    pair_table,
    reach,
)
from distopt.systems.cones.physics import BEADS, Cores, Geometry, Wells
from distopt.systems.hoomd import require_hoomd


class BodyForces:
    rigid = None  # HOOMD turns a particle that has a moment of inertia by itself

    def __init__(self, simulation: Any, geometry: Geometry, cores: Cores, buffer: float) -> None:
        snapshot = simulation.state.get_snapshot()
        self._kinds = np.array(snapshot.particles.typeid, np.int64)
        self._box = np.array(snapshot.configuration.box[:3], float)
        self._buffer = float(buffer)
        self._offsets = bead_offsets(geometry)
        self._cores = cores
        self.set_wells(geometry.attractions(0, 0))
        self._reach = reach(self._table, self._offsets)
        self._listed_at = np.full((len(self._kinds), 3), np.inf)
        self._pairs = np.zeros((0, 2), np.int64)
        self._loads = np.zeros((2, len(self._kinds), 3))
        self._energies = np.zeros(2)
        self.forces = [_custom_force(self, simulation.state)]

    def set_wells(self, wells: Wells) -> None:
        self._table = pair_table(self._cores, wells)

    def energies(self) -> tuple[float, float]:
        return self._energies[0], self._energies[1]

    def loads(self, positions: Floats, orientations: Floats) -> Floats:
        """The forces and the torques on the bodies, with shape (2, bodies, 3)."""
        if _moved(positions, self._listed_at, self._box, self._buffer / 2):
            self._pairs = _near(positions, self._kinds, self._box, self._reach + self._buffer)
            self._listed_at = positions
        _interact(
            *(positions, orientations, self._kinds, self._box, self._pairs),
            *(self._reach, self._offsets, self._table, self._loads, self._energies),
        )
        return self._loads


def _custom_force(owner: BodyForces, state: Any) -> Any:
    local_snapshot = state.cpu_local_snapshot  # making one costs as much as the forces

    class Force(require_hoomd().md.force.Custom):  # type: ignore[misc]
        def set_forces(self, timestep: int) -> None:
            # Nothing sorts the particles, so they stay in the order of their tags.
            with local_snapshot as snapshot:
                particles = snapshot.particles
                loads = owner.loads(np.array(particles.position), np.array(particles.orientation))
            with self.cpu_local_force_arrays as arrays:
                arrays.force[:], arrays.torque[:] = loads

    return Force(aniso=True)


@compiled(fastmath=True, inline="always")
def _between(
    first: Floats, a: int, second: Floats, b: int, box: Floats
) -> tuple[float, float, float]:
    """The shortest vector from `first[a]` to `second[b]`, which both lie in the box."""
    x = second[b, 0] - first[a, 0]
    y = second[b, 1] - first[a, 1]
    z = second[b, 2] - first[a, 2]
    x -= box[0] * ((x > box[0] / 2) - (x < -box[0] / 2))
    y -= box[1] * ((y > box[1] / 2) - (y < -box[1] / 2))
    z -= box[2] * ((z > box[2] / 2) - (z < -box[2] / 2))
    return x, y, z


@compiled()
def _moved(positions: Floats, before: Floats, box: Floats, limit: float) -> bool:
    for a in range(len(positions)):
        x, y, z = _between(before, a, positions, a, box)
        if x * x + y * y + z * z > limit * limit:
            return True
    return False


@compiled(fastmath=True)
def _near(positions: Floats, kinds: Integers, box: Floats, reach: Floats) -> Integers:
    pairs = np.empty((64 * len(kinds), 2), np.int64)
    count = 0
    for a in range(len(kinds)):
        if count + len(kinds) > len(pairs):
            pairs = np.concatenate((pairs, pairs))
        for b in range(a + 1, len(kinds)):
            x, y, z = _between(positions, a, positions, b, box)
            pairs[count, 0] = a
            pairs[count, 1] = b
            count += x * x + y * y + z * z < reach[kinds[a], kinds[b]] ** 2
    return pairs[:count]


@compiled(fastmath=True)
def _interact(
    positions: Floats,
    orientations: Floats,
    kinds: Integers,
    box: Floats,
    pairs: Integers,
    reach: Floats,
    offsets: Floats,
    table: Floats,
    loads: Floats,
    energies: Floats,
) -> None:
    axes = np.empty((len(kinds), 3))
    for a in range(len(kinds)):
        w = orientations[a, 0]
        x = orientations[a, 1]
        y = orientations[a, 2]
        z = orientations[a, 3]
        axes[a, 0] = 2 * (x * z + w * y)
        axes[a, 1] = 2 * (y * z - w * x)
        axes[a, 2] = 1 - 2 * (x * x + y * y)
    loads[:] = 0.0
    energies[:] = 0.0
    for pair in range(len(pairs)):
        a = pairs[pair, 0]
        b = pairs[pair, 1]
        first = kinds[a]
        second = kinds[b]
        d = _between(positions, a, positions, b, box)
        if _dot(d, d) > reach[first, second] ** 2:
            continue
        u = (axes[a, 0], axes[a, 1], axes[a, 2])
        v = (axes[b, 0], axes[b, 1], axes[b, 2])
        dd = _dot(d, d)
        du = _dot(d, u)
        dv = _dot(d, v)
        uv = _dot(u, v)
        # Bead j of b lies at r = d + t v − s u from bead i of a, and feels the force f r.
        f1 = 0.0
        fs = 0.0
        ft = 0.0
        fst = 0.0
        for i in range(1 if first == NANOPARTICLE else BEADS):
            s = offsets[first, i]
            constant = dd + s * (s - 2 * du)
            linear = 2 * (dv - s * uv)
            for j in range(BEADS):
                t = offsets[second, j]
                squared = constant + t * (t + linear)
                if squared >= table[first, second, i, j, CUTOFF_SQUARED]:
                    continue
                strength = table[first, second, i, j, STRENGTH]
                length = table[first, second, i, j, LENGTH]
                steepness = table[first, second, i, j, STEEPNESS]
                if steepness:
                    r = math.sqrt(squared)
                    decay = math.exp(-steepness * (r - length))
                    energy = strength * decay * (decay - 2)
                    f = 2 * steepness * strength * decay * (decay - 1) / r
                else:
                    energy = strength * (length * length / squared) ** 6
                    f = 12 * energy / squared
                energies[0 if steepness else 1] += energy - table[first, second, i, j, SHIFT]
                f1 += f
                fs += f * s
                ft += f * t
                fst += f * s * t
        if f1 == 0.0:
            continue
        for k in range(3):
            m = (k + 1) % 3
            n = (k + 2) % 3
            force = f1 * d[k] + ft * v[k] - fs * u[k]
            twist = fst * (u[m] * v[n] - u[n] * v[m])
            loads[0, a, k] -= force
            loads[0, b, k] += force
            loads[1, a, k] -= fs * (u[m] * d[n] - u[n] * d[m]) + twist
            loads[1, b, k] += ft * (v[m] * d[n] - v[n] * d[m]) + twist


@compiled(fastmath=True, inline="always")
def _dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
