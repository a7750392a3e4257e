"""Simulates one box of cones on the built-in engine."""

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import BlowUpError
from distopt.lanes.memory import ROW
from distopt.lanes.values import WIDTH
from distopt.systems.cones import pairs
from distopt.systems.cones.bodies import POSITION, VELOCITY, Bodies, rotational_columns
from distopt.systems.cones.builtin import steps as integrator
from distopt.systems.cones.builtin.forces import measure
from distopt.systems.cones.builtin.layout import (
    BODY_BLOCK,
    CLASSES,
    MIDDLE_BEAD,
    PAIR_BLOCK,
    Lists,
    PairList,
    State,
    aligned_zeros,
    potentials,
)
from distopt.systems.cones.physics import INERTIA, Geometry

INNER_SKIN = 0.9
OUTER_SKIN = 6.0
#: Places have 32 bits, so in this box they resolve a hundredth of a thermal step.
LARGEST_BOX = 1e6


def smallest_box(geometry: Geometry) -> float:
    """The shortest side of a box in which no body can touch two periodic images of another."""
    table = pairs.pair_table(geometry.repulsions() | geometry.fence(), geometry.attractions(0, 0))
    offsets = pairs.bead_offsets(geometry, geometry.offsets[MIDDLE_BEAD])
    return 2 * (float(pairs.reach(table, offsets).max()) + INNER_SKIN)


class Box:
    """A simulation of one nanoparticle and its conical subunits on the built-in engine.

    With `held`, those subunits and the nanoparticle stay put, and no others can attach.
    """

    def __init__(
        self,
        bodies: Bodies,
        geometry: Geometry,
        dt: float,
        rng: np.random.Generator,
        held: Flags | None = None,
    ) -> None:
        self._start = bodies
        self._geometry = geometry
        self._dt = dt
        self._cores = geometry.repulsions()
        self._mobile = np.ones(len(bodies.rows), bool)
        if held is not None:
            self._cores = self._cores | geometry.fence()
            self._mobile = np.append(False, ~held)
        kinds = np.append(pairs.NANOPARTICLE, bodies.kinds)
        self._slots = np.argsort(np.argsort(kinds, kind="stable"))  # each row's place in the blocks
        middle = geometry.offsets[MIDDLE_BEAD]
        self._arms = np.where(kinds == pairs.NANOPARTICLE, 0, middle)[:, None]
        self._offsets = pairs.bead_offsets(geometry, middle)
        ends = self._offsets[0, [0, -1]]
        self._skins = integrator.Skins(*np.array([INNER_SKIN, OUTER_SKIN, *ends], np.float32))
        self._state = self._new_state(kinds, rng)
        self._lists = self._new_lists(16 * len(kinds) + 128)
        self._depths: list[float] = []

    def run(self, depths: Floats, steps: int) -> Floats:
        """Takes `steps` time steps at the well depths (E_HP, E_HH).

        Returns the new replica, which has a row of coordinates and momenta for each body.
        """
        if depths.tolist() != self._depths:
            self._depths = depths.tolist()
            table = pairs.pair_table(self._cores, self._geometry.attractions(*self._depths))
            self._potentials = potentials(table, self._offsets, INNER_SKIN)
        while True:
            status, steps = integrator.run(
                self._state, self._lists, self._potentials, self._skins, self._dt, steps
            )
            if status == integrator.DONE:
                return self._rows()
            if status == integrator.BLOWN_UP:
                raise BlowUpError(
                    "It blew up: a cone was thrown across the box. Check the start for overlaps, "
                    "and the geometry under [system]."
                )
            self._lists = self._new_lists(2 * len(self._lists.outer.first))

    def measure(self) -> tuple[Floats, Floats]:
        """The Morse and repulsive energies, and the forces and torques with shape (2, bodies, 3).

        Call it after `run`.
        """
        state = self._state._replace(loads=np.zeros_like(self._state.loads))
        energies = np.zeros((2, WIDTH), np.float32)
        measure(state, self._lists, self._potentials, energies)
        loads = state.loads[self._slots].astype(float)
        torques = np.cross(self._get("axis"), loads[:, 4:7] + self._arms * loads[:, :3])
        return energies.sum(axis=1, dtype=float), np.array([loads[:, :3], torques])

    def _new_state(self, kinds: Integers, rng: np.random.Generator) -> State:
        bodies = self._start
        unit = bodies.box / 2**32
        axes = bodies.axes()
        middles = bodies.wrap(bodies.rows[:, POSITION] + self._arms * axes)
        places = np.rint(middles / unit).astype(np.int64).astype(np.int32)
        inverse = np.append(1 / INERTIA, np.zeros((1, 3)), axis=0)[kinds]
        blocks = aligned_zeros((-(-len(kinds) // WIDTH),), BODY_BLOCK)
        for name, values in {
            "place": places,
            "axis": axes,
            "velocity": bodies.rows[:, VELOCITY],
            "angular_momentum": bodies.angular_momenta(),
            "time_step": self._dt * self._mobile,
            "arm": self._arms[:, 0],
            "across": inverse[:, 0],
            "extra_along": inverse[:, 2] - inverse[:, 0],
        }.items():
            blocks[name][self._slots // WIDTH, ..., self._slots % WIDTH] = values
        poses = aligned_zeros((len(blocks) * WIDTH + 2, ROW), np.int32)
        poses[self._slots, :3] = places
        poses.view(np.float32)[self._slots, 4:7] = axes
        poses[-1, :3] = np.iinfo(np.int32).min  # the second ghost, half a box from the first
        ends = np.cumsum(np.bincount(kinds, minlength=3))
        return State(
            blocks,
            poses,
            aligned_zeros(poses.shape, np.float32),
            generator=rng.integers(-(2**31), 2**31, (4, WIDTH), np.int32),
            ranges=np.column_stack([np.append(0, ends[:-1]), ends]),
            unit=np.repeat(unit.astype(np.float32)[:, None], WIDTH, axis=1),
        )

    def _new_lists(self, room: int) -> Lists:
        """Allocates empty neighbour lists, each with `room` for that many pairs."""
        starts = np.append(np.zeros(len(CLASSES), np.int64), -1)
        outer, inner, doubtful = (
            PairList(first, second, starts.copy())
            for first, second in aligned_zeros((3, 2, room), np.int32)
        )
        places = aligned_zeros((len(self._state.blocks), 3, WIDTH), np.int32)
        sure, doubts = np.zeros((2, room), np.int32)
        pair_blocks = aligned_zeros((room // WIDTH,), PAIR_BLOCK)
        return Lists(outer, inner, doubtful, sure, doubts, places, pair_blocks)

    def _rows(self) -> Floats:
        start = self._start
        axes = self._get("axis")
        momenta = self._get("angular_momentum")
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        momenta[0] = 0  # the nanoparticle does not turn
        orientations, quaternion_momenta = rotational_columns(axes, momenta)
        positions = start.wrap(self._get("place") * start.box / 2**32 - self._arms * axes)
        rows = np.hstack([positions, orientations, self._get("velocity"), quaternion_momenta])
        return np.where(self._mobile[:, None], rows, start.rows)

    def _get(self, name: str) -> Floats:
        """One field of all bodies, such as "axis", from the SIMD blocks and in the rows' order."""
        field = self._state.blocks[name]
        return field[self._slots // WIDTH, ..., self._slots % WIDTH].astype(float)
