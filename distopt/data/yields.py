"""A yield with its interval, and the gain of one yield over another."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

from pydantic import Field

from distopt.arrays import Floats, tidy_time
from distopt.data.formats import IF_ANY, Plain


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
    replicas: Annotated[int | None, IF_ANY] = None
    times: list[float] = field(default_factory=list, repr=False)
    curve: list[float] = field(default_factory=list, repr=False)
    warnings: list[str] = field(default_factory=list)
    band: list[list[float]] = field(default_factory=list, repr=False)
    subunits: Annotated[int | None, IF_ANY] = None
    infinite_box: Annotated[float | None, IF_ANY] = None
    worst: Annotated["Yield | None", IF_ANY] = None
    offsets: Annotated[dict[str, float] | None, IF_ANY] = None
    parts: Annotated[dict[str, float] | None, IF_ANY] = None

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
