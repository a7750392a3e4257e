"""Every config key, with its type and default. docs/config.md explains them."""

import math
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    Strict,
    ValidationInfo,
    field_validator,
)

from distopt.control.starts import FAMILIES, Family

MAX_NODES = 2000
DEFAULT_NODES = 200
_FEWEST_REPLICAS = 16
_USUAL_REPLICAS = 1000
TRIAL_FRAMES = 200  # in the duration, until a lag is chosen


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _as_selector(value: Any) -> Any:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_weights(value: Any) -> Any:
    return value if isinstance(value, dict) else {_as_selector(v): 1.0 for v in _as_list(value)}


def _wanted(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return [
        name for name, weight in value.items() if isinstance(weight, int | float) and weight > 0
    ]


def _if_a_table(value: Any) -> Any:
    return value if isinstance(value, dict) else None


def _as_curve(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [[0.0, value]]


Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Positive, Field(le=1)]
Count = Annotated[int, Strict(), Field(ge=0, le=10**8)]
PositiveCount = Annotated[Count, Field(ge=1)]
Processes = Annotated[PositiveCount, Field(le=100_000)]
Numbers = Annotated[list[Number], BeforeValidator(_as_list), Field(min_length=1)]
Selector = Annotated[str, BeforeValidator(_as_selector), Field(min_length=1)]
Selectors = Annotated[list[Selector], BeforeValidator(_as_list)]
Weights = Annotated[dict[str, Positive], BeforeValidator(_as_weights), Field(min_length=1)]
# False is left out, so that a section equals one that was stored without the key.
OnlyIfTrue = Annotated[Annotated[bool, Strict()] | None, AfterValidator(lambda x: x or None)]
Names = Annotated[list[str], BeforeValidator(_as_list)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SystemSection(Section):
    """The config's [system] table. Keys other than `name` are passed to the system as options."""

    model_config = ConfigDict(extra="allow")
    name: str


class BondSection(Section):
    sites: Annotated[list[str], Field(min_length=2, max_length=2)]
    within: Positive


class ClustersSection(Section):
    bonds: Annotated[list[BondSection], BeforeValidator(_as_list), Field(min_length=1)]
    composition: Names = []
    count_bonds: Annotated[bool, Strict()] = False
    count_pairs: OnlyIfTrue = None
    largest: Annotated[bool, Strict()] = False
    molecules: OnlyIfTrue = None


class Hold(Section):
    value: Number
    since: Number = 0.0
    until: Positive | None = None


class Parameter(Section):
    value: Number | None = None
    bounds: tuple[Number, Number] | None = None
    log: Annotated[bool, Strict()] | None = None
    scale: Positive | None = None
    initial: tuple[Number, Number] | None = None
    spacing: Positive | None = None
    guess: Numbers | None = None
    start: Number | None = None
    end: Number | None = None
    hold: Annotated[list[Hold], BeforeValidator(_as_list)] = []
    max_rise: NonNegative | None = None
    max_fall: NonNegative | None = None
    magnitude_penalty: NonNegative | None = None
    offset: NonNegative | None = None
    response_time: NonNegative | None = None
    constant: OnlyIfTrue = None

    def coordinate(self, value: float) -> float:
        """A value on the axis along which distances are measured: its logarithm if `log` is set.

        It also turns `scale` and `spacing` into lengths along that axis.
        """
        return math.log(value) if self.log else value

    def physical(self, coordinate: float) -> float:
        """The inverse of `coordinate`."""
        return math.exp(coordinate) if self.log else coordinate

    @property
    def extent(self) -> float:
        """The distance between the parameter's bounds, or their logarithms if `log` is set."""
        assert self.bounds
        return self.coordinate(self.bounds[1]) - self.coordinate(self.bounds[0])

    @property
    def may_turn_log(self) -> bool:
        """Whether distopt may choose a logarithmic scale for this parameter.

        It may if the bounds are positive, and the user has set none of `log`, `scale` and
        `spacing`.
        """
        positive = self.bounds is not None and self.bounds[0] > 0
        return positive and self.log is None and self.scale is None and self.spacing is None


class Goal(Section):
    """The config's [goal] table. Of a target with `weights`, `target` has the wanted parts."""

    target: Annotated[Selectors, BeforeValidator(_wanted)] = []
    weights: Annotated[
        dict[str, Number] | None, BeforeValidator(_if_a_table), Field(validation_alias="target")
    ] = None
    duration: Positive
    reach: Positive | None = None
    concentration: Annotated[Number, Field(ge=1e-3, le=1e3)] | None = None
    start: Weights | None = None
    # The target as it was given, and the config's names that it uses.
    _given: list[str] | None = PrivateAttr(None)
    _names: dict[str, list[str]] = PrivateAttr(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What the goal means, with any names spelt out."""
        weights = {"weights": [[*part] for part in self.parts.values()]} if self.weights else {}
        return self.model_dump(mode="json", exclude_none=True) | weights

    @property
    def concentration_factor(self) -> float:
        """The `concentration`, which is 1 if it is not set."""
        return self.concentration or 1.0

    @property
    def parts(self) -> dict[str, tuple[float, list[str]]]:
        """The weight and the selectors of each part of a weighted target, by its name."""
        weights = self.weights or {}
        return {name: (weight, self._names.get(name, [name])) for name, weight in weights.items()}

    @property
    def products(self) -> list[str]:
        """The selectors of all states that count for the yield, or against it."""
        weighted = (selector for _, selectors in self.parts.values() for selector in selectors)
        return [*dict.fromkeys([*self.target, *weighted])]

    @property
    def selectors(self) -> list[str]:
        return [*self.products, *(self.start or ())]


class ModelSection(Section):
    lag: Positive
    choose_lag: Annotated[bool, Strict()] | None = None
    name: str | None = None
    options: dict[str, Any] = {}
    states: str | None = None
    estimator: str = "counts"
    min_count: PositiveCount = 1
    min_self_count: Count = 0
    shapes: Annotated[PositiveCount, Field(le=1000)] = 200
    shape_range: tuple[Positive, Positive] | None = None
    refine: bool = True
    learn: Annotated[bool, Strict()] | None = None
    resamples: Annotated[Count, Field(ge=4, le=10_000)] = 16
    grid: Annotated[NonNegative, Field(le=0.25)] | None = None


class NodeGroup(Section):
    at: dict[str, Numbers]
    round: Literal[0, 1] = 0
    start: Weights | None = None
    trajectories: PositiveCount | None = None
    length: Positive | None = None


class Sampling(Section):
    along: str | None = None
    trajectories: PositiveCount | None = None
    length: Positive | None = None
    frame_time: Positive | None = None
    nodes: list[NodeGroup] = []
    restarts: Count = 8
    restart_length: Positive | None = None
    peak_importance: Share = 0.02
    mean_importance: Share = 0.005
    precision: Share = 0.025
    min_gain: NonNegative = 0.002
    max_interpolation_error: Positive | None = None
    trial: Count | None = None
    snapshots: Count = 512
    max_edge: Positive | None = None
    margin: Positive | None = None
    batch: PositiveCount | None = None
    segment: Positive | None = None
    gsd: Count = 0
    overlap: Annotated[NonNegative, Field(le=0.9)] = 0.0


class Budget(Section):
    trajectories: PositiveCount | None = None
    time: Positive | None = None
    nodes: Annotated[PositiveCount, Field(le=MAX_NODES)] | None = None
    rounds: PositiveCount = 20


class Optimizer(Section):
    method: Literal["lbfgs", "imex"] = "lbfgs"
    smoothing: NonNegative = 2e-4
    shape: Literal["cycles"] | None = None
    stability: Annotated[list[tuple[NonNegative, NonNegative]], BeforeValidator(_as_curve)] = []
    terms: Names = []
    guesses: Names = []
    linear: Annotated[bool, Strict()] | None = None
    starts: Annotated[Count, Field(le=10_000)] = 8
    finalists: PositiveCount | None = None
    families: Annotated[list[Family], BeforeValidator(_as_list), Field(min_length=1)] = [*FAMILIES]
    restarts: Count = 0
    noise: Literal["plain", "biased"] = "plain"
    noise_size: Positive = 0.1
    step: Positive = 1.5
    tolerance: Positive = 1e-5
    max_iterations: PositiveCount = 200


class Verification(Section):
    replicas: Count | None = None
    constant_replicas: PositiveCount | None = None
    baselines: Annotated[bool, Strict()] | list[Literal["constant", "ramp", "two-step"]] = False
    gsd: Count = 0


class FeedbackSection(Section):
    observe: str | None = None
    every: Positive | None = None
    trajectories: Count | None = None
    rounds: Count = 20
    method: Literal["exact", "replan"] = "exact"
    points: Annotated[Count, Field(ge=2, le=100_000)] = 289
    open_loop_replicas: Count | None = None


class Resources(Section):
    ray: Annotated[bool, Strict()] = True
    cpus: Processes | None = None
    samplers: Processes | None = None
    interpolants: Processes | None = None
    cache_mb: Positive = 1000.0
    device: Literal["cpu", "gpu", "auto"] = "auto"
    samplers_per_gpu: Annotated[PositiveCount, Field(le=1000)] = 1
    retries: Annotated[Count, Field(le=100)] = 2
    timeout: Positive | None = None
    max_lost: Annotated[NonNegative, Field(lt=1)] = 0.1
    wait: Positive = 1800.0
    ship: Names = []
    accept_edits: Annotated[bool, Strict()] = False


class Config(Section):
    """Validated settings. Make one with `load_config`."""

    seed: Annotated[int, Strict(), Field(ge=0)] = 0
    folder: str = "."
    report: Annotated[bool, Strict()] = True
    imported: list[str] = []
    system: SystemSection | None = None
    clusters: ClustersSection | None = None
    parameters: dict[str, Parameter]
    names: dict[str, Annotated[Selectors, Field(min_length=1)]] | None = None
    goal: Goal
    model: ModelSection
    sampling: Sampling = Sampling()
    budget: Budget = Budget()
    optimizer: Optimizer = Optimizer()
    verification: Verification = Verification()
    feedback: FeedbackSection = FeedbackSection()
    resources: Resources = Resources()

    # What a script gave as objects in place of names, by the names that stand in for them.
    _objects: dict[str, Any] = PrivateAttr(default_factory=dict)
    # Whether resources.accept_edits was given for this call, and does not merely stand in a file.
    _accepts_now: bool = PrivateAttr(False)

    @field_validator("goal")
    @classmethod
    def _with_names_spelt_out(cls, goal: Goal, info: ValidationInfo) -> Goal:
        names = info.data.get("names") or {}
        target = [selector for each in goal.target for selector in names.get(each, [each])]
        used = {name: names[name] for name in goal.weights or goal.target if name in names}
        if not used:
            return goal
        spelt_out = goal.model_copy(update={"target": [*dict.fromkeys(target)]})
        spelt_out._given = goal.target
        spelt_out._names = used
        return spelt_out

    @property
    def target_name(self) -> str:
        """The user's name for the target, or else its selectors."""
        own = [name for name, each in (self.names or {}).items() if {*each} == {*self.goal.target}]
        return own[0] if own else " or ".join(self.goal.target)

    @property
    def yield_name(self) -> str:
        """What a yield is of: the target, or a weighted sum such as `right − 3 × wrong`."""
        terms = [
            f"{'−' if weight < 0 else '+'} {f'{abs(weight):g} × ' * (abs(weight) != 1)}{name}"
            for name, weight in (self.goal.weights or {}).items()
        ]
        return " ".join(terms).removeprefix("+ ") or self.target_name

    @property
    def design(self) -> list[str]:
        """The names of the controlled parameters that never change within a trajectory."""
        return [name for name, parameter in self.controls.items() if parameter.constant]

    @property
    def controls(self) -> dict[str, Parameter]:
        """The parameters that a protocol sets."""
        return {name: p for name, p in self.parameters.items() if p.bounds is not None}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: p.value for name, p in self.parameters.items() if p.value is not None}

    @property
    def budget_time(self) -> float:
        """The simulated time that a campaign may sample, which is infinite without a budget."""
        count = self.budget.trajectories
        return count * self.goal.duration if count else self.budget.time or math.inf

    @property
    def budget_trajectories(self) -> float:
        """The budget in trajectories of the goal's duration."""
        return self.budget_time / self.goal.duration

    @property
    def replicas(self) -> int:
        """The number of replicas that verify a protocol.

        Unless the config sets it, that is half the budget in trajectories, within sensible limits.
        """
        if self.verification.replicas is not None:
            return self.verification.replicas
        return round(min(max(self.budget_trajectories / 2, _FEWEST_REPLICAS), _USUAL_REPLICAS))

    @property
    def feedback_trajectories(self) -> int:
        """The budget of a feedback campaign, which by default is the size of its verification."""
        given = self.feedback.trajectories
        return self.replicas if given is None else given

    def to_record(self) -> dict[str, Any]:
        """The settings as a run or a result stores them, without `resources.accept_edits`."""
        data = self.to_dict()
        del data["resources"]["accept_edits"]
        return data

    def to_dict(self) -> dict[str, Any]:
        """The settings as a TOML file has them, where the target keeps its names."""
        data = self.model_dump(mode="json", exclude_none=True)
        if self.feedback == FeedbackSection():
            del data["feedback"]
        listed = list(self.goal._given or self.goal.target)
        data["goal"]["target"] = data["goal"].pop("weights", listed)
        return data
