"""The results that distopt returns, and their form in JSON."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, computed_field

from distopt.arrays import Floats, tidy_time
from distopt.control.protocol import Protocol
from distopt.data.formats import Plain, adapter, columns, table_csv
from distopt.data.identities import Edit, Identity
from distopt.data.plans import Node
from distopt.data.protocol_files import protocol_files
from distopt.data.rounds import Loss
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
_IF_ANY = Field(exclude_if=lambda value: value is None)


@dataclass(frozen=True)
class Yield(Plain):
    """A yield at the end of a protocol, with its 95% interval, and its `curve` over `times`.

    `replicas` is the number simulated, and None for a model's prediction. `band` holds the interval
    at each time. For a box of clusters, the yield is the share of its `subunits` that are in the
    target, and a prediction also gives that of an `infinite_box`. If parameters may have systematic
    errors, this is the yield without them; `worst` is the lowest yield, and its `offsets` are the
    errors that give it. For a weighted target, the yield is the weighted sum of the shares in
    `parts`.
    """

    value: Annotated[float, Field(alias="yield")]
    low: float
    high: float
    replicas: Annotated[int | None, _IF_ANY] = None
    times: list[float] = field(default_factory=list, repr=False)
    curve: list[float] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    band: list[list[float]] = field(default_factory=list, repr=False)
    subunits: Annotated[int | None, _IF_ANY] = None
    infinite_box: Annotated[float | None, _IF_ANY] = None
    worst: Annotated["Yield | None", _IF_ANY] = None
    offsets: Annotated[dict[str, float] | None, _IF_ANY] = None
    parts: Annotated[dict[str, float] | None, _IF_ANY] = None

    @classmethod
    def of(
        cls, times: Floats, curve: Floats, band: Floats, warnings: list[str], **details: Any
    ) -> "Yield":
        """The yield that is the end of a `curve` over `times`, which has this `band`."""
        tidy = [*map(tidy_time, times)]
        return cls(0, 0, 0, times=tidy, warnings=warnings, **details).along(curve, band)

    def along(self, curve: Floats, band: Floats) -> "Yield":
        """A copy with another curve and band, and so with another final value and interval."""
        low, high = band[-1].tolist()
        ends = replace(self, value=float(curve[-1]), low=low, high=high)
        return replace(ends, curve=curve.tolist(), band=band.tolist())

    def __repr__(self) -> str:
        return f"<Yield {self}>"

    def __str__(self) -> str:
        source = f", {self.replicas:,} {self.units}" if self.replicas else ""
        value, low, high = (
            yield_text(number, self.high) for number in (self.value, self.low, self.high)
        )
        is_exact = self.low == self.high and not self.replicas
        texts = [value if is_exact else f"{value} (95%: {low} to {high}{source})"]
        if self.infinite_box is not None:
            texts.append(f"{yield_text(self.infinite_box, self.high)} in an infinite box")
        texts += (f"{yield_text(share)} of {name}" for name, share in (self.parts or {}).items())
        return "; ".join(texts)

    @property
    def units(self) -> str:
        """The word for the independent simulations behind the yield: boxes or replicas."""
        return "boxes" if self.subunits else "replicas"

    def gain_over(self, other: "Yield", name: str = "") -> "Gain":
        """This yield minus the `other`, with a 95% interval from theirs (Newcombe's method).

        If both have a worst case under errors of the parameters, those are compared instead. `name`
        says which baseline the other is.
        """
        if self.worst and other.worst:
            return self.worst.gain_over(other.worst, name)
        gain = self.value - other.value
        low = gain - math.hypot(self.value - self.low, other.high - other.value)
        high = gain + math.hypot(self.high - self.value, other.value - other.low)
        return Gain(name, gain, low, high, bool(self.replicas and other.replicas))

    def exceeds(self, other: "Yield") -> bool:
        """Whether this yield is higher than another by more than their intervals allow."""
        gain = self.gain_over(other)
        return gain.low > 0 and gain.value > 1e-3 * abs(self.value)


@dataclass(frozen=True)
class Gain:
    """By how much a protocol's yield exceeds that of the baseline `over`, with the 95% interval.

    `simulated` is true if both yields were verified, and false if the gain is a prediction.
    """

    over: str
    value: float
    low: float
    high: float
    simulated: bool

    def __str__(self) -> str:
        size = max(abs(self.low), abs(self.high))
        value, low, high = (yield_text(each, size) for each in (self.value, self.low, self.high))
        subject = "The protocol gains" if self.simulated else "The model predicts a gain of"
        interval = f" ({low} to {high})" if low != high else ""
        return f"{subject} {value} over the best {self.over}{interval}."


def yield_text(value: float, size: float | None = None) -> str:
    """Formats a yield with three decimals, or with enough to show two digits of `size`.

    By default, `size` is the yield itself.
    """
    size = value if size is None else size
    decimals = 1 - math.floor(math.log10(size)) if size > 0 else 3
    return f"{value:.{min(max(3, decimals), 8)}f}"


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
class Hold:
    duration: float
    values: dict[str, float]


@dataclass(frozen=True)
class Cycle:
    """A protocol as a `lead_in`, `count` cycles of some `steps`, and an `ending`.

    The lead-in and the ending may take no time. `free` is the predicted yield of the best protocol
    of any shape.
    """

    period: float
    count: int
    steps: list[Hold]
    lead_in: Hold
    ending: Hold
    free: Yield

    @property
    def program(self) -> list[tuple[str, int, Hold]]:
        """The holds in order, each with the part that it belongs to, and how often that runs."""
        steps = (("cycle", self.count, step) for step in self.steps)
        parts = ("lead-in", 1, self.lead_in), *steps, ("ending", 1, self.ending)
        return [part for part in parts if part[2].duration]

    def table(self) -> str:
        rows = ([part, n, hold.duration, *hold.values.values()] for part, n, hold in self.program)
        return table_csv(["part", "repeats", "duration", *self.ending.values], rows)


@dataclass(frozen=True)
class Reach:
    """The shortest `time` in which the model reaches a yield, between `low` and `high`.

    Those are None beyond the goal's duration. `constant_time` is the best constant protocol's, and
    None beyond the `horizon`.
    """

    value: Annotated[float, Field(alias="yield")]
    time: float | None
    low: float | None
    high: float | None
    constant_time: float | None
    horizon: float

    def __str__(self) -> str:
        goal = f"a yield of {self.value:g}"
        if self.time is None:
            return f"No protocol was found that reaches {goal}. This is the best in goal.duration."
        high = f"{self.high:g}" if self.high else "beyond goal.duration"
        interval = f" ({self.low or self.time:g} to {high})" if self.low != self.high else ""
        constant = f"The best constant needs {self.constant_time or 0:g}."
        if not self.constant_time:
            constant = f"No constant does within {self.horizon:g}."
        return f"The model reaches {goal} in a time of {self.time:g}{interval}. {constant}"


@dataclass(frozen=True)
class Design:
    """A design parameter's chosen `value`, and the best `predicted` yields at some `values`."""

    value: float
    values: list[float]
    predicted: list[float]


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
    plain: Annotated[Baseline | None, _IF_ANY] = None
    cycle: Annotated[Cycle | None, _IF_ANY] = None
    reach: Annotated[Reach | None, _IF_ANY] = None
    design: Annotated[dict[str, Design] | None, _IF_ANY] = None
    identity: Identity | None = None
    edits: list[Edit] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    target_name: Annotated[str | None, _IF_ANY] = None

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
        """The protocol's and each baseline's yield: verified if both are, and else predicted."""
        return {
            baseline.name: (self.verified, baseline.verified)
            if self.verified and baseline.verified
            else (self.predicted, baseline.predicted)
            for baseline in self.baselines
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


@dataclass(frozen=True)
class Cost:
    """The estimated cost of one stage of a campaign. On a GPU, the hours are one sampler's."""

    stage: str
    simulated_time: float
    core_hours: float
    disk_mb: float


@dataclass(frozen=True)
class Check(Plain):
    """The result of `distopt check`: what short runs, each `probed_time` long, showed of a config.

    `problems` would spoil a campaign. The `costs` are empty if nothing could be timed.
    `proposed_lag` is None if the runs were too short to tell.
    """

    source: str
    problems: list[str]
    warnings: list[str]
    device: str | None = None
    probed_time: float = 0.0
    states: int = 0
    costs: list[Cost] = field(default_factory=list)
    proposed_lag: float | None = None
    #: What to tell the user if no label has matched the target.
    unseen_target: str | None = None
    #: How many frames, or clusters of a box, had each label, the commonest first.
    labels: dict[str, int] = field(default_factory=dict, repr=False)
    #: The number of features, their share of the samplers' time, and their part of `disk_mb`.
    features: int = 0
    features_time: float = 0.0
    features_mb: float = 0.0

    @computed_field  # type: ignore[prop-decorator]
    @property
    def core_hours(self) -> float:
        return sum(cost.core_hours for cost in self.costs)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def disk_mb(self) -> float:
        return sum(cost.disk_mb for cost in self.costs)
