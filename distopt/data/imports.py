"""What an import reports."""

from dataclasses import dataclass, field

from distopt.data.formats import Plain
from distopt.data.plans import Node


@dataclass(frozen=True)
class Imported(Plain):
    """What an import added to a run, and the `states`, `bounds` and `nodes` that it now has."""

    trajectories: int
    frames: int
    frame_time: float
    lag: float
    states: int
    bounds: dict[str, list[float]]
    nodes: list[Node] = field(repr=False)
    warnings: list[str]
