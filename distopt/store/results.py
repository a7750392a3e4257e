"""What distopt answers, and the form that it takes in JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from distopt.arrays import tidy_time
from distopt.control.protocol import Protocol
from distopt.store.protocols import protocol_csv
from distopt.store.rounds import Loss, Node

STOP_REASONS = {
    "converged": "converged",
    "budget": "the budget is spent; raise [budget] and run again to go on",
    "user": "by the script's own rule",
    "iterations": "the optimizer ran out of iterations",
}


@dataclass(frozen=True)
class Yield:
    """A yield at the end of a protocol, with its 95% interval, and its `curve` over `times`.

    `replicas` is the number simulated, and None for a model's prediction. `band` holds the
    interval at each time.
    """

    value: float
    low: float
    high: float
    replicas: int | None = None
    times: list[float] = field(default_factory=list, repr=False)
    curve: list[float] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    band: list[list[float]] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        fields = {key: value for key, value in asdict(self).items() if value is not None}
        return {"yield": fields.pop("value"), **fields}

    def __str__(self) -> str:
        source = f", {self.replicas:,} replicas" if self.replicas else ""
        if self.low == self.high and not self.replicas:
            return f"{self.value:.3f}"
        return f"{self.value:.3f} (95%: {self.low:.3f} to {self.high:.3f}{source})"


@dataclass(frozen=True)
class Constant:
    """The best protocol that never changes."""

    parameters: dict[str, float]
    predicted: Yield
    verified: Yield | None


@dataclass(frozen=True)
class Candidate:
    """One of the distinct local optima."""

    protocol: Protocol
    objective: float
    predicted: float


@dataclass(frozen=True)
class Result:
    """`verified` is the answer, from direct simulation; it is None where nothing was simulated.

    `sampled_time` is the simulated time behind the model, summed over trajectories.
    """

    protocol: Protocol
    predicted: Yield
    verified: Yield | None
    constant: Constant
    stop_reason: str
    target: list[str]
    source: str
    nodes: list[Node] = field(default_factory=list, repr=False)
    rounds: int = 0
    sampled_time: float = 0.0
    optima: list[Candidate] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)
    lost: list[Loss] = field(default_factory=list, repr=False)
    #: Where to simulate next, for a run that has no system to do so itself.
    suggestions: list[Node] = field(default_factory=list, repr=False)
    #: The run whose data this was optimized on. A relative path starts at the result's own folder.
    run: str | None = None

    @classmethod
    def from_dict(cls, data: dict[str, Any], lag: float) -> "Result":
        def measured(fields: dict[str, Any] | None) -> Any:
            return fields and Yield(**{k.replace("yield", "value"): v for k, v in fields.items()})

        def candidate(protocol: dict[str, list[float]], **rest: float) -> Candidate:
            values = np.array([*protocol.values()]).T
            return Candidate(Protocol(tuple(protocol), lag, values), **rest)

        optima, constant = [candidate(**each) for each in data["optima"]], data["constant"]
        plain = "stop_reason", "target", "source", "rounds", "sampled_time", "warnings", "devices"
        return cls(
            protocol=optima[0].protocol,
            predicted=measured(data["predicted"]),
            verified=measured(data["verified"]),
            constant=Constant(
                constant["parameters"],
                measured(constant["predicted"]),
                measured(constant["verified"]),
            ),
            nodes=[Node(**node) for node in data["nodes"]],
            optima=optima,
            lost=[Loss(**loss) for loss in data.get("lost", ())],
            suggestions=[Node(**node) for node in data.get("suggestions", ())],
            run=data.get("run"),
            **{key: data[key] for key in plain if key in data},
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "predicted": self.predicted.to_dict(),
            "verified": self.verified.to_dict() if self.verified else None,
            "constant": {
                "parameters": self.constant.parameters,
                "predicted": self.constant.predicted.to_dict(),
                "verified": self.constant.verified.to_dict() if self.constant.verified else None,
            },
            "nodes": [asdict(node) for node in self.nodes],
            "stop_reason": self.stop_reason,
            "warnings": self.warnings,
            "target": self.target,
            "duration": tidy_time(self.protocol.duration),
            "source": self.source,
            "rounds": self.rounds,
            "sampled_time": self.sampled_time,
            "devices": self.devices,
            "lost": [asdict(loss) for loss in self.lost],
            "suggestions": [asdict(node) for node in self.suggestions],
            "run": self.run,
            "optima": [
                {
                    "objective": optimum.objective,
                    "predicted": optimum.predicted,
                    "protocol": columns(optimum.protocol),
                }
                for optimum in self.optima
            ],
        }

    def tables(self) -> dict[str, str]:
        return {"protocol.csv": protocol_csv(self.protocol)}


def columns(protocol: Protocol) -> dict[str, list[float]]:
    return dict(zip(protocol.names, protocol.values.T.tolist(), strict=True))


@dataclass(frozen=True)
class Imported:
    """What went into a run of existing trajectories."""

    trajectories: int
    frames: int
    frame_time: float
    lag: float
    states: int
    bounds: dict[str, list[float]]
    nodes: list[Node] = field(repr=False)
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Cost:
    """Of one stage of a campaign. On a GPU, the hours are those of one sampler."""

    stage: str
    simulated_time: float
    core_hours: float
    disk_mb: float


@dataclass(frozen=True)
class Check:
    """What short simulations, each `probed_time` long, showed of a config.

    `problems` would spoil a campaign. The `costs` are empty if nothing could be timed.
    """

    source: str
    problems: list[str]
    warnings: list[str]
    device: str | None = None
    probed_time: float = 0.0
    states: int = 0
    costs: list[Cost] = field(default_factory=list)

    @property
    def core_hours(self) -> float:
        return sum(cost.core_hours for cost in self.costs)

    @property
    def disk_mb(self) -> float:
        return sum(cost.disk_mb for cost in self.costs)

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "core_hours": self.core_hours, "disk_mb": self.disk_mb}


@dataclass(frozen=True)
class Status:
    """`state` is `running`, `finished`, `stopped` or `imported`. `round` counts from 0.

    `predicted` is the latest round's best yield, which is the model's word alone.
    """

    state: str
    round: int | None
    nodes: int
    sampled_time: float
    planned_time: float
    budget_time: float | None
    predicted: float | None
    verified: float | None
    stop_reason: str | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
