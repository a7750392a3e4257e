"""Values fixed at given times, and limits on how fast parameters change."""

from dataclasses import dataclass

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.compiling import compiled
from distopt.errors import InputError
from distopt.interpolation.domain import Domain, unit_free


@dataclass(frozen=True)
class Limits:
    """The constraints on a protocol of N intervals and d parameters, apart from its domain.

    `pinned` (N, d) holds fixed values, and NaN where a value is free. `rise` and `fall` (N − 1, d)
    are the most that a parameter may change from one row to the next. A `trust_region` (2, N, d)
    holds the lowest and the highest free values, and some protocol that obeys the other limits must
    lie within it.
    """

    pinned: Floats
    rise: Floats
    fall: Floats
    trust_region: Floats | None = None

    @classmethod
    def none(cls, intervals: int, dimension: int) -> "Limits":
        unlimited = np.full((intervals - 1, dimension), np.inf)
        return cls(np.full((intervals, dimension), np.nan), unlimited, unlimited)

    def to_unit(self, domain: Domain) -> "Limits":
        rise = unit_free(self.rise, domain.scale)
        fall = unit_free(self.fall, domain.scale)
        trust_region = None if self.trust_region is None else domain.to_unit(self.trust_region)
        return Limits(domain.to_unit(self.pinned), rise, fall, trust_region)

    @property
    def design(self) -> Flags:
        """Marks the design parameters, which may never change."""
        return ((self.rise == 0) & (self.fall == 0)).all(axis=0) & bool(len(self.rise))

    def holding(self, which: Flags, point: Floats) -> "Limits":
        """These limits, with the parameters marked in `which` fixed at their values in `point`."""
        rise, fall = (np.where(which, np.inf, steps) for steps in (self.rise, self.fall))
        return Limits(np.where(which, point, self.pinned), rise, fall, self.trust_region)

    @property
    def limits_rates(self) -> bool:
        return bool(np.isfinite(self.rise).any() or np.isfinite(self.fall).any())


def within_rates(values: Floats, kept: Flags, limits: Limits, bounds: Domain) -> Floats:
    """The nearest protocol that obeys the rate limits, and has the same values where `kept`."""
    if not limits.limits_rates:
        return values
    pinned_where_kept = Limits(np.where(kept, values, np.nan), limits.rise, limits.fall)
    allowed = Constraints(pinned_where_kept, bounds).project(values)
    assert allowed is not None, "a box of bounds is convex"
    return allowed


class Constraints:
    """The set of protocols that obey some `limits` within a `domain`, and the projection onto it.

    Given the `times` of the intervals, it raises InputError if the limits contradict each other.
    """

    def __init__(self, limits: Limits, domain: Domain, times: Floats | None = None) -> None:
        self._domain = domain
        self._coupled = limits.limits_rates
        width = domain.width
        self._rise = np.minimum(limits.rise, width)
        self._fall = np.minimum(limits.fall, width)
        if times is not None:
            _check(limits, domain, times)
        free = np.isnan(limits.pinned)
        ends = np.array([domain.lower, domain.upper])[:, None]
        ends = ends if limits.trust_region is None else limits.trust_region.clip(*ends)
        lower, upper = np.where(free, ends, limits.pinned)
        if self._coupled:
            _narrow(lower, upper, self._rise, self._fall)
        self._lower = np.where(free, np.minimum(lower, upper), limits.pinned)
        self._upper = np.where(free, upper, limits.pinned)

    def project(self, values: Floats) -> Floats | None:
        """The nearest allowed protocol, or None if none is found.

        The limits hold to rounding error. Where they and a feasibility set both bind, Dykstra's
        algorithm alternates between the two. It can circle on a set that is not convex, so
        after a while its memory is dropped, which settles for a protocol that is merely near.
        """
        inside = self._domain.project(values)
        allowed = (self._obey(inside) == inside).all(axis=1, keepdims=True)
        if allowed.all():  # the limits do not bind
            return inside
        if not self._coupled:  # the rows are independent, so those that are allowed are done
            values = np.where(allowed, inside, values)
        memory = np.zeros((2, *values.shape))
        for iteration in range(400):
            limited = self._obey(values + memory[0])
            inside = self._domain.project(limited + memory[1])
            if (abs(self._domain.offsets(inside, limited)) <= 1e-12).all():
                return limited
            if iteration < 100:
                memory += [values - limited, limited - inside]
            else:
                memory[:] = 0
            values = inside
        return None

    def _obey(self, values: Floats) -> Floats:
        if not self._coupled:
            return np.clip(values, self._lower, self._upper)
        columns = (values.T, self._lower.T, self._upper.T, self._rise.T, self._fall.T)
        return np.column_stack(
            [_nearest_chain(*map(np.array, parts)) for parts in zip(*columns, strict=True)]
        )


