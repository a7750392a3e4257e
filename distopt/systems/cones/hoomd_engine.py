"""Simulates one box of cones in HOOMD."""

from typing import Any, Protocol

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.systems.base import Segment
from distopt.systems.cones.bodies import MOMENTUM, ORIENTATION, POSITION, VELOCITY, Bodies
from distopt.systems.cones.physics import INERTIA, TYPES, Cores, Geometry, Wells
from distopt.systems.hoomd import new_simulation, require_hoomd, run_steps


class Forces(Protocol):
    """A way to compute the cones' forces. It is made from a simulation of the bodies alone."""

    forces: list[Any]
    rigid: Any

    def __init__(
        self, simulation: Any, geometry: Geometry, cores: Cores, buffer: float
    ) -> None: ...

    def set_wells(self, wells: Wells) -> None: ...

    def energies(self) -> tuple[float, float]:
        """The total Morse energy and the total repulsive energy."""
        ...


class Box:
    """A HOOMD simulation of one nanoparticle and its conical subunits.

    With `held`, those subunits and the nanoparticle stay put, and no others can attach.
    """

    def __init__(
        self,
        bodies: Bodies,
        geometry: Geometry,
        forces: type[Forces],
        buffer: float,
        dt: float,
        segment: Segment,
        steps: int,
        skip: int = 0,
        held: Flags | None = None,
    ) -> None:
        hoomd = require_hoomd()
        self._geometry = geometry
        self._count = len(bodies.rows)
        self._depths: list[float] = []
        self.simulation = new_simulation(_snapshot(bodies), segment, steps, skip)
        self.simulation.operations.tuners.clear()  # so few particles gain nothing from sorting
        cores = geometry.repulsions()
        moving = np.arange(self._count)
        if held is not None:
            cores = cores | geometry.fence()
            moving = 1 + np.flatnonzero(~held)
        self.forces = forces(self.simulation, geometry, cores, buffer)
        bath = hoomd.md.methods.Langevin(
            hoomd.filter.Tags(moving.tolist()), kT=1.0, default_gamma=1.0, default_gamma_r=(1, 1, 1)
        )
        self.simulation.operations.integrator = hoomd.md.Integrator(
            dt,
            integrate_rotational_dof=True,
            forces=self.forces.forces,
            methods=[bath],
            rigid=self.forces.rigid,
        )

    def run(self, depths: Floats, steps: int) -> Floats:
        """Takes `steps` time steps at the well depths (E_HP, E_HH).

        Returns the new replica, which has a row of coordinates and momenta for each body.
        """
        if depths.tolist() != self._depths:
            self._depths = depths.tolist()
            self.forces.set_wells(self._geometry.attractions(*self._depths))
        run_steps(self.simulation, steps)
        snapshot = self.simulation.state.get_snapshot()
        particles = snapshot.particles
        parts = particles.position, particles.orientation, particles.velocity, particles.angmom
        return np.concatenate([part[: self._count] for part in parts], axis=1)


def _snapshot(bodies: Bodies) -> Any:
    snapshot = require_hoomd().Snapshot()
    snapshot.configuration.box = [*bodies.box, 0, 0, 0]
    particles = snapshot.particles
    rows = bodies.rows
    particles.N = len(rows)
    particles.types = TYPES
    particles.typeid[:] = [TYPES.index("S"), *bodies.kinds]
    particles.position[:] = bodies.wrap(rows[:, POSITION])
    particles.orientation[:] = rows[:, ORIENTATION]
    particles.velocity[:] = rows[:, VELOCITY]
    particles.angmom[:] = rows[:, MOMENTUM]
    particles.moment_inertia[1:] = INERTIA[bodies.kinds]
    return snapshot
