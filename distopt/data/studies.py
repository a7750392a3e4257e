"""The results of sweeps, fits, simplification and the lag check, and their files."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from distopt.arrays import Floats, tidy_time
from distopt.control.protocol import Protocol
from distopt.data.formats import columns, table_csv
from distopt.data.lag_curves import Curves
from distopt.data.protocol_files import protocol_files
from distopt.data.yields import Yield
from distopt.interpolation.domain import point_text

_LISTED = 5


@dataclass(frozen=True)
class Sweep:
    """A table of predicted yields, with one row for each duration, smoothing or constant protocol.

    `over` says which of those varies. `protocols` are the rows' optimized protocols; a sweep over
    constant protocols has none.
    """

    over: str
    rows: list[dict[str, float]]
    protocols: list[Protocol] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {"over": self.over, "rows": self.rows, "warnings": self.warnings}

    def tables(self) -> dict[str, str]:
        files = {"sweep.csv": table_csv(list(self.rows[0]), (list(r.values()) for r in self.rows))}
        for row, protocol in zip(self.rows, self.protocols, strict=False):
            files |= protocol_files(protocol, f"protocol-{row[self.over]:.10g}")
        return files


@dataclass(frozen=True)
class Estimate:
    """The protocol that best reproduces a yield curve, whose points are `measured` at `times`.

    A constant fit also has `parameters` and their `standard_errors`. The `errors` of the points
    are the table's, or else estimated from their scatter.
    """

    protocol: Protocol
    parameters: dict[str, float] | None
    standard_errors: dict[str, float] | None
    times: Floats = field(repr=False)
    measured: Floats = field(repr=False)
    errors: Floats = field(repr=False)
    fitted: Floats = field(repr=False)
    warnings: list[str]

    @property
    def residuals(self) -> Floats:
        return self.measured - self.fitted

    @property
    def rms(self) -> float:
        return float((self.residuals**2).mean() ** 0.5)

    @property
    def chi_squared(self) -> float:
        return float(((self.residuals / self.errors) ** 2).sum())

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "standard_errors": self.standard_errors,
            "rms": self.rms,
            "chi_squared": self.chi_squared,
            "times": self.times.tolist(),
            "residuals": self.residuals.tolist(),
            "protocol": columns(self.protocol),
            "warnings": self.warnings,
        }

    def tables(self) -> dict[str, str]:
        parts = self.times, self.measured, self.errors, self.fitted, self.residuals
        header = ["time", "measured", "error", "fitted", "residual"]
        return {
            **protocol_files(self.protocol),
            "residuals.csv": table_csv(header, zip(*parts, strict=True)),
        }


@dataclass(frozen=True)
class Step:
    """A hold or a ramp of a simplified protocol, from the time `start` to `end`.

    `first` and `last` are the parameters in its first and its last interval.
    """

    start: float
    end: float
    first: dict[str, float]
    last: dict[str, float]

    @property
    def kind(self) -> str:
        return "hold" if self.first == self.last else "ramp"


@dataclass(frozen=True)
class Simplified:
    """A protocol of a few `steps`, with its predicted yield and that of the `original`."""

    protocol: Protocol
    steps: list[Step]
    predicted: Yield
    original: Yield
    warnings: list[str]

    @property
    def cost(self) -> float:
        """The predicted yield that simplifying loses."""
        return self.original.value - self.predicted.value

    def to_dict(self) -> dict[str, Any]:
        return {
            "predicted": self.predicted.to_dict(),
            "original": self.original.to_dict(),
            "cost": self.cost,
            "steps": [{"kind": step.kind, **vars(step)} for step in self.steps],
            "warnings": self.warnings,
        }

    def tables(self) -> dict[str, str]:
        names = self.protocol.names
        header = [
            "start",
            "end",
            "kind",
            *(f"{n}_{end}" for n in names for end in ("first", "last")),
        ]
        rows = (
            [s.start, s.end, s.kind, *(end[name] for name in names for end in (s.first, s.last))]
            for s in self.steps
        )
        return {**protocol_files(self.protocol), "steps.csv": table_csv(header, rows)}


@dataclass(frozen=True)
class Departure:
    """Where a model misses the data: the population of some `states` at a `time`.

    The runs were at or near the `parameters`.
    """

    parameters: dict[str, float]
    time: float
    states: str
    sampled: float
    predicted: float

    def __str__(self) -> str:
        return (
            f"Near {point_text(self.parameters)}, {self.states} has {self.sampled:.2f} at time "
            f"{self.time:g}, and the model {self.predicted:.2f}."
        )


@dataclass(frozen=True)
class Alternative:
    """A lag and a kind of `states`, with the mean `error` of their forecasts of unseen runs.

    `settings` are the config's keys that would choose them.
    """

    lag: float
    states: str
    error: float
    settings: dict[str, Any]


@dataclass(frozen=True)
class LagCheck:
    """The result of testing whether a run's model at its `lag` reproduces its trajectories.

    The `verdict` is `good`, `too short`, `too long` or `inconclusive`. `suggested` is the shortest
    lag that passes along with all longer ones, if there is one. Only for a box of clusters can a
    lag be too long, and there the nearest that passes is suggested. `curves` has the sampled and
    predicted populations of the sets of states in `names`, at each lag that was tried.

    `departures` say where the model at the run's lag misses the data, and `memory` names the states
    that are not Markov. `alternatives` are ranked by their forecasts, and `best` is the first of
    them if it clearly beats the run's own.
    """

    lag: float
    verdict: str
    suggested: float | None
    frame_time: float = field(repr=False)
    names: list[str] = field(repr=False)
    curves: list[Curves] = field(repr=False)
    departures: list[Departure] = field(default_factory=list, repr=False)
    memory: list[str] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list, repr=False)
    best: Alternative | None = None

    @property
    def findings(self) -> list[str]:
        """In words, where the fault lies and which setting would forecast better."""
        lines = [*map(str, self.departures[:_LISTED])]
        if self.memory:
            more = f" and {len(self.memory) - _LISTED} more" if self.memory[_LISTED:] else ""
            lines.append(f"These states have memory: {'; '.join(self.memory[:_LISTED])}{more}.")
        if self.alternatives:
            ranks = (
                f"{a.states} at lag {a.lag:g} ({a.error:.3g})" for a in self.alternatives[:_LISTED]
            )
            lines.append(f"The least errors in forecasts of unseen runs: {'; '.join(ranks)}.")
            settings = self.best.settings.items() if self.best else ()
            options = " ".join(f"--set {key}={json.dumps(value)}" for key, value in settings)
            lines.append(
                f"Take the best with {options}." if options else "None clearly beats the run's own."
            )
        return lines

    @property
    def advice(self) -> str:
        """The verdict in words, and what to do about it."""
        verdict = {
            "good": "passes: its models reproduce the sampled curves within their noise",
            "too short": "is too short: its models miss the sampled curves",
            "too long": "is too long: the box changes too much within it",
            "inconclusive": "cannot be judged: too few runs go from the start to the target",
        }[self.verdict]
        if self.suggested:
            advice = f"Suggested lag: {self.suggested:g}."
        elif self.verdict == "too long":
            advice = "No lag that was tried passes. Save frames more often, or sample more boxes."
        elif self.verdict == "too short":
            advice = "No lag that was tried passes. Use finer states, or longer trajectories."
        else:
            advice = "Sample more trajectories."
        return f"The lag {self.lag:g} {verdict}. {advice}"

    @property
    def rows(self) -> list[dict[str, float]]:
        """A table of how far predicted and sampled populations differ, with a row for each lag.

        `gap` is the largest difference beyond the noise, `resolution` the least that could be seen,
        and `yield_gap` the largest in the yield.
        """
        return [
            {
                "lag": tidy_time(c.lag_frames * self.frame_time),
                "gap": c.gap,
                "resolution": c.resolution,
                "yield_gap": c.yield_gap,
            }
            for c in self.curves
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "lag": self.lag,
            "verdict": self.verdict,
            "suggested": self.suggested,
            "rows": self.rows,
            "departures": [*map(asdict, self.departures)],
            "memory": self.memory,
            "alternatives": [*map(asdict, self.alternatives)],
            "best": self.best and asdict(self.best),
        }

    def tables(self) -> dict[str, str]:
        return {"lags.csv": table_csv(list(self.rows[0]), ([*row.values()] for row in self.rows))}
