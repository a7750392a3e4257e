"""Lennard-Jones discs in OpenMM. Four A should form a diamond, with three B in its notches."""

from itertools import combinations

import numpy as np
import openmm
from openmm import unit

import distopt

# With σ = 1 nm, an A–A well of 1 kJ/mol and masses of 1 Da, OpenMM's units are the reduced ones.
BOX = 7.0
DT = 0.02
TYPES = "AAAABBB"
DEPTHS = {"AA": 1, "AB": 0.4, "BB": 0.1}
TOP_SPEED = 50  # a hundred times the thermal speed
GAS_CONSTANT = 0.008314462618  # kJ/(mol K)


class Discs(distopt.System):
    """A replica has shape (7, 6): each disc's x, y, z and velocity."""

    parameters = ("kT",)
    frame_time = DT  # a frame must be a whole number of steps
    batch_size = 32

    def initial(self, count, rng):
        """A gas at rest: seven random sites of a square grid."""
        grid = (np.indices((4, 4)).reshape(2, -1).T + 0.5) * BOX / 4
        replicas = np.zeros((count, 7, 6))
        replicas[:, :, :2] = [rng.choice(grid, 7, replace=False) for _ in range(count)]
        return replicas

    def advance(self, replicas, segment):
        # OpenMM takes a seed of 0 as a request to choose one itself.
        seeds = segment.stream.generator().integers(1, 2**31, len(replicas)).tolist()
        runs = [simulate(row, segment, seed) for row, seed in zip(replicas, seeds, strict=True)]
        yield from np.stack(runs, axis=1)

    def label(self, replicas):
        """Whether the cluster is complete, with five A–A and six A–B contacts."""
        touching = np.triu(closeness(replicas) > 1 / 1.4)
        contacts = ((pairs[:4, :4].sum(), pairs[:4, 4:].sum()) for pairs in touching)
        return ["heptamer" if each == (5, 6) else "other" for each in contacts]

    def features(self, replicas):
        """The closeness of each type of pair, sorted so that no disc's number matters."""
        pairs, a, b = closeness(replicas), slice(4), slice(4, 7)
        blocks = (pairs[:, rows, columns] for rows in (a, b) for columns in (a, b))
        ordered = (np.sort(np.sort(block, axis=2), axis=1) for block in blocks)
        return np.hstack([block.reshape(len(replicas), -1) for block in ordered])


def closeness(replicas):
    """The inverse distances between the discs, with shape (replicas, 7, 7) and a diagonal of 0."""
    gaps = replicas[:, :, None, :2] - replicas[:, None, :, :2]
    gaps -= BOX * np.round(gaps / BOX)
    return 1 / (np.linalg.norm(gaps, axis=3) + np.diag([np.inf] * 7))


def build():
    """The `openmm.System`. OpenMM has no two-dimensional mode, so a spring holds z near 0."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*BOX * np.eye(3))
    plane = openmm.CustomExternalForce("100 * z^2")
    for disc in range(7):
        system.addParticle(1)
        plane.addParticle(disc)
    attraction = openmm.CustomBondForce("4 * depth * (r^-12 - r^-6) * step(2.5 - r)")
    attraction.addPerBondParameter("depth")
    attraction.setUsesPeriodicBoundaryConditions(True)
    for i, j in combinations(range(7), 2):
        attraction.addBond(i, j, [DEPTHS[TYPES[i] + TYPES[j]]])
    system.addForce(plane)
    system.addForce(attraction)
    return system


def simulate(replica, segment, seed):
    """Runs one replica through a segment. The result has shape (frames, 7, 6)."""
    integrator = openmm.LangevinMiddleIntegrator(0, 1, DT)  # temperature, friction, time step
    integrator.setRandomNumberSeed(seed)  # read only when the context is made
    context = openmm.Context(build(), integrator, openmm.Platform.getPlatformByName("Reference"))
    context.setPositions(replica[:, :3].copy())
    context.setVelocities(replica[:, 3:].copy())
    frames = []
    for (kT,) in segment.schedule:
        integrator.setTemperature(kT / GAS_CONSTANT)
        integrator.step(round(segment.frame_time / DT))
        state = context.getState(getPositions=True, getVelocities=True)
        vectors = state.getPositions(asNumpy=True), state.getVelocities(asNumpy=True)
        frames.append(np.hstack([v.value_in_unit_system(unit.md_unit_system) for v in vectors]))
        # After an unstable step, OpenMM's discs fly off at a huge speed that stays finite.
        if abs(frames[-1][:, 3:]).max() > TOP_SPEED:
            raise distopt.BlowUpError("A disc is absurdly fast. Shorten the time step.")
    return np.array(frames)
