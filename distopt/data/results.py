"""The result of a campaign or an optimization, and its form in JSON."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, computed_field

from distopt.arrays import tidy_time
from distopt.control.protocol import Protocol
from distopt.data.answers import Cycle, Design, Reach
from distopt.data.formats import IF_ANY, Plain, adapter, columns
from distopt.data.identities import Edit, Identity
from distopt.data.plans import Node
from distopt.data.protocol_files import protocol_files
from distopt.data.rounds import Loss
from distopt.data.yields import Gain, Yield
from distopt.interpolation.domain import point_text

STOP_REASONS = {
    "converged": "converged",
    "unconfirmed": "simulation did not confirm the prediction, and more of it would not help; "
    "trust the verified yield, and see `distopt check-lag`",
    "imprecise": "no run from a snapshot would narrow the interval; add entries to sampling.nodes",
    "budget": (
        "the budget is spent, in trajectories, rounds or nodes; raise [budget] and run again "
        "to go on"
    ),
    "user": "by the script's own rule",
    "iterations": "the optimizer ran out of iterations; raise optimizer.max_iterations",
}
WHY_ROUNDS_DIFFER = (
    "A round's figure is a quick one, for the best protocol of its search. The result's is for the "
    "protocol that was finally chosen, with all corrections."
)


def _from_columns(values: dict[str, list[float]], info: ValidationInfo[Any]) -> Protocol:
    lag, fixed = info.context
    return Protocol(tuple(values), lag, np.array([*values.values()]).T, fixed)


InColumns = Annotated[Protocol, PlainValidator(_from_columns), PlainSerializer(columns)]


@dataclass(frozen=True)
class Constant:
    """The best constant protocol: its parameters, and its predicted and verified yields."""

    parameters: dict[str, float]
    predicted: Yield
    verified: Yield | None


@dataclass(frozen=True)
class Baseline:
    """The best protocol of a simple shape, for comparison: `constant`, `ramp` or `two-step`."""

    name: str
    protocol: InColumns
    predicted: Yield
    verified: Yield | None

    @property
    def description(self) -> str:
        """The values at which a ramp or a two-step protocol begins and ends."""
        (duration, first), *later = replace(self.protocol, fixed={}).holds()
        if not later:
            return f"at {point_text(first)}"
        ends = point_text(first), point_text(later[-1][1])
        if len(later) > 1:
            return "from {} to {}".format(*ends)
        return f"at {ends[0]} until time {duration:g}, and then at {ends[1]}"


@dataclass(frozen=True)
class Candidate:
    """A locally optimal protocol, with its objective and its predicted yield."""

    protocol: InColumns
    objective: float
    predicted: float


@dataclass(frozen=True)
class Result(Plain):
    """What `run` and `optimize` found. docs/commands.md describes its form in result.json.

    Attributes:
        protocol: The best one found.
        predicted: Its yield according to the model.
        verified: Its yield in direct simulation, which is the answer. None if there was none.
        constant: The best protocol that never changes, with its own yields.
        stop_reason: `converged`, `unconfirmed`, `imprecise`, `budget`, `user` or `iterations`.
        target_name: The user's name for the target, or the weighted sum in words.
        source: What was simulated, or else the model.
        sampled_time: The simulated time behind the model, summed over trajectories.
        optima: The distinct local optima, best first.
        baselines: The best constant, ramp and two-step protocol under the same objective.
        plain: The best protocol for an ideal apparatus, with its yields on the real one, if any.
        cycle: The protocol as cycles, if those were asked for.
        reach: The shortest time to `goal.reach`, if that is set.
        design: Each design parameter's value, and how the best yield depends on it.
        concentration: The goal's, as a factor of the system's own, if it is set.
        warnings: All that makes a number here unsafe.
        lost: The batches of trajectories that failed.
        identity: Digests of the physics, the data and the question that it belongs to.
        edits: The changes to the physics that were accepted while its data were simulated.
        versions: The versions of distopt, Python, Ray and HOOMD-blue.
    """

    protocol: Annotated[InColumns, Field(exclude=True)]  # it is the first of the optima
    predicted: Yield
    verified: Yield | None
    constant: Constant
    stop_reason: str
    target: list[str]
    source: str
    nodes: list[Node] = field(default_factory=list)
    rounds: int = 0
    sampled_time: float = 0.0
    optima: list[Candidate] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)
    lost: list[Loss] = field(default_factory=list)
    #: Where to simulate next, for a run that has no system to do so itself.
    suggestions: list[Node] = field(default_factory=list)
    #: The run whose data this was optimized on. A relative path starts at the result's own folder.
    run: str | None = None
    baselines: list[Baseline] = field(default_factory=list)
    plain: Annotated[Baseline | None, IF_ANY] = None
    cycle: Annotated[Cycle | None, IF_ANY] = None
    reach: Annotated[Reach | None, IF_ANY] = None
    design: Annotated[dict[str, Design] | None, IF_ANY] = None
    concentration: Annotated[float | None, IF_ANY] = None
    identity: Identity | None = None
    edits: list[Edit] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    target_name: Annotated[str | None, IF_ANY] = None

    def __repr__(self) -> str:
        return (
            f"<Result for {self.name}: verified {self.verified or 'not yet'}, predicted "
            f"{self.predicted}; {len(self.warnings)} warnings>"
        )

    @property
    def name(self) -> str:
        """What the yields are of."""
        return self.target_name or " or ".join(self.target)

    @property
    def subject(self) -> str:
        """The `source` of the yields, with any other concentration than its own."""
        if not self.concentration:
            return self.source
        return f"{self.source}, at {self.concentration:.3g} times the concentration"

    @property
    def unbeaten(self) -> list[str]:
        """The names of the simple protocols, such as `ramp`, that are not significantly beaten."""
        return [name for name, (ours, theirs) in self._compared.items() if not ours.exceeds(theirs)]

    @computed_field  # type: ignore[prop-decorator]
    @property
    def gains(self) -> list[Gain]:
        """The protocol's gain in yield over the best constant, ramp and two-step protocols."""
        return [ours.gain_over(theirs, name) for name, (ours, theirs) in self._compared.items()]

    @property
    def _compared(self) -> dict[str, tuple[Yield, Yield]]:
        """The protocol's and each baseline's yield: verified if both are, and else predicted.

        The constant is the best of all, since one tied to a fixed end would flatter the gain.
        """
        others: dict[str, Baseline | Constant] = {each.name: each for each in self.baselines}
        return {
            name: (self.verified, other.verified)
            if self.verified and other.verified
            else (self.predicted, other.predicted)
            for name, other in (others | {"constant": self.constant}).items()
        }

    @computed_field  # type: ignore[prop-decorator]
    @property
    def duration(self) -> float:
        return tidy_time(self.protocol.duration)

    @classmethod
    def from_dict(cls, data: dict[str, Any], lag: float, fixed: dict[str, float]) -> "Result":
        """Reads a result from the content of a result.json, with one protocol row per `lag`."""
        return adapter(cls).validate_python(
            {**data, "protocol": data["optima"][0]["protocol"]}, context=(lag, fixed)
        )

    def tables(self) -> dict[str, str]:
        """The text of each file that goes with the result, by the file's name."""
        steps = {"steps.csv": self.cycle.table()} if self.cycle else {}
        return protocol_files(self.protocol) | steps
