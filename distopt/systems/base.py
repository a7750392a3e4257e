"""The system interface: all that the samplers know of a simulation."""

import hashlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from distopt.arrays import Floats
from distopt.errors import InputError
from distopt.markov.labels import Label, Predicate
from distopt.markov.trajectories import Observed
from distopt.systems.bonds import BondRule

#: The full states of some replicas: a numeric array with one replica per row of its first axis.
Replicas = NDArray[Any]
Device = Literal["cpu", "gpu"]


def stack_replicas(rows: Iterable[Replicas]) -> Replicas:
    """Stacks single replicas into one array. Flat ones are padded with zeros to the same length."""
    rows = list(rows)
    if len({row.shape for row in rows}) > 1 and all(row.ndim == 1 for row in rows):
        width = max(map(len, rows))
        rows = [np.pad(row, (0, width - len(row))) for row in rows]
    return np.array(rows)


def join_replicas(parts: Sequence[Replicas]) -> Replicas:
    """Concatenates arrays of replicas. Flat replicas are padded with zeros to the same length."""
    if len({part.shape[1:] for part in parts}) > 1 and all(part.ndim == 2 for part in parts):
        width = max(part.shape[1] for part in parts)
        parts = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
    return np.concatenate(parts)


@dataclass(frozen=True)
class Stream:
    """The identity of a random stream. Streams that differ in any field are independent.

    `purpose` names a family, such as a campaign's sampling, and `number` counts within it.
    """

    seed: int
    purpose: str
    number: int = 0

    def __add__(self, count: int) -> "Stream":
        return replace(self, number=self.number + count)

    @property
    def family(self) -> int:
        """A 64-bit hash of the seed and the purpose."""
        digest = hashlib.sha256(f"{self.seed} {self.purpose}".encode()).digest()
        return int.from_bytes(digest[:8], "little")

    def generator(self, use: int = 0) -> np.random.Generator:
        """A NumPy generator for this stream. Each value of `use` gives an independent one."""
        key = np.random.SeedSequence(self.family, spawn_key=(self.number, use))
        return np.random.default_rng(key)


@dataclass(frozen=True)
class Segment:
    """A stretch of simulation. `schedule[f]` holds all the system's parameters during frame f.

    The sampler sets the `device` to simulate on.
    """

    schedule: Floats
    frame_time: float
    stream: Stream
    device: Device = "cpu"


class System(ABC):
    """Advances independent replicas under a schedule of parameters, and labels their states.

    A subclass sets `parameters` and writes `initial`, `advance` and `label`. With a bond rule in
    the config, it writes `frame` in place of `label`. All randomness must come from the generator
    or stream that it is given.
    """

    parameters: Sequence[str]
    #: Sets of states that users can select by name.
    targets: Mapping[str, Predicate] = {}
    #: How many replicas one sampler should advance together.
    batch_size: int = 1
    #: The time between frames, for a system that can only be observed at its multiples.
    frame_time: float | None = None
    _bond_rule: BondRule | None = None
    #: The parameters for a start that is made only to learn what the system looks like.
    _usual_values: Mapping[str, float] = {}

    @abstractmethod
    def initial(self, count: int, rng: np.random.Generator) -> Replicas:
        """Makes `count` replicas at the start of assembly.

        If it has an argument `values`, that gets the first parameters by name, so that it can
        depend on design parameters. An argument `concentration` gets `goal.concentration`, or 1.
        """

    @abstractmethod
    def advance(self, replicas: Replicas, segment: Segment) -> Iterator[Replicas]:
        """Simulates a segment, and yields the array of all replicas after each frame.

        Each replica's row in it must hold all that a restart needs.
        """

    def label(self, replicas: Replicas) -> Sequence[Observed]:
        """Each replica's state, in as much detail as a model may need. None is unassigned.

        For a box in which many clusters assemble, that is a `Clusters`.
        """
        assert self._bond_rule
        return [self._bond_rule(self.frame(row)) for row in replicas]

    def features(self, replicas: Replicas) -> Floats | None:
        """Real numbers that describe each replica, with shape (replicas, features), or None.

        distopt learns states from them. They should not depend on anything that is irrelevant to
        the dynamics, such as the structure's place.
        """
        return None

    def frame_features(self, frame: Any) -> Floats | None:
        """The `features` of a `gsd.hoomd.Frame`, as in a file."""
        return None

    def feature_names(self) -> Sequence[str]:
        """What the report calls the features. By default, they are numbered."""
        return ()

    def coarsen(self, label: Label) -> Label:
        """Maps a detailed label to the state that Markov models use for it."""
        return label

    def load(self, source: str) -> Replicas | None:
        """The replicas that a start's name or file stands for, or None if it is unknown here."""
        return None

    def refresh(self, replicas: Replicas, segment: Segment) -> Replicas:
        """Prepares saved or loaded replicas for a new trajectory, before its first `segment`."""
        return replicas

    def read(self, path: Path) -> Iterator[Observed]:
        """The label of each frame of a GSD file."""
        raise InputError(f"{type(self).__name__} cannot read GSD files.")

    def frame(self, replica: Replicas) -> Any:
        """One replica as a `gsd.hoomd.Frame`, or None if this system has no particles to show."""
        return None

    def picture(self, replica: Replicas) -> Any:
        """The GSD frame that the report draws to illustrate a replica's state."""
        return self.frame(replica)

    def choose_engine(self, device: Device, begun_with: str = "") -> "System":
        """This system with the simulation engine that suits a device, if it has several.

        `begun_with` is what `describe` gave when the run at hand began, and is empty for a new one.
        """
        return self

    def check_gpu(self) -> None:
        """Raises InputError unless the system can use a GPU. It is called on a host with one."""
        raise InputError(f"{type(self).__name__} runs only on CPUs.")

    def check(self, lower: Floats, upper: Floats) -> None:
        """Raises InputError if the system cannot run on this machine, or within these bounds.

        `lower` and `upper` follow the order of `parameters`.
        """
        return None

    def diagnose(self, replica: Replicas, segment: Segment) -> str | None:
        """Describes a fault short of a blow-up, such as an unstable time step, or returns None.

        `distopt check` calls it, to test the dynamics around this replica.
        """
        return None

    def describe(self) -> str:
        """A short name of the system and its engine, for a run's summary."""
        return type(self).__name__

    def _start_arguments(self) -> Collection[str]:
        return inspect.signature(self.initial).parameters

    def _finest_step(self) -> float | None:
        """The time of which a frame's length must be a multiple, or None if any length will do."""
        return self.frame_time
