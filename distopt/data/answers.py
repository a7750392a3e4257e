"""The parts of a result that answer further questions: cycles, the shortest time and design."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from distopt.data.formats import table_csv
from distopt.data.yields import Yield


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
