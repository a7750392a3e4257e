"""The simulations that a planner asks for in the next round, before the budget limits them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.policy import Policy
from distopt.data.plans import Reason
from distopt.markov.labels import Label


@dataclass(frozen=True)
class Run:
    """`replicas` trajectories under the same parameters.

    Attributes:
        values: A row of parameters for each lag, or the one row of a node.
        held_for: For a run at a node, how many lags it lasts.
        starts: For each replica, the state from whose snapshots it starts. By default, they begin
            at the goal's start.
        after: The snapshots come from runs like this protocol, or by default like `values`.
        policy: The feedback that sets the parameters. `values` are then its first course.
    """

    values: Floats
    replicas: int
    held_for: float | None = None
    starts: Sequence[Label] | None = None
    after: Floats | None = None
    policy: Policy | None = None

    @property
    def lags(self) -> float:
        """The cost of these trajectories, in simulated lags summed over the replicas."""
        return self.replicas * (self.held_for or len(self.values))

    def with_only(self, count: int) -> "Run":
        """A copy with only `count` replicas, whose starting states are picked evenly."""
        picks = ((np.arange(count) + 0.5) * self.replicas / count).astype(int)
        return replace(self, replicas=count, starts=self.starts and [self.starts[i] for i in picks])


@dataclass(frozen=True)
class PlannedTrial:
    """Planned runs near a `protocol`, with the yield that the model `forecasts` for each.

    `question` is a hash of the goal and the states that those yields refer to.
    """

    protocol: Floats
    runs: list[Run]
    forecasts: list[float]
    question: str = ""


@dataclass(frozen=True)
class Allocation:
    """The simulations of one round. It is false if there are none.

    Attributes:
        nodes: Points that each get `sampling.trajectories` whole trajectories, and a short run
            from each of the `node_restarts`. Each array is of use only as a whole.
        visited: Points that the runs and trials pass. They become nodes without runs of their own,
            and so extend the feasibility set.
    """

    nodes: list[tuple[Reason, Floats]] = field(default_factory=list)
    node_restarts: Sequence[Label] = ()
    runs: list[Run] = field(default_factory=list)
    trials: list[PlannedTrial] = field(default_factory=list)
    visited: list[tuple[Reason, Floats]] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.nodes or self.lags)

    @property
    def lags(self) -> float:
        """The cost of all runs, including tests of protocols, in lags summed over replicas."""
        in_trials = (run for trial in self.trials for run in trial.runs)
        return sum(run.lags for run in (*self.runs, *in_trials))

    def within(self, lags: float) -> "Allocation":
        """A copy whose runs and trials cost at most so many simulated `lags`.

        If they cost more, the runs are thinned evenly. Trials of protocols and the nodes in
        `visited` are then dropped, since they are of no use in part.
        """
        if self.lags <= lags:
            return self
        counts = whole_numbers(np.array([run.replicas for run in self.runs]) * lags / self.lags)
        runs = [run.with_only(n) for run, n in zip(self.runs, counts.tolist(), strict=True) if n]
        return replace(self, runs=runs, trials=[], visited=[])


def whole_numbers(amounts: Floats) -> Integers:
    """Rounds `amounts` to integers by flooring their running total, so that small ones add up."""
    totals = np.floor(np.cumsum(amounts) + 1e-9).astype(int)
    return np.diff(totals, prepend=0).reshape(amounts.shape)
