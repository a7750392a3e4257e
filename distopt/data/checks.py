"""What `distopt check` finds out about a config."""

from dataclasses import dataclass, field

from pydantic import computed_field

from distopt.data.formats import Plain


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
