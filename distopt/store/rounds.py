"""What a round of a campaign sets out to do, and what came of it."""

from dataclasses import dataclass
from typing import Literal

from distopt.arrays import Floats
from distopt.systems.base import Replicas

Reason = Literal["initial", "edge", "error", "guided", "user", "imported"]


@dataclass(frozen=True)
class Node:
    parameters: dict[str, float]
    round: int
    reason: Reason


@dataclass(frozen=True)
class Request:
    """One batch: `replicas` trajectories of `frames` frames at a node, in `segments` segments.

    Segment k uses the sampling stream number `stream + k`. `starts` index the plan's snapshots,
    one for each replica, or are None for the system's own start.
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
