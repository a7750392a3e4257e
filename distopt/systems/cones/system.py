"""The cones as a system."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.errors import InputError
from distopt.markov.labels import Label
from distopt.systems.base import Device, Replicas, Segment, System
from distopt.systems.blowups import each_on_its_own
from distopt.systems.cones import hoomd_engine
from distopt.systems.cones.bead_forces import BeadForces
from distopt.systems.cones.bodies import Bodies, bare_nanoparticle, icosahedral_capsid, in_new_bath
from distopt.systems.cones.body_forces import BodyForces
from distopt.systems.cones.builtin import box as builtin_engine
from distopt.systems.cones.frames import bodies_in, frame_of
from distopt.systems.cones.physics import HEXAMER, PENTAMER, TIME_STEP, Geometry
from distopt.systems.hoomd import gsd_frames, named_frame, require_gpu, require_hoomd

_ENGINES = {"hoomd": "HOOMD-blue", "builtin": "the built-in engine"}
_FIRST_FREE_USE = 3  # of a stream's generators: those before draw baths and choose snapshots


def _is_capsid(label: Label) -> bool:
    return label[:3] == (12, 30, 30)


def _is_shell(label: Label) -> bool:
    return isinstance(label, tuple) and label[0] + label[1] >= 30 and label[2] >= 10


class Cones(System):
    """Conical subunits that assemble into a capsid on a spherical nanoparticle.

    A replica has a row of numbers for each rigid body: the nanoparticle, the pentamers, the
    hexamers. Labels are the counts (nP, nH, IH, bHH, bHP) of `Bodies.label`, and a state has the
    first three.
    """

    parameters = ("E_HP", "E_HH")

    def __init__(
        self,
        pentamers: int = 90,
        hexamers: int = 210,
        box: float = 120.0,
        height: float = 4.0,
        angle: float = 17.8,
        radius: float = 3.85,
        pentamer_ratio: float = 0.77,
        nanoparticle_radius: float = 8.3,
        attached_within: float | None = None,
        equilibration: float = 50.0,
        forces: Literal["auto", "bodies", "beads"] = "auto",
        buffer: float = 4.0,
        engine: Literal["auto", "hoomd", "builtin"] = "auto",
    ) -> None:
        """`attached_within` is by default 4.7 more than the nanoparticle's radius.

        `forces` and `buffer` are HOOMD's settings. Naming `forces` therefore chooses HOOMD.
        """
        attached_within = attached_within or nanoparticle_radius + 4.7
        self.geometry = Geometry(
            height, angle, radius, pentamer_ratio, nanoparticle_radius, attached_within
        )
        sizes = {
            **vars(self.geometry),
            "pentamers": pentamers,
            "hexamers": hexamers,
            "equilibration": equilibration,
            "buffer": buffer,
        }
        for key, value in sizes.items():
            if not 0 < value < (90 if key == "angle" else 1e5):
                raise InputError(
                    f"system.{key} is {value:g}, which is out of range. It must be positive."
                )
        if self.geometry.radii.min() <= 0:
            raise InputError(
                "These cones end in a point before their last bead. Lower system.height."
            )
        if engine == "builtin" and forces != "auto":
            raise InputError(
                f'system.forces = "{forces}" is a setting of HOOMD, but system.engine is '
                '"builtin". Remove one of the two keys.'
            )
        self.forces = forces
        self.buffer = buffer
        self.engine: str = engine if forces == "auto" else "hoomd"
        smallest = max(
            2 * (self.geometry.keep_out + buffer + height + radius),
            builtin_engine.smallest_box(self.geometry),
        )
        if not box >= smallest:
            raise InputError(f"system.box is {box:g}, but a capsid needs at least {smallest:.3g}.")
        self.kinds = np.repeat([PENTAMER, HEXAMER], [pentamers, hexamers])
        self.box = np.full(3, float(box))
        self.equilibration = equilibration
        self.targets = {"capsid": _is_capsid, "shell": _is_shell}

    def bodies(self, replica: Floats) -> Bodies:
        return Bodies(replica, self.kinds, self.box)

    def initial(self, count: int, rng: np.random.Generator) -> Replicas:
        return np.array([self._bathe(bare_nanoparticle(), rng) for _ in range(count)])

    def advance(self, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
        steps = math.ceil(segment.frame_time / TIME_STEP - 1e-9)
        total = steps * len(segment.schedule)
        dt = segment.frame_time / steps
        first = len(replicas) * self._settling_steps  # `refresh` has the steps before
        boxes = [
            self._box(r, dt, segment, total, first + i * total) for i, r in enumerate(replicas)
        ]
        runs = [map(box.run, segment.schedule, itertools.repeat(steps)) for box in boxes]
        apart = each_on_its_own(runs, replicas, len(segment.schedule))
        yield from map(np.array, zip(*apart, strict=True))

    def refresh(self, replicas: Replicas, segment: Segment) -> Replicas:
        """Replaces each replica's free subunits, and lets them settle while its capsid is held."""
        rng = segment.stream.generator()
        steps = self._settling_steps
        fresh = []
        for i, replica in enumerate(replicas):
            rows = self._bathe(self.bodies(replica).capsid(self.geometry), rng)
            held = self.bodies(rows).attached(self.geometry)
            if not held.all():
                box = self._box(rows, TIME_STEP, segment, steps, i * steps, held)
                rows = box.run(segment.schedule[0], steps)
            fresh.append(rows)
        return np.array(fresh)

    def label(self, replicas: Replicas) -> Sequence[Label]:
        return [self.bodies(replica).label(self.geometry) for replica in replicas]

    def coarsen(self, label: Label) -> Label:
        return label[:3]

    def load(self, source: str) -> Replicas | None:
        """The replica for `empty`, `t4`, the last frame of `FILE.gsd`, or `FILE.gsd:N`."""
        if source in ("empty", "t4"):
            capsid = icosahedral_capsid(self.geometry) if source == "t4" else bare_nanoparticle()
        elif named := named_frame(source):
            capsid = bodies_in(named[0], self.geometry, named[1]).capsid(self.geometry)
        else:
            return None
        return self._bathe(capsid, np.random.default_rng(0))[None]  # `refresh` draws another bath

    def read(self, path: Path) -> Iterator[Label]:
        for frame in gsd_frames(path):
            yield bodies_in(frame, self.geometry, path).label(self.geometry)

    def frame(self, replica: Replicas) -> Any:
        return frame_of(self.bodies(replica), self.geometry)

    def picture(self, replica: Replicas) -> Any:
        return frame_of(self.bodies(replica).capsid(self.geometry), self.geometry)

    def choose_engine(self, device: Device, begun_with: str = "") -> "Cones":
        if self.engine != "auto":
            return self
        earlier = [engine for engine, name in _ENGINES.items() if name in begun_with]
        chosen = copy.copy(self)
        chosen.engine = earlier[0] if earlier else self._engine_on(device)
        return chosen

    def check_gpu(self) -> None:
        if self.forces == "bodies":
            raise InputError('system.forces = "bodies" runs only on CPUs. Leave that key out.')
        if self.engine == "builtin":
            raise InputError(
                "The cones' built-in engine runs only on CPUs, and a run keeps the engine that it "
                'began on. For GPUs, start a run with system.engine = "hoomd".'
            )
        require_gpu()

    def check(self, lower: Floats, upper: Floats) -> None:
        if self.engine == "hoomd":
            require_hoomd()
        elif self.box[0] > builtin_engine.LARGEST_BOX:
            raise InputError(
                f"system.box is {self.box[0]:g}, but the built-in engine is precise only up to "
                f'{builtin_engine.LARGEST_BOX:g}. Lower it, or set system.engine = "hoomd".'
            )
        for name, low, high in zip(self.parameters, lower, upper, strict=True):
            if low < 0.5 or high > 3:
                raise InputError(
                    f"{name} ranges from {low:g} to {high:g}, but must lie within 0.5 to 3. Below, "
                    "beads sink into each other; above, the wells are too stiff for the time step."
                )
        self.initial(1, np.random.default_rng(0))

    def describe(self) -> str:
        return f"{len(self.kinds)} cones on {_ENGINES[self._engine_on('cpu')]}"

    def _engine_on(self, device: Device) -> str:
        if self.engine == "auto":
            return "hoomd" if device == "gpu" else "builtin"
        return self.engine

    @property
    def _settling_steps(self) -> int:
        return math.ceil(self.equilibration / TIME_STEP)

    def _bathe(self, capsid: Bodies, rng: np.random.Generator) -> Floats:
        return in_new_bath(capsid, self.kinds, self.box, self.geometry, rng).rows

    def _box(
        self,
        rows: Floats,
        dt: float,
        segment: Segment,
        steps: int,
        skip: int,
        held: Flags | None = None,
    ) -> hoomd_engine.Box | builtin_engine.Box:
        """A simulation of the bodies in `rows`, on the engine that suits the segment's device.

        Simulations that share a segment's random stream each `skip` the steps that the others take.
        """
        bodies = self.bodies(rows)
        if self._engine_on(segment.device) == "builtin":
            rng = segment.stream.generator(_FIRST_FREE_USE + skip)
            return builtin_engine.Box(bodies, self.geometry, dt, rng, held)
        native = self.forces == "beads" or segment.device == "gpu"
        forces: type[hoomd_engine.Forces] = BeadForces if native else BodyForces
        return hoomd_engine.Box(
            bodies, self.geometry, forces, self.buffer, dt, segment, steps, skip, held
        )
