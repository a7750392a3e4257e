"""What a round should simulate, before the budget has had its say."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from distopt.arrays import Floats
from distopt.data.plans import Reason
from distopt.markov.labels import Label


@dataclass(frozen=True)
class Run:
    """`replicas` trajectories under `values`, which have a row for each lag.

    They begin at the goal's start, unless `starts` says how many begin from snapshots of each
    state. Those snapshots come from runs like the protocol `after`.
    """

    values: Floats
    replicas: int
    starts: Mapping[Label, int] | None = None
    after: Floats | None = None

    @property
    def lags(self) -> int:
        return self.replicas * len(self.values)


@dataclass(frozen=True)
class PlannedTrial:
    """Runs near a `protocol`, each with the yield that the model `forecasts` for it.

    `question` is the digest of what those yields stand for.
    """

    protocol: Floats
    runs: list[Run]
    forecasts: list[float]
    question: str = ""


@dataclass(frozen=True)
class Allocation:
    """Runs at nodes, and runs along protocols.

    Each array of `nodes` is of use only as a whole. `restarts[k, i]` short runs are to start from
    state i at node k, and `least[i]` at each new node. They need not be whole numbers.
    `fresh[k]` whole trajectories are to run from the start at node k.

    The `runs` and the `challenges` go along protocols. The points that they have `visited` become
    nodes, and so extend the feasibility set.
    """

    nodes: list[tuple[Reason, Floats]] = field(default_factory=list)
    restarts: Floats | None = None
    least: Floats | None = None
    fresh: Floats | None = None
    runs: list[Run] = field(default_factory=list)
    challenges: list[PlannedTrial] = field(default_factory=list)
    visited: list[tuple[Reason, Floats]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.nodes or self.lags_along) or any(
            r is not None and r.sum() >= 1 for r in (self.restarts, self.fresh)
        )

    @property
    def lags_along(self) -> int:
        """What the runs along protocols cost."""
        runs = [*self.runs, *(run for each in self.challenges for run in each.runs)]
        return sum(run.lags for run in runs)
