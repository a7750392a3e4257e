"""What came of a campaign's rounds, and the history that its next plan rests on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.data.plans import Node, Plan, Request
from distopt.interpolation.domain import point_text
from distopt.markov.labels import Label
from distopt.markov.local import LocalModels
from distopt.markov.partition import Partition
from distopt.markov.schedules import FineLattice
from distopt.markov.states import LabelTable, StateMap


class Decision(NamedTuple):
    """How finely states are divided, where 0 is not at all, and a digest of what decided that."""

    fineness: float
    basis: str


@dataclass(frozen=True)
class Counts:
    """The transition counts at each node (`local`) up to a `round`, and how they were made.

    `table` holds each label's state and targets, and `refined` the coarse states that were split
    into their labels. `basis` is a digest of all settings that the counts depend on. `filled_in`
    has a note for each kind of missing frame that was counted all the same. Where there are
    features, some states may be divided into the parts that were `learned`.
    """

    round: int
    table: LabelTable
    refined: frozenset[Label]
    basis: str
    local: LocalModels
    lattice: FineLattice
    filled_in: Sequence[str] = ()
    decision: Decision | None = None
    learned: Partition | None = None

    def refining(self, states: StateMap) -> StateMap:
        """A map of states, with the splits and parts that these counts have."""
        return replace(states, refined=self.refined, learned=self.learned)

    @property
    def state_of(self) -> dict[Label, Label]:
        states = self.table.state_map(self.refined)
        return {label: states.state(label) for label in self.table.coarse}


@dataclass(frozen=True)
class Outcome:
    """The best protocol and the best constant that a round found for a `goal`, and their yields.

    `protocol` has a row for each lag, and a column for each of the parameters `names`. `question`
    is a hash of what the goal and the states stood for.
    """

    protocol: list[list[float]]
    predicted: float
    constant: list[float]
    constant_predicted: float
    names: list[str]
    goal: dict[str, Any]
    question: str = ""

    def values(self, names: Sequence[str]) -> Floats | None:
        """The protocol with its columns ordered as `names`, or None if it has other parameters."""
        if set(names) != set(self.names):
            return None
        return np.array(self.protocol)[:, [self.names.index(name) for name in names]]


@dataclass(frozen=True)
class Frozen:
    """A `result` as it was when its verification began, and its protocol's `objective` then."""

    result: dict[str, Any]
    objective: float


@dataclass(frozen=True)
class Format1Trial:
    """A trial run in store format 1: its simulated time, and the yield that it gave."""

    replicas: int
    time: float
    observed: float


@dataclass(frozen=True)
class Loss:
    """A batch of trajectories that failed for good, in the segment that began at `parameters`.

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


@dataclass(frozen=True)
class History:
    """A run's rounds so far: the `plans` of what each simulated, and the names of `lost` batches.

    `trials` are the test runs of store format 1, by round. `verifications` are the plans of
    verifications, whose trajectories a later round may have taken as data.
    """

    plans: Sequence[Plan] = ()
    trials: Sequence[tuple[int, Format1Trial]] = ()
    lost: frozenset[str] = frozenset()
    verifications: Sequence[Plan] = ()

    @property
    def imported(self) -> bool:
        """Whether the run began with imported data, which take the place of its first grid."""
        return bool(self.plans) and self.plans[0].imported

    @property
    def sources(self) -> list[str]:
        """The names of all files and runs that were imported."""
        return next((plan.config["imported"] for plan in self.plans[::-1] if plan.imported), [])

    @property
    def nodes(self) -> list[Node]:
        return [node for plan in self.plans for node in plan.nodes]

    def points(self, names: Sequence[str]) -> Floats:
        """The nodes' parameters, with shape (nodes, names)."""
        every = (plan.fixed | node.parameters for plan in self.plans for node in plan.nodes)
        rows = [[values[name] for name in names] for values in every]
        return np.array(rows, float).reshape(-1, len(names))

    def constant_nodes(self) -> list[int]:
        """The numbers of the nodes that have runs of their own. Others only lie along protocols."""
        return sorted({r.node for plan in self.plans for r in plan.requests if r.node is not None})

    def until(self, last_round: int) -> "History":
        trials = [(number, trial) for number, trial in self.trials if number <= last_round]
        return replace(self, plans=self.plans[: last_round + 1], trials=trials)

    def counted(self) -> list[tuple[Plan, Request]]:
        """The batches of trajectories that the latest model is fitted to, each with its plan.

        They are in the order of the rounds that first count them.
        """
        checks = {r.name: (plan, r) for plan in self.verifications for r in plan.requests}
        every = []
        for plan in self.plans:
            every += [(plan, request) for request in plan.requests]
            for check, request in map(checks.__getitem__, plan.adopted):
                every.append((check, replace(request, counted_in=plan.round)))
        gone = self.lost.union(*(plan.replaced for plan in self.plans))
        due = (p for p in every if p[1].counted_in < len(self.plans) and p[1].name not in gone)
        return sorted(due, key=lambda pair: pair[1].counted_in)

    def deferred(self) -> list[Request]:
        """The batches that the last round planned but left for the next round to count."""
        requests = self.plans[-1].requests if self.plans else []
        return [request for request in requests if request.counted_in >= len(self.plans)]

    def paid(self, feedback: str = "") -> "History":
        """Only the rounds of one budget: the campaign's own, or that of a `feedback` question."""
        plans = [plan for plan in self.plans if plan.feedback == feedback]
        return replace(self, plans=plans, trials=() if feedback else self.trials)

    def planned_time(self) -> float:
        """All simulated time that these rounds have planned. Imported data cost nothing."""
        times = [plan.time for plan in self.plans if not plan.imported]
        return tidy_time(math.fsum([*times, *(trial.time for _, trial in self.trials)]))

    def sampled_time(self, own_trials: bool = False) -> float:
        """The simulated time behind the last round's model, without imported data.

        `own_trials` includes that round's test runs, which only store format 1 has.
        """
        later = [request.time for request in self.deferred()]
        if not own_trials:
            later += [trial.time for n, trial in self.trials if n == len(self.plans) - 1]
        return tidy_time(self.planned_time() - math.fsum(later))
