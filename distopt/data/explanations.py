"""What `explain` answers, and its files."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.control.protocol import Protocol
from distopt.data.formats import columns, table_csv
from distopt.data.protocol_files import protocol_files
from distopt.markov.labels import Label, label_text


@dataclass(frozen=True)
class Trap:
    """A state outside the target, and the `share` of all trajectories that end there.

    The largest traps have the `time` at which those trajectories lost their chance of the target.
    """

    state: Label
    share: float
    time: float | None


@dataclass(frozen=True)
class Pathway:
    """A sequence of states from a start to the target, its `share` of the yield, and step times."""

    states: list[Label]
    share: float
    times: list[float]


@dataclass(frozen=True)
class Mechanism:
    """The populations, committors, traps and pathways of assembly under one protocol.

    For a box, a share is of the subunits, and a chance is one subunit's.

    Attributes:
        populations: By time and state.
        committors: By time and state, the chance to be in the target at the end. In counted
            trajectories, it is NaN where none was.
        traps: All states that end with a share outside the target, the largest first.
        pathways: The main pathways to the target, the largest first.
        replicas: How many trajectories were counted, or None for a model's prediction.
    """

    states: list[Label] = field(repr=False)
    times: Floats = field(repr=False)
    populations: Floats = field(repr=False)
    committors: Floats = field(repr=False)
    final_yield: float
    traps: list[Trap] = field(repr=False)
    pathways: list[Pathway] = field(repr=False)
    replicas: int | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "yield": self.final_yield,
            **({"replicas": self.replicas} if self.replicas else {}),
            "states": [*map(label_text, self.states)],
            "times": [*map(tidy_time, self.times)],
            "populations": self.populations.tolist(),
            "committors": _plain(self.committors),
            "traps": [vars(trap) | {"state": label_text(trap.state)} for trap in self.traps],
            "pathways": [
                vars(path) | {"states": [*map(label_text, path.states)]} for path in self.pathways
            ],
        }


@dataclass(frozen=True)
class Losses:
    """The yield that is lost if a parameter is too `low` or too `high` by `error` in one interval.

    Both arrays have a value for each interval. The error is in the value that the system really
    sees. It is a difference, unless it `is_factor`.
    """

    error: float
    low: Floats = field(repr=False)
    high: Floats = field(repr=False)
    is_factor: bool

    @property
    def size(self) -> str:
        return f"a factor of {self.error:.3g}" if self.is_factor else f"{self.error:.3g}"


@dataclass(frozen=True)
class Kinetics:
    """At constant parameters: the slowest implied `timescales`, and mean first-passage times.

    The passages lead to the target, from each state and from the start. Their times are infinite
    where it may never be reached.
    """

    timescales: Floats
    passage_times: Floats = field(repr=False)
    passage_time: float


@dataclass(frozen=True)
class Explanation(Mechanism):
    """A protocol's mechanism according to the model. docs/explain.md defines each part.

    Attributes:
        losses: The yield that an error costs, by parameter.
        verified: The mechanism as counted in this protocol's verification, if the run has one.
        constant: The best constant's explanation, if this one is of the optimized protocol.
        kinetics: The timescales and passage times, if a constant protocol was asked for.
    """

    protocol: Protocol = field(repr=False)
    losses: dict[str, Losses] = field(repr=False)
    verified: Mechanism | None = field(repr=False)
    constant: "Explanation | None" = field(default=None, repr=False)
    kinetics: Kinetics | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def gains(self) -> dict[Label, float]:
        """For each trap state, how much less ends in it than under the best constant protocol.

        The values add up to the gain in yield.
        """
        gains = {trap.state: trap.share for trap in self.constant.traps} if self.constant else {}
        for trap in self.traps if self.constant else ():
            gains[trap.state] = gains.get(trap.state, 0) - trap.share
        return dict(sorted(gains.items(), key=lambda pair: -pair[1]))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "protocol": columns(self.protocol),
            "losses": {name: _plain_fields(loss) for name, loss in self.losses.items()},
            "verified": self.verified and self.verified.to_dict(),
            "constant": self.constant and self.constant.to_dict(),
            "gains": [{"state": label_text(x), "gain": gain} for x, gain in self.gains.items()],
            "kinetics": self.kinetics and _plain_fields(self.kinetics),
            "warnings": self.warnings,
        }

    def tables(self) -> dict[str, str]:
        """The text of each CSV file, by its name."""
        names = [*map(label_text, self.states)]
        times = [*map(tidy_time, self.times)]
        losses = {
            f"{name} {side}": getattr(loss, side)
            for name, loss in self.losses.items()
            for side in ("low", "high")
        }
        traps = ([label_text(trap.state), trap.share, trap.time] for trap in self.traps)
        return {
            **protocol_files(self.protocol),
            "populations.csv": table_csv(["time", *names], np.c_[times, self.populations].tolist()),
            "committors.csv": table_csv(["time", *names], np.c_[times, self.committors].tolist()),
            "traps.csv": table_csv(["state", "share", "time"], traps),
            "losses.csv": table_csv(["time", *losses], zip(times, *losses.values(), strict=False)),
        }


def _plain_fields(record: Losses | Kinetics) -> dict[str, Any]:
    return {name: _plain(numbers) for name, numbers in vars(record).items()}


def _plain(numbers: Floats | float) -> Any:
    """A number or an array as JSON values. JSON has no NaN or infinity, so they become null."""
    return np.where(np.isfinite(numbers), numbers, None).tolist()  # type: ignore[call-overload]
