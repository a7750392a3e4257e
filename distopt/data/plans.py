"""Requests for simulation, and the plans that group them.

A request says what is simulated and nothing of why. Runs at a node or along a protocol,
verifications and imported trajectories are all described by requests, and all stored alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from pydantic import InstanceOf

from distopt.arrays import Floats, Integers
from distopt.control.policy import Policy
from distopt.data.formats import digest
from distopt.systems.base import Replicas, Segment, Stream

Reason = Literal["initial", "edge", "error", "guided", "explored", "user", "imported"]


@dataclass(frozen=True)
class Node:
    """A point in parameter space with a local Markov model, and when and why it was added."""

    parameters: dict[str, float]
    round: int
    reason: Reason

    @property
    def advice(self) -> str:
        """Why a suggested node is worth simulating."""
        return {
            "edge": "new: the protocol presses on the edge here",
            "error": "new: the interpolation is poor here",
        }.get(self.reason, "more runs: its noise matters most")


@dataclass(frozen=True, eq=False)
class Request:
    """A batch of `replicas` trajectories that one sampler advances together for `frames` frames.

    Attributes:
        name: Identifies the batch within its run.
        schedule: The plan's parameters during each frame, or one row if they never change.
        stream: Segment k has the random stream `stream + k`. None for data from files.
        segment_frames: The most frames that are simulated, and stored, in one piece.
        starts: Each replica's row of the plan's snapshots, or None for the system's own start.
        refresh: Whether the starts begin new trajectories, and so get new velocities.
        fresh: Whether the first frames show where assembly begins.
        node: The listed node that they stay at. Without one, each window finds its own node.
        counted_in: The first round whose model rests on them.
        snapshots: How many restart snapshots each segment saves at most.
        movies: The names of the GSD files that the first replicas are written to.
        origin: Where imported trajectories came from. The same origin is never imported twice.
        boxes: The number of each trajectory's simulation box within its origin. None stands for
            one independent box each.
        lengths: The frames of each imported trajectory, after which it is padded. Imports of store
            formats 1 and 2 have none, and end with their last label.
        policy: The feedback that sets the controlled parameters, with one interval to a frame.
        concentration: That of a box, as a factor of the system's own.
    """

    name: str
    replicas: int
    frames: int
    frame_time: float
    schedule: Floats
    stream: Stream | None
    segment_frames: int
    starts: Integers | None = None
    refresh: bool = True
    fresh: bool = False
    node: int | None = None
    counted_in: int = 0
    snapshots: int = 0
    movies: tuple[str, ...] = ()
    origin: str = ""
    boxes: Integers | None = None
    lengths: Integers | None = None
    policy: InstanceOf[Policy] | None = None
    concentration: float = 1.0

    @property
    def segments(self) -> int:
        return max(1, -(-self.frames // self.segment_frames))

    @property
    def time(self) -> float:
        """The simulated time, summed over the replicas."""
        return self.replicas * self.frames * self.frame_time

    def steered_by(self, policy: Policy) -> "Request":
        """This batch under a policy. It has a frame for each lag, and segments of whole periods."""
        lags = round(self.segment_frames * self.frame_time / policy.interval)
        length = policy.every * max(1, lags // policy.every)
        return replace(
            self, policy=policy, frame_time=policy.interval, segment_frames=length, movies=()
        )

    def segment(self, number: int, columns: list[int]) -> Segment:
        """The instructions for simulating segment `number`, with the parameters in `columns`."""
        assert self.stream
        rows = np.broadcast_to(self.schedule, (max(1, self.frames), self.schedule.shape[1]))
        own = rows[number * self.segment_frames :][: self.segment_frames]
        return Segment(own.take(columns, axis=1), self.frame_time, self.stream + number)


@dataclass(frozen=True)
class Provenance:
    """A file that was imported: its resolved `path`, and the SHA-256 `digest` of its bytes.

    All that store format 1 imported has only a `name`.

    Attributes:
        given: The parameters that it was listed with, as text. Store format 2 did not keep them.
        clock: A time, and the number of the file's steps that last so long.
        concentrations: The least and the most subunits in a unit of volume, if that matters.
    """

    name: str
    path: str = ""
    digest: str = ""
    given: str | None = None
    clock: tuple[float, int] | None = None
    concentrations: tuple[float, float] | None = None

    @property
    def origin(self) -> str:
        return digest(self.path, self.digest)


@dataclass(frozen=True)
class Trial:
    """A protocol that a round tests by running variants of it, with the yields predicted for those.

    `protocol` has a row for each lag, and a column for each controlled parameter. `forecasts` has a
    yield for each batch of trajectories, by its name. `question` is a hash of the goal and the
    states in the round before, whose model made the forecasts.
    """

    protocol: list[list[float]]
    forecasts: dict[str, float]
    question: str = ""


@dataclass(frozen=True, eq=False)
class Plan:
    """Batches of trajectories, or requests, that were planned together.

    A `sampling` or `import` plan is one round of a run.

    Attributes:
        parameters: The names of the columns of the requests' schedules.
        snapshots: The replicas that the requests start from.
        nodes: The nodes that this round adds. Nodes are numbered through the rounds in order.
        config: The settings that it was planned with.
        sources: What an import read.
        replaced: The requests of earlier imports whose trajectories this one holds too.
        adopted: The requests of earlier verifications that count as data from this round on.
        basis: Marks the physics and the starts that a verification holds for.
        feedback: For the plans of a feedback campaign, a digest of the question that it asks.
    """

    kind: Literal["sampling", "import", "verification"]
    parameters: tuple[str, ...]
    requests: list[Request]
    snapshots: Replicas = field(default_factory=lambda: np.zeros(0))
    round: int = 0
    nodes: list[Node] = field(default_factory=list)
    config: dict[str, Any] = field(default_factory=dict)
    sources: list[Provenance] = field(default_factory=list)
    contenders: list[Trial] = field(default_factory=list)
    adopted: list[str] = field(default_factory=list)
    basis: str = ""
    replaced: list[str] = field(default_factory=list)
    feedback: str = ""

    @property
    def imported(self) -> bool:
        return self.kind == "import"

    def values(self, request: Request, names: Sequence[str]) -> Floats:
        """The parameters `names` during each frame of a batch, with shape (frames, names)."""
        columns = self.fixed | dict(zip(self.parameters, request.schedule.T, strict=True))
        rows = np.column_stack(np.broadcast_arrays(*(columns[name] for name in names)))
        return np.broadcast_to(rows, (max(1, request.frames), len(names)))

    @property
    def fixed(self) -> dict[str, Any]:
        """The values of the parameters that were not controlled. A later round may free them."""
        parameters = self.config.get("parameters", {})
        return {name: own["value"] for name, own in parameters.items() if "value" in own}

    def courses(self, request: Request, names: Sequence[str]) -> Floats:
        """Like `values`, for each course of a batch's policy: (courses, frames, names)."""
        policy = request.policy
        assert policy
        courses = np.tile(self.values(request, self.parameters), (len(policy.courses), 1, 1))
        controlled = [*map(self.parameters.index, policy.names)]
        courses[..., controlled] = policy.courses[:, : request.frames]
        return courses[..., [*map(self.parameters.index, names)]]

    @property
    def time(self) -> float:
        """The simulated time of all the plan's trajectories together."""
        return sum(request.time for request in self.requests)
