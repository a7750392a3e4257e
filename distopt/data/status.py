"""How far a run has come."""

from dataclasses import dataclass, field

from distopt.data.formats import Plain
from distopt.data.results import InColumns


@dataclass(frozen=True)
class ForecastTest:
    """The runs that test the best protocol or policy in a `round`, or else verify it.

    Of those `planned`, so many have `finished`, with the mean yield `simulated`. The `forecast` for
    them was made before they ran.
    """

    round: int | None
    planned: int
    finished: int
    simulated: float
    forecast: float

    @property
    def stage(self) -> str:
        return "Verification" if self.round is None else f"Round {self.round}"


@dataclass(frozen=True)
class Status(Plain):
    """How far a run has come. All times are simulated ones, summed over trajectories.

    Attributes:
        state: `running`, `finished`, `stopped` or `imported`.
        round: The latest, counted from 0.
        sampled_time: Of the `planned_time` of the campaign's rounds so far.
        feedback: If the latest round was one of `feedback`: `running`, `stopped` or `verified`.
        feedback_time: What that campaign has sampled, on a budget of its own.
        predicted: The yield of the best `protocol` so far according to the model.
        tests: The yields that were simulated so far, beside their forecasts.
        time_left: What the rest of the budget and the verification will simulate, at most. Without
            a budget it is a lower bound, since it counts no rounds beyond the one under way.
        core_hours_left: What that takes at the run's own speed, once that is known.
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
    protocol: InColumns | None = None
    tests: list[ForecastTest] = field(default_factory=list, repr=False)
    time_left: float = 0.0
    core_hours_left: float | None = None
    feedback: str | None = None
    feedback_time: float = 0.0

    @property
    def of_feedback(self) -> str | None:
        """How far a feedback campaign has come, in words."""
        states = {
            "running": "is running",
            "stopped": "has verified no policy yet; the same `distopt feedback` command goes on",
            "verified": "has verified its policy",
        }
        sampled = f"has sampled a time of {self.feedback_time:,.10g}, and"
        return f"{sampled} {states[self.feedback]}" if self.feedback else None

    @property
    def left(self) -> str | None:
        """What is left to simulate, in words."""
        if not self.time_left:
            return None
        hours = f", about {self.core_hours_left:.2g} core-hours" if self.core_hours_left else ""
        bound = "at most" if self.budget_time and self.feedback != "running" else "at least"
        return f"a simulated time of {bound} {self.time_left:,.6g}{hours}"
