"""What a planner wants simulated in the next round, before the budget has had its say."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.arrays import Floats, Integers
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
    """

    values: Floats
    replicas: int
    held_for: float | None = None
    starts: Sequence[Label] | None = None
    after: Floats | None = None

    @property
    def lags(self) -> float:
        """The run's cost in lags, summed over its replicas."""
        return self.replicas * (self.held_for or len(self.values))

    def with_only(self, count: int) -> "Run":
        """The same run with fewer replicas, whose starts are spread evenly over this one's."""
        picks = ((np.arange(count) + 0.5) * self.replicas / count).astype(int)
        return replace(self, replicas=count, starts=self.starts and [self.starts[i] for i in picks])


@dataclass(frozen=True)
class PlannedTrial:
    """Runs that test a `protocol`, each with the yield that the model `forecasts` for it.

    `question` is the digest of what those yields stand for.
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
        """The cost of the runs and the trials."""
        in_trials = (run for trial in self.trials for run in trial.runs)
        return sum(run.lags for run in (*self.runs, *in_trials))

    def within(self, lags: float) -> "Allocation":
        """What is left if the runs and trials may cost only so many lags.

        The runs are then thinned evenly. A trial, or a new edge, is of no use in part.
        """
        if self.lags <= lags:
            return self
        counts = whole_numbers(np.array([run.replicas for run in self.runs]) * lags / self.lags)
        runs = [run.with_only(n) for run, n in zip(self.runs, counts.tolist(), strict=True) if n]
        return replace(self, runs=runs, trials=[], visited=[])


def whole_numbers(amounts: Floats) -> Integers:
    """Rounds the running total down, so that small amounts get their turn and the sum holds."""
    totals = np.floor(np.cumsum(amounts) + 1e-9).astype(int)
    return np.diff(totals, prepend=0).reshape(amounts.shape)