def _check(limits: Limits, domain: Domain, times: Floats) -> None:
    for j, name in enumerate(domain.names):
        rows = np.flatnonzero(~np.isnan(limits.pinned[:, j]))
        values = limits.pinned[rows, j]
        for row, value in zip(rows, values, strict=True):
            if not domain.lower[j] <= value <= domain.upper[j]:
                raise InputError(
                    f"{name} is fixed at {value:g} at time {times[row]:g}, but the model covers "
                    f"only {domain.lower[j]:g} to {domain.upper[j]:g}. Fix it within that range, "
                    "or add nodes that reach it."
                )
        for a, b, change in zip(rows, rows[1:], np.diff(values), strict=False):
            key, steps = ("max_rise", limits.rise) if change > 0 else ("max_fall", limits.fall)
            allowed = steps[a:b, j].sum()
            if abs(change) > allowed * (1 + 1e-12):
                raise InputError(
                    f"{name} is fixed at {limits.pinned[a, j]:g} at time {times[a]:g} and at "
                    f"{limits.pinned[b, j]:g} at time {times[b]:g}, but {key} lets it change by "
                    f"only {allowed:.6g} in between. Raise {key} to at least "
                    f"{abs(change) / (times[b] - times[a]):.6g}, or move the fixed values closer."
                )


@compiled()
def _narrow(lower: Floats, upper: Floats, rise: Floats, fall: Floats) -> None:
    """Tightens each interval's bounds in place to what the rate limits and other bounds allow."""
    for j in range(lower.shape[1]):
        for n in range(len(rise)):
            lower[n + 1, j] = max(lower[n + 1, j], lower[n, j] - fall[n, j])
            upper[n + 1, j] = min(upper[n + 1, j], upper[n, j] + rise[n, j])
        for n in range(len(rise) - 1, -1, -1):
            lower[n, j] = max(lower[n, j], lower[n + 1, j] - rise[n, j])
            upper[n, j] = min(upper[n, j], upper[n + 1, j] + fall[n, j])


@compiled()
def _nearest_chain(
    values: Floats, lower: Floats, upper: Floats, rise: Floats, fall: Floats
) -> Floats:
    """The nearest sequence to `values` that obeys bounds and limits on each rise and fall.

    This least-squares projection is found by dynamic programming. The least cost of the rows so far
    is convex in the last value, and its slope is a rising polyline through the points (x, slope).
    Allowing a step opens a flat stretch at the minimum.
    """
    count = len(values)
    x = np.empty(4 * count + 4)
    slope = np.empty(4 * count + 4)
    wide_x = np.empty_like(x)
    wide_slope = np.empty_like(x)
    best = np.empty(count)
    wide_x[0] = lower[0]
    wide_x[1] = upper[0]
    wide_slope[0] = 0.0
    wide_slope[1] = 0.0
    wide = 2
    for n in range(count):
        x[0] = lower[n]
        slope[0] = _read(wide_x, wide_slope, wide, lower[n], True)
        size = 1
        for k in range(wide):
            if lower[n] < wide_x[k] < upper[n]:
                x[size] = wide_x[k]
                slope[size] = wide_slope[k]
                size += 1
        x[size] = upper[n]
        slope[size] = _read(wide_x, wide_slope, wide, upper[n], False)
        size += 1
        falling = 0
        for k in range(size):
            slope[k] += x[k] - values[n]
            falling += slope[k] < 0
        best[n] = _read(slope, x, size, 0.0, False)
        if n < count - 1:
            for k in range(size):
                place = k if k < falling else k + 2
                wide_x[place] = x[k] - fall[n] if k < falling else x[k] + rise[n]
                wide_slope[place] = slope[k]
            wide_x[falling] = best[n] - fall[n]
            wide_x[falling + 1] = best[n] + rise[n]
            wide_slope[falling] = 0.0
            wide_slope[falling + 1] = 0.0
            wide = size + 2
    for n in range(count - 1, -1, -1):
        if n < count - 1:
            best[n] = min(max(best[n], best[n + 1] - rise[n]), best[n + 1] + fall[n])
        best[n] = min(max(best[n], lower[n]), upper[n])
    return best


@compiled()
def _read(x: Floats, y: Floats, size: int, at: float, from_right: bool) -> float:
    """Interpolates the rising polyline through the first `size` points (x, y) at `at`.

    At a jump, `from_right` chooses the side. Beyond its ends, the polyline is flat.
    """
    k = 0
    while k < size and (x[k] <= at if from_right else x[k] < at):
        k += 1
    if k == 0 or k == size:
        return y[min(k, size - 1)]
    return y[k - 1] + (y[k] - y[k - 1]) * (at - x[k - 1]) / (x[k] - x[k - 1])
