"""What a round of a campaign sets out to do, and what came of it."""

from dataclasses import dataclass
from typing import Literal

from distopt.arrays import Floats
from distopt.interpolation.domain import point_text
from distopt.systems.base import Replicas

Reason = Literal["initial", "edge", "error", "guided", "user", "imported"]


@dataclass(frozen=True)
class Node:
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


@dataclass(frozen=True)
class Request:
    """One batch: `replicas` trajectories of `frames` frames at a node, in `segments` segments.

    Segment k uses the sampling stream number `stream + k`. `starts` index the plan's snapshots,
    one for each replica, or are None for the system's own start. An imported batch has None if it
    holds the beginnings of trajectories, and an empty list if it holds later pieces.
    """

    node: int
    replicas: int
    frames: int
    stream: int
    segments: int
    starts: list[int] | None

    @property
    def name(self) -> str:
        return f"batches/{self.stream:08d}"


@dataclass(frozen=True)
class Plan:
    """The nodes that a round adds, and its batches."""

    round: int
    nodes: list[Node]
    requests: list[Request]
    snapshots: Replicas

    @property
    def frames(self) -> int:
        return sum(request.replicas * request.frames for request in self.requests)

    @property
    def imported(self) -> bool:
        return any(node.reason == "imported" for node in self.nodes)


@dataclass(frozen=True)
class Outcome:
    """A round's best protocol and best constant, with their predicted yields."""

    protocol: Floats
    predicted: float
    constant: Floats
    constant_predicted: float


@dataclass(frozen=True)
class Trial:
    """A trial run of a round's protocol: its simulated time, and the yield that it gave."""

    replicas: int
    time: float
    observed: float


@dataclass(frozen=True)
class Loss:
    """A batch that failed for good, in the segment that began at `parameters`.

    `start` is the file, within the run's folder, with the replicas that this segment began from.
    """

    batch: str
    trajectories: int
    parameters: dict[str, float]
    seed: int
    stream: str
    cause: str
    start: str | None

    def __str__(self) -> str:
        point = point_text(self.parameters, 6)
        start = f" Its start is saved in {self.start}." if self.start else ""
        return (
            f"The simulation from {point} (seed {self.seed}, {self.stream}) failed. "
            f"{self.cause.rstrip('.')}.{start}"
        )
