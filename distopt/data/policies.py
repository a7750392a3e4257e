"""The result of `feedback`, and a policy's form in JSON."""

from dataclasses import asdict, dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, PositiveInt

from distopt.arrays import tidy_time
from distopt.control.policy import Policy
from distopt.control.protocol import Protocol
from distopt.data.formats import protocol_csv, table_csv
from distopt.data.yields import Yield
from distopt.interpolation.domain import point_text
from distopt.markov.labels import label_text
from distopt.markov.partition import Partition

POLICY_FILE = "policy.json"


@dataclass(frozen=True)
class Rule:
    """In the `states` that a selector names, between two times, hold these `parameters`.

    Without `states`, it holds in any. Without `parameters`, it follows the best protocol.
    """

    states: str | None
    since: float
    until: float
    parameters: dict[str, float] | None

    def covers_all(self, policy: Policy) -> bool:
        return self.states is None and not self.times(policy)

    def times(self, policy: Policy) -> str:
        """When it holds, in words. It is empty for a rule that always does."""
        since = f"from time {self.since:g}" if self.since else ""
        ends = self.until < tidy_time(policy.otherwise.duration)
        return f"{since} until {'' if since else 'time '}{self.until:g}".strip() if ends else since

    @property
    def action(self) -> str:
        return f"set {point_text(self.parameters)}" if self.parameters else "follow protocol.csv"


@dataclass(frozen=True)
class PolicyTrial:
    """How a round's policy did in `replicas` runs from the start, by the `time` when they ended.

    The `forecast` of the `observed` yield was made before they ran. `attempts` is the policy's.
    """

    round: int
    time: float
    replicas: int
    observed: float
    forecast: float
    attempts: int = 1


@dataclass(frozen=True)
class Feedback:
    """What `feedback` found. docs/feedback.md describes its form in result.json.

    Attributes:
        policy: The best one found, with its `predicted` and `verified` yields.
        protocol: The best without feedback, with its yields `open_loop_predicted` and
            `open_loop_verified`.
        rules: The policy in brief. The first that fits counts. On their own they would yield
            `rules_predicted`.
        sighted_predicted: The yield of the best policy that sees the whole state after every lag,
            if this one sees less.
        stop_reason: As for a `Result`, or None if there were no rounds.
        sampled_time: The simulated time of the rounds under feedback.
        trials: The tests of the policy in those rounds.
    """

    policy: Policy
    predicted: Yield
    protocol: Protocol = field(repr=False)
    open_loop_predicted: Yield
    rules: list[Rule]
    rules_predicted: float
    sighted_predicted: Yield | None
    warnings: list[str]
    verified: Yield | None = None
    open_loop_verified: Yield | None = None
    stop_reason: str | None = None
    sampled_time: float = 0.0
    trials: list[PolicyTrial] = field(default_factory=list, repr=False)

    @property
    def cost_of_sight(self) -> float | None:
        """How much more the model predicts with full sight, or None if the policy has that."""
        sighted = self.sighted_predicted
        return max(0.0, sighted.value - self.predicted.value) if sighted else None

    @property
    def attempts_text(self) -> str:
        if (count := self.policy.attempts) == 1:
            return ""
        return (
            f"The policy makes {count} attempts, and melts what is far from the target between "
            "them. Its trials showed that old structures succeed less often than the model expects."
        )

    def to_dict(self) -> dict[str, Any]:
        def pair(predicted: Yield, verified: Yield | None) -> dict[str, Any]:
            return {"predicted": predicted.to_dict(), "verified": verified and verified.to_dict()}

        sighted = self.sighted_predicted
        return {
            **pair(self.predicted, self.verified),
            "open_loop": pair(self.open_loop_predicted, self.open_loop_verified),
            "full_sight": sighted and {"predicted": sighted.to_dict(), "gain": self.cost_of_sight},
            "rules": [*map(asdict, self.rules)],
            "rules_predicted": self.rules_predicted,
            "attempts": self.policy.attempts,
            "stop_reason": self.stop_reason,
            "sampled_time": self.sampled_time,
            "trials": [*map(asdict, self.trials)],
            "warnings": self.warnings,
        }

    def tables(self) -> dict[str, str]:
        policy = self.policy
        rows = (
            [tidy_time(time), label_text(state), *point]
            for time, points in zip(policy.otherwise.times, policy.values, strict=True)
            for state, point in zip(policy.states, points.tolist(), strict=True)
        )
        return {
            POLICY_FILE: PolicyFile.of(policy).model_dump_json() + "\n",
            "policy.csv": table_csv(["time", "state", *policy.names], rows),
            "protocol.csv": protocol_csv(policy.otherwise),
        }


class PolicyFile(BaseModel):
    """The content of policy.json.

    `turns` has a list for each state: the numbers of the observations at which its course changes,
    each with the new course.
    """

    format: Literal[1] = 1
    names: tuple[str, ...]
    interval: Annotated[float, Field(gt=0)]
    every: PositiveInt
    courses: list[list[list[float]]]
    states: tuple[str | tuple[int, ...], ...]
    fine: list[int]
    turns: list[list[tuple[int, int]]]
    learned: dict[str, Any] | None = None
    attempts: PositiveInt = 1

    @classmethod
    def of(cls, policy: Policy) -> "PolicyFile":
        return cls(
            names=policy.names,
            interval=policy.interval,
            every=policy.every,
            attempts=policy.attempts,
            courses=policy.courses.tolist(),
            states=policy.states,
            fine=[row for row, state in enumerate(policy.states) if state in policy.fine],
            learned=policy.learned and policy.learned.to_dict(),
            turns=[
                [(n, own[n]) for n in np.flatnonzero(np.diff(own, prepend=-1)).tolist()]
                for own in policy.chosen.T.tolist()
            ],
        )

    def policy(self) -> Policy:
        courses = np.array(self.courses)
        chosen = np.zeros((-(-courses.shape[1] // self.every), len(self.states)), int)
        for own, turns in zip(chosen.T, self.turns, strict=True):
            for number, course in turns:
                own[number:] = range(len(courses))[course]
        fine = frozenset(self.states[row] for row in self.fine)
        return Policy(
            self.names,
            self.interval,
            courses,
            self.states,
            chosen,
            self.every,
            fine,
            None,
            Partition.from_dict(self.learned),
            self.attempts,
        )
