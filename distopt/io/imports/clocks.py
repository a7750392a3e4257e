"""Puts the frames of tables and GSD files in order, and cuts them into evenly spaced pieces."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import InputError
from distopt.io.imports.collection import Collection, Pieces

SLACK = 0.02  # of a frame time, by which a rounded time may be off


@dataclass
class Rows:
    """Frames, each with its trajectory, time, label, parameters and place in a file.

    The last three are numbers: the `codes` and `points` of a `Collection`, and the `lines`.
    """

    path: Path
    ids: Integers
    times: Floats
    codes: Integers
    points: Integers
    lines: Integers
    unit: str = "line"

    def keep(self, which: Integers | Flags) -> None:
        for name in ("ids", "times", "codes", "points", "lines"):  # one at a time, to save memory
            setattr(self, name, getattr(self, name)[which])

    def fault(self, row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{self.path}, {self.unit} {self.lines[row]}: {cause}")


def sort_rows(rows: Rows, collection: Collection) -> Flags:
    """Orders the rows by trajectory and time. Says which are followed by one of their own."""
    goes_on = rows.ids[1:] == rows.ids[:-1]
    firsts = np.flatnonzero(np.append(True, ~goes_on))
    names = rows.ids[firsts]
    if (goes_on & (rows.times[1:] < rows.times[:-1])).any() or len(np.unique(names)) < len(names):
        rows.keep(np.lexsort((rows.times, rows.ids)))
    else:  # in the usual table, only whole trajectories need to move
        order = np.argsort(names)
        lengths = np.diff(firsts, append=len(rows.ids))[order]
        shifts = firsts[order] - (np.cumsum(lengths) - lengths)
        rows.keep(np.repeat(shifts, lengths) + np.arange(len(rows.ids)))
    goes_on = rows.ids[1:] == rows.ids[:-1]
    twice = goes_on & (rows.times[1:] == rows.times[:-1])
    # One time at two points marks a change of the parameters. At a trajectory's first time, or at
    # two times running, it can only mean that trajectories are numbered anew at each node.
    shared = twice & (rows.points[1:] != rows.points[:-1])
    if (shared & np.append(True, ~goes_on[:-1])).any() or (shared[2:] & shared[:-2]).any():
        rows.keep(np.lexsort((rows.points, rows.ids)))
        goes_on = (rows.ids[1:] == rows.ids[:-1]) & (rows.points[1:] == rows.points[:-1])
        twice = goes_on & (rows.times[1:] == rows.times[:-1])
    else:
        twice &= ~shared
    for row in np.flatnonzero(twice & (rows.codes[1:] != rows.codes[:-1]))[:1]:
        raise rows.fault(
            row + 1,
            f"this trajectory has the time {rows.times[row]:.12g} in {rows.unit} {rows.lines[row]} "
            "too, with another state. If two runs share a name or a file, part them. If the times "
            "are rounded, write more digits.",
        )
    if twice.any():
        collection.tally["Repeated frames, counted once"] += int(twice.sum())
        rows.keep(np.append(True, ~twice))
    rows.ids = np.zeros(len(rows.ids), np.int8)  # they have served, and would take much memory
    return goes_on[~twice]


def cut(rows: Rows, goes_on: Flags, steady: Flags, collection: Collection) -> tuple[Pieces, Flags]:
    """Into pieces, after each row that is not `steady`, and wherever frames are missing.

    Frames that stray from their trajectory's spacing are dropped from the rows. The flags say
    which rows were kept.
    """
    steady, firsts = np.append(steady, False), np.append(True, ~goes_on)
    begins = np.flatnonzero(np.append(True, ~steady[:-1]))
    lengths, kept = np.diff(begins, append=len(steady)), np.ones(len(steady), bool)
    steps = np.diff(rows.times, append=np.inf)
    steps[~steady] = np.nan
    uneven = np.fmax.reduceat(steps, begins) > (1 + SLACK) * np.fmin.reduceat(steps, begins)
    for n in np.flatnonzero(uneven).tolist():
        stretch = slice(begins[n], begins[n] + lengths[n])
        kept[stretch], steps[stretch] = _evened(rows, stretch)
    per_lag = _frames_per_lag(rows, steps, begins, lengths, collection.lag)
    ends = np.isnan(steps) | np.repeat(per_lag == 0, lengths)
    stretches, boxes = np.repeat(np.arange(len(begins), dtype=np.int32), lengths), firsts.cumsum()
    if not kept.all():
        collection.tally["Stray frames between the evenly spaced ones, left out"] += int(sum(~kept))
        rows.keep(kept)
        ends, stretches, boxes = ends[kept], stretches[kept], boxes[kept]
    cuts = np.flatnonzero(np.append(True, ends[:-1]))
    gaps = np.count_nonzero(np.diff(stretches[cuts]) == 0)
    collection.tally["Gaps in time, at which trajectories split"] += int(gaps)
    pieces = Pieces(
        codes=rows.codes,
        begins=cuts,
        lengths=np.diff(cuts, append=len(ends)),
        points=rows.points[cuts],
        fresh=np.diff(boxes[cuts], prepend=0) > 0,
        per_lag=np.maximum(per_lag, 1)[stretches[cuts]],
        boxes=boxes[cuts] - 1,
    )
    return pieces, kept


def usual_step(times: Floats) -> tuple[float, float]:
    """The commonest step between rising times, and how far rounding may carry one from it."""
    steps, singles = np.sort(np.diff(times)), times.astype(np.float32)
    # Many programs keep times in single precision. Whole numbers that it cannot hold are exact.
    exact = not (times % 1).any() and (singles != times).any()
    blur = 0 if exact else 1.25 * float(np.spacing(abs(singles).max()))
    reach = 2.1 * SLACK * steps + np.minimum(blur, steps / 4)
    ends = np.searchsorted(steps, steps + reach, side="right")
    first = int((ends - np.arange(len(steps))).argmax())
    return float(steps[first : ends[first]].mean()), float(reach[first])


def _evened(rows: Rows, stretch: slice) -> tuple[Flags, Floats]:
    """Which frames keep to a spacing, and the step from each to the next. It is NaN at a gap."""
    times = rows.times[stretch]
    (spacing, reach), steps = usual_step(times), np.diff(times)
    following = np.searchsorted(times, times + spacing - reach).clip(max=len(times) - 1)
    in_step = abs(times[following] - times - spacing) <= reach
    in_step[following[in_step]] = True
    off = abs(steps - spacing * (steps / spacing).round().clip(1)) > reach + 1e-6 * steps
    kept = in_step | ~(np.append(off, False) | np.append(False, off))
    regular = abs(np.diff(times[kept]) - spacing) <= reach
    if off.any() and regular.sum() < max(2, len(steps) / 2):
        # So many frames are missing that the least step is the spacing, or there is none.
        multiples, kept = steps / steps.min(), np.ones(len(times), bool)
        if (abs(multiples - multiples.round()) > SLACK).any():
            row = int(off.argmax())
            raise rows.fault(
                stretch.start + row + 1,
                f"the time {times[row + 1]:.12g} follows {times[row]:.12g}, but others here are "
                f"{spacing:.6g} apart. Frames must be evenly spaced: correct or resample them.",
            )
        regular = multiples < 1.5
    evened = np.full(len(times), np.nan)
    evened[np.flatnonzero(kept)[:-1][regular]] = np.diff(times[kept])[regular].mean()
    return kept, evened


def _frames_per_lag(
    rows: Rows, steps: Floats, begins: Integers, lengths: Integers, lag: float
) -> Integers:
    """For each stretch at one point. It is 0 for one or two frames that fit no spacing."""
    counts = np.add.reduceat(~np.isnan(steps), begins, dtype=int)
    spans = np.add.reduceat(np.nan_to_num(steps), begins)
    per_lag, waiting, own = np.zeros(len(begins), np.int32), counts > 0, spans / counts.clip(1)
    while waiting.any():
        # Rounding makes one spacing look like several, which are measured together.
        alike = waiting & (own <= own[waiting].min() * (1 + SLACK))
        waiting &= ~alike
        spacing = float(spans[alike].sum() / counts[alike].sum())
        count = round(lag / spacing)
        if count and abs(lag / spacing - count) <= min(SLACK / 4 * count, 0.25):
            per_lag[alike] = count
        elif (telling := alike & ((lengths > 2) | (not per_lag.any()))).any():
            below = max(1, int(lag / spacing))
            raise rows.fault(
                begins[telling.argmax()],
                f"this trajectory's frames are {spacing:.6g} apart, and the lag ({lag:g}) is no "
                f"multiple of that. Use {below * spacing:.6g} or {(below + 1) * spacing:.6g}.",
            )
        elif not (waiting & (lengths > 2)).any() and own[alike].min() > lag:
            break
    return per_lag
