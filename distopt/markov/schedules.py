"""Assigns each window of a trajectory under changing parameters to the node that counts it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from distopt.arrays import Flags, Floats, Integers

#: The node of a window that counts nowhere.
LEFT_OUT = -1
#: The most that a parameter may change within a window, in cells of the listed nodes.
MOST_DRIFT = 0.5


@dataclass(frozen=True)
class Schedule:
    """The parameter values that a trajectory ran under, one row for each stored frame interval.

    The frames that are analysed may be spaced otherwise: frame t is the stored frame `clock[t]`.
    Windows may be counted at the first `listed` planned nodes, which are those that the run had at
    the time.
    """

    values: Floats
    clock: Integers
    listed: int = 0

    def held(self, frames: int) -> "Schedule":
        """The schedule extended by so many of the run's `frames`, in which the last values hold."""
        spacing = self.clock[-1] / max(len(self.clock) - 1, 1)
        later = (np.arange(len(self.clock), len(self.clock) + frames) * spacing + 1e-6).astype(int)
        clock = np.append(self.clock, later)
        rows = np.minimum(np.arange(max(clock[-1], 1)), len(self.values) - 1)
        return Schedule(self.values[rows], clock, self.listed)


@dataclass(frozen=True)
class Steered:
    """The parameters of trajectories under feedback, which each took their own turns.

    `taken` (trajectories, stored frame intervals) holds indices into the `courses`. They were
    chosen once in `every` of those intervals.
    """

    courses: Sequence[Schedule]
    taken: Integers
    every: int

    def by_window(self, lag_frames: int) -> Integers:
        """The course of each window, as (trajectories, windows).

        A window across an observation is left out even if the course stayed the same. Whether it
        did depends on the state midway, so such windows would be a biased sample.
        """
        clock = self.courses[0].clock
        firsts = clock[:-lag_frames]
        is_within = firsts // self.every == (clock[lag_frames:] - 1) // self.every
        return np.where(
            is_within, self.taken[:, firsts.clip(max=self.taken.shape[1] - 1)], LEFT_OUT
        )


@dataclass(frozen=True)
class FineLattice:
    """A fine lattice in parameter space, whose points count the windows of changing protocols.

    It goes through `origin`, and has so many `points` to a `cell`. The cell is given in
    coordinates, which are logarithms for the parameters with `log`.
    """

    origin: Floats
    cell: Floats
    log: Flags
    points: int = 8

    @classmethod
    def finest(cls, origin: Floats, cell: Floats, log: Flags) -> "FineLattice":
        """The finest lattice that is affordable for this number of parameters.

        Finer is better, since binning the parameter values blurs a sharp threshold in the rates.
        """
        return cls(origin, cell, log, max(8, 64 // len(cell) ** 2))

    def windows(self, schedule: Schedule, lag_frames: int) -> tuple[Floats, Flags]:
        """Each window's mean parameters, in cells, and whether they are steady enough to count."""
        clock = schedule.clock
        cells = self.to_cells(schedule.values)
        firsts = clock[:-lag_frames]
        spans = clock[lag_frames:] - clock[:-lag_frames]
        if not len(spans) or np.ptp(spans):  # the lag is no multiple of the stored frames' spacing
            return np.zeros((len(spans), len(self.cell))), np.zeros(len(spans), bool)
        span = max(1, int(spans[0]))
        sums = np.cumsum(np.vstack([0 * cells[:1], cells]), axis=0)
        highest, lowest = (
            extreme(cells, span, axis=0, origin=-(span // 2))[firsts]
            for extreme in (ndimage.maximum_filter1d, ndimage.minimum_filter1d)
        )
        means = ((sums[firsts + span] - sums[firsts]) / span).clip(lowest, highest)
        return means, ((highest - lowest).max(axis=1) <= MOST_DRIFT + 1e-9) & (spans > 0)

    def place(
        self,
        listed: Floats,
        schedules: Sequence[Schedule],
        sizes: Sequence[Integers],
        lag_frames: int,
    ) -> tuple[Floats, list[Integers]]:
        """Assigns each window of some parameter schedules to the node at which it is counted.

        Returns the parameter values of all nodes, and for each schedule the node index of each
        window. A window that lies at one of the planned (`listed`) nodes counts there, and any
        other at the nearest lattice point. Those points follow the listed nodes in the order of
        their first windows, and each lies at the mean of its windows, weighted by `sizes`, the
        numbers of trajectories in each window of each schedule.
        """
        means, steady = zip(*(self.windows(s, lag_frames) for s in schedules), strict=True)
        lengths = [*map(len, means)]
        all_means = np.concatenate(means)
        exact = _numbered(np.vstack([self.to_cells(listed), all_means]).round(6) + 0.0)
        firsts = np.unique(exact, return_index=True)[1].astype(np.int32)
        places = firsts[exact[len(listed) :]]
        known = np.repeat([schedule.listed for schedule in schedules], lengths)
        weights = np.concatenate(sizes)
        counted = np.concatenate(steady) & (weights > 0)
        between = counted & (places >= known)
        points = _numbered(np.floor(all_means[between] * self.points + 0.5000001))
        places[between] = len(listed) + points
        places[~counted] = LEFT_OUT
        weights = weights[between]
        sums = np.array(
            [np.bincount(points, weights * column) for column in all_means[between].T]
        ).T
        centres = self.from_cells((sums / np.bincount(points, weights)[:, None]).round(9))
        return np.vstack([listed, centres]), np.split(places, np.cumsum(lengths)[:-1])

    def to_cells(self, points: Floats) -> Floats:
        offsets = self._coordinates(points) - self._coordinates(self.origin)
        return (offsets / self.cell).round(9)

    def from_cells(self, cells: Floats) -> Floats:
        coordinates = self._coordinates(self.origin) + cells * self.cell
        return np.where(self.log, np.exp(coordinates * self.log), coordinates)

    def _coordinates(self, points: Floats) -> Floats:
        return np.where(self.log, np.log(np.where(self.log, points, 1)), points)


def _numbered(rows: Floats) -> Integers:
    """A number for each row of an array: equal rows share one, in order of first occurrence."""
    changes = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]
    _, firsts, inverse = np.unique(rows[changes], axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse][np.cumsum(changes) - 1].astype(np.int32)
