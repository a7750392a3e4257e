"""The colloidal chain as a system."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from distopt.arrays import Floats
from distopt.errors import InputError
from distopt.markov.labels import Label
from distopt.systems.base import Replicas, Segment, System
from distopt.systems.chain import builtin_engine, hoomd_engine
from distopt.systems.chain.physics import MAX_DEPTH, Physics
from distopt.systems.chain.states import OPEN, STRUCTURES, label_chains, with_extensions
from distopt.systems.hoomd import gsd_frames, hoomd_installed, new_frame, require_gpu, require_hoomd


class Chain(System):
    """A colloidal chain that folds in two dimensions, controlled by its beads' well depths.

    A replica has shape (beads, 4): x, y and their velocities.

    There is one parameter per pair of bead types, such as `E_RB`. The engine `auto` is HOOMD
    where that is installed, and the built-in one elsewhere.
    """

    batch_size = 256

    def __init__(
        self,
        sequence: str = "RBRBRB",
        rho: float = 40.0,
        dynamics: Literal["overdamped", "langevin"] = "overdamped",
        engine: Literal["auto", "hoomd", "builtin"] = "auto",
    ) -> None:
        if not re.fullmatch("[A-Z]{3,10}", sequence):
            raise InputError(
                f"system.sequence is {sequence!r}. Give 3 to 10 capital letters, one for each "
                "bead's type, such as 'RBRBRB'."
            )
        if not 15 <= rho <= 200:
            raise InputError(f"system.rho is {rho:g}. The model holds from 15 to 200.")
        self.physics = Physics(sequence, rho, dynamics == "overdamped")
        self.parameters = [f"E_{a}{b}" for a, b in self.physics.type_pairs]
        self.targets = STRUCTURES if len(sequence) == 6 else {}
        self._automatic = engine == "auto"
        self.engine = ("hoomd" if hoomd_installed() else "builtin") if self._automatic else engine

    def initial(self, count: int, rng: np.random.Generator) -> Replicas:
        replicas = np.zeros((count, self.physics.beads, 4))
        replicas[..., 0] = np.arange(self.physics.beads) - (self.physics.beads - 1) / 2
        replicas[..., 2:] = rng.normal(size=(count, self.physics.beads, 2))
        return replicas

    def advance(self, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
        engine = hoomd_engine if self.engine == "hoomd" else builtin_engine
        return engine.advance(self.physics, replicas, segment)

    def label(self, replicas: Replicas) -> Sequence[Label]:
        return with_extensions(label_chains(replicas[..., :2], self.physics), replicas[..., :2])

    def features(self, replicas: Replicas) -> Floats:
        """The inverse distance of each pair of beads that can touch."""
        first, second = self.physics.pairs.T
        return 1 / np.linalg.norm(replicas[:, first, :2] - replicas[:, second, :2], axis=2)

    def frame_features(self, frame: Any) -> Floats:
        return self.features(_unwrapped(frame)[None])[0]

    def feature_names(self) -> Sequence[str]:
        return [f"closeness of beads {i + 1} and {j + 1}" for i, j in self.physics.pairs.tolist()]

    def coarsen(self, label: Label) -> Label:
        return "open" if label in OPEN else label

    def read(self, path: Path) -> Iterator[Label]:
        for number, frame in enumerate(gsd_frames(path)):
            if self.physics.beads != frame.particles.N:
                raise InputError(
                    f"Frame {number} of {path} has {frame.particles.N} particles. "
                    f"It must hold one chain of {self.physics.beads} beads, in order."
                )
            yield from self.label(_unwrapped(frame)[None])

    def frame(self, replica: Replicas) -> Any:
        physics = self.physics
        plane = replica[:, :2] - replica[:, :2].mean(axis=0)
        frame = new_frame(
            [2 * physics.beads] * 2,
            physics.types,
            position=np.pad(plane, ((0, 0), (0, 1))),
            typeid=[physics.types.index(kind) for kind in physics.sequence],
        )
        frame.bonds.N = physics.beads - 1
        frame.bonds.types = ["backbone"]
        frame.bonds.group = np.arange(physics.beads - 1)[:, None] + [0, 1]
        return frame

    def check_gpu(self) -> None:
        if self.engine != "hoomd":
            raise InputError("The chain's built-in engine runs only on CPUs. Use HOOMD-blue.")
        require_gpu()

    def check(self, lower: Floats, upper: Floats) -> None:
        if self.engine == "hoomd":
            require_hoomd()
        for name, low, high in zip(self.parameters, lower, upper, strict=True):
            if low < 0 or high > MAX_DEPTH:
                raise InputError(
                    f"{name} ranges from {low:g} to {high:g}, but the chain's well depths must "
                    f"lie within 0 to {MAX_DEPTH:g}."
                )

    def describe(self) -> str:
        if self.engine == "hoomd":
            return "the chain on HOOMD-blue"
        reason = " (HOOMD-blue is not installed)" if self._automatic else ""
        return f"the chain on the built-in engine{reason}"


def _unwrapped(frame: Any) -> Floats:
    """The places of a frame's beads in the plane, in one piece across the periodic box."""
    width, height, _, tilt = frame.configuration.box[:4]
    cell = np.array([[width, 0], [tilt * height, height]], float)
    bonds = np.diff(frame.particles.position[:, :2].astype(float), axis=0, prepend=0)
    bonds -= np.round(bonds @ np.linalg.inv(cell)) @ cell
    return np.cumsum(bonds, axis=0)
