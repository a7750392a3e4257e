"""Cuts trajectories into evenly spaced pieces, and deals those into batches."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, Integers, tidy_time
from distopt.control.policy import Policy
from distopt.data.frames import Frames
from distopt.errors import InputError
from distopt.importing.reading import Reading
from distopt.markov.clusters import ClusterFrames, Clusters
from distopt.markov.labels import UNASSIGNED, sort_labels
from distopt.markov.trajectories import Trajectories, mixed_labels
from distopt.systems.base import Stream

SLACK = 0.02  # of a frame time, by which a rounded time may be off
_LONG_HOLD = 4  # lags, from which on values within a ramp become a node
_BATCH_FRAMES = 2_000_000


@dataclass(frozen=True)
class Batch:
    """Imported trajectories that share one schedule of the parameters.

    `values` has each parameter during each frame, or just once if none of them changes. The other
    fields are as in a `Request`, and `taken` as in a `SampledSegment`.
    """

    values: dict[str, Floats]
    trajectories: Trajectories
    frame_time: float
    fresh: bool
    origin: str
    boxes: Integers | None
    lengths: Integers | None
    stream: Stream | None = None
    policy: Policy | None = None
    taken: Integers = field(default_factory=lambda: np.zeros(0, int))
    concentration: float = 1.0

    @property
    def is_constant(self) -> bool:
        return not self.policy and all(len(values) == 1 for values in self.values.values())

    @property
    def frames(self) -> int:
        return int(np.count_nonzero(self.trajectories.frames != UNASSIGNED))

    @property
    def duration(self) -> float:
        return (self.trajectories.frames.shape[1] - 1) * self.frame_time


def batches(frames: Frames, fresh: Flags, lag: float, reading: Reading) -> Iterator[Batch]:
    """Cuts a source's trajectories into evenly spaced pieces, and yields those in batches.

    Pieces of like length under one schedule share a batch, and are padded with unassigned frames.
    """
    kept, begins, per_lag = _cut(frames, lag, reading)
    codes = frames.codes[kept]
    points = frames.points[kept]
    features = None if frames.features is None else frames.features[kept]
    lengths = np.diff(begins, append=len(codes))
    firsts = begins if isinstance(kept, slice) else kept[begins]
    boxes = np.searchsorted(frames.lengths.cumsum(), firsts, side="right")
    fresh = fresh[boxes] & (np.diff(boxes, prepend=-1) > 0)
    reading.tally["Unassigned frames"] += int(np.count_nonzero(codes == UNASSIGNED))
    # A constant piece has the schedule of its point, and other schedules are numbered after those.
    changes = np.flatnonzero(points[1:] != points[:-1])
    schedules = points[begins]
    ramps: dict[bytes, int] = {}
    is_ramp = np.searchsorted(changes, begins + lengths - 2) > np.searchsorted(changes, begins)
    for n in np.flatnonzero(is_ramp).tolist():
        key = points[begins[n] :][: lengths[n] - 1].tobytes()
        schedules[n] = ramps.setdefault(key, len(frames.values) + len(ramps))
    kinds = np.array([np.log2(lengths).astype(int), per_lag, ~fresh, schedules])
    order = np.lexsort(kinds)
    # Boxes are numbered node by node, so that each node's spread over the bootstrap's groups.
    boxes = np.argsort(np.argsort(np.unique(boxes[order], return_index=True)[1]))[boxes]
    for alike in np.split(order, np.flatnonzero(np.diff(kinds[:, order]).any(axis=0)) + 1):
        first = alike[0]
        columns = np.arange(lengths[alike].max())
        rows = frames.values[points[begins[first] :][: lengths[first] - 1 if is_ramp[first] else 1]]
        values = dict(zip(frames.parameters, rows.T, strict=True))
        most = max(1, _BATCH_FRAMES // len(columns))
        for pieces in np.split(alike, range(most, len(alike), most)):
            block = codes.take(begins[pieces, None] + columns, mode="clip")
            block[columns >= lengths[pieces, None]] = UNASSIGNED
            labelled = _labelled(frames, block)
            if features is not None:
                rows_of_frames = begins[pieces, None] + np.minimum(
                    columns, lengths[pieces, None] - 1
                )
                labelled = replace(labelled, features=features[rows_of_frames])
            timing = tidy_time(lag / per_lag[first]), bool(fresh[first]), frames.source.origin
            yield Batch(values, labelled, *timing, boxes[pieces], lengths[pieces] - 1)


def _labelled(frames: Frames, codes: Integers) -> Trajectories:
    """Makes `Trajectories` of a block of `codes`, with only those labels that occur in it."""
    labels: Any = [*frames.labels, None]
    seen = np.zeros(len(labels), bool)
    seen[codes] = True
    present = [labels[code] for code in np.flatnonzero(seen[:-1]).tolist()]
    if boxes := sum(isinstance(label, Clusters) for label in present):
        if boxes < len(present):
            raise mixed_labels()
        return Trajectories.of_clusters(ClusterFrames.of(np.array(labels)[codes].tolist()))
    states = sort_labels(present)
    return Trajectories(states, Trajectories(frames.labels, codes).over(states))  # type: ignore[arg-type]


def _cut(frames: Frames, lag: float, reading: Reading) -> tuple[Any, Integers, Integers]:
    """Cuts trajectories into pieces of evenly spaced frames.

    Returns which frames are kept, where among those each piece begins, and each piece's number of
    frames per lag. A *stretch* ends with its trajectory or at a quench, and a piece also where
    frames are missing.
    """
    steps = np.diff(frames.times, append=np.nan)
    steps[frames.lengths.cumsum() - 1] = np.nan
    if frames.kind == "table":
        steps[_quenches(frames, steps, lag)] = np.nan
    begins = np.append(0, np.flatnonzero(np.isnan(steps[:-1])) + 1)
    ends = np.append(begins[1:], len(steps))
    kept = np.ones(len(steps), bool)
    uneven = np.fmax.reduceat(steps, begins) > (1 + SLACK) * np.fmin.reduceat(steps, begins)
    for stretch in map(slice, begins[uneven], ends[uneven]):
        kept[stretch], steps[stretch] = _evened(frames, stretch, lag)
    per_lag, misfits = _frames_per_lag(frames, steps, begins, lag)
    steps[begins[misfits]] = np.nan
    rows: Any = slice(None) if kept.all() else np.flatnonzero(kept)
    cuts = np.append(0, np.flatnonzero(np.isnan(steps[rows][:-1])) + 1)
    stretches = np.searchsorted(ends, cuts if kept.all() else rows[cuts], side="right")
    reading.tally["Stray frames between the evenly spaced ones, left out"] += int((~kept).sum())
    reading.tally["Gaps in time, at which trajectories split"] += len(cuts) - len(begins)
    return rows, cuts, per_lag[stretches]


def _quenches(frames: Frames, steps: Floats, lag: float) -> Integers:
    """The rows after which a table's parameters jump, so that the trajectory is cut there.

    These are the last rows of holds, unless the parameters keep changing there for a whole lag.
    """
    ends = np.flatnonzero(np.isnan(steps) | (np.diff(frames.points, append=0) != 0))
    since = frames.times[np.append(0, ends[:-1] + 1)] / lag
    until = frames.times[ends] / lag

    def joined(shorter_than: float) -> Integers:
        """Numbers the holds of the parameters, giving consecutive short holds the same number.

        A hold is short if it lasts fewer than `shorter_than` lags.
        """
        short = until - since < shorter_than
        return np.append(0, np.cumsum(~(short[1:] & short[:-1] & (steps[ends[:-1]] >= 0))))

    brief = joined(1 - SLACK)
    parts = joined(_LONG_HOLD)
    firsts = np.searchsorted(brief, brief)
    restless = (firsts < np.arange(len(ends))) & (until - since[firsts] >= 1 - SLACK)
    ramping = np.isin(parts, parts[restless])
    return ends[:-1][~(ramping[1:] & ramping[:-1] & (steps[ends[:-1]] > 0))]


def usual_step(times: Floats) -> tuple[float, float]:
    """The commonest step between rising times, and how far rounding may carry one from it."""
    steps = np.sort(np.diff(times))
    singles = times.astype(np.float32)
    # Many programs keep times in single precision. Whole numbers that it cannot hold are exact.
    exact = not (times % 1).any() and (singles != times).any()
    blur = 0 if exact else 1.25 * float(np.spacing(abs(singles).max()))
    reach = 2.1 * SLACK * steps + np.minimum(blur, steps / 4)
    ends = np.searchsorted(steps, steps + reach, side="right")
    first = int((ends - np.arange(len(steps))).argmax())
    return float(steps[first : ends[first]].mean()), float(reach[first])


def _evened(frames: Frames, stretch: slice, lag: float) -> tuple[Flags, Floats]:
    """Finds the evenly spaced frames in an uneven stretch of a trajectory.

    Returns which frames are kept, and the time from each to the next, which is NaN at a gap.
    """
    times = frames.times[stretch]
    spacing, reach = usual_step(times)
    steps = np.diff(times)
    following = np.searchsorted(times, times + spacing - reach).clip(max=len(times) - 1)
    in_step = abs(times[following] - times - spacing) <= reach
    in_step[following[in_step]] = True
    off = abs(steps - spacing * (steps / spacing).round().clip(1)) > reach + 1e-6 * steps
    kept = in_step | ~(np.append(off, False) | np.append(False, off))
    regular = abs(np.diff(times[kept]) - spacing) <= reach
    if regular.sum() < len(steps) / 2:
        # No step is the rule, as with frames that are spaced by factors. Those a lag apart count.
        lags = (times - times[0]) / lag
        on_time = abs(lags - lags.round()) <= SLACK * steps.min() / lag
        if (apart := np.diff(lags[on_time]).round() == 1).any():
            kept = on_time
            regular = apart
        elif off.any() and len(steps) > 2:
            row = int(off.argmax())
            raise _fault(
                frames,
                stretch.start,
                f"has the time {times[row + 1]:.12g} after {times[row]:.12g}, but others "
                f"{spacing:.6g} apart. Frames must be evenly spaced: correct or resample them.",
            )
    evened = np.full(len(times), np.nan)
    evened[np.flatnonzero(kept)[:-1][regular]] = np.diff(times[kept])[regular].mean()
    return kept, evened


def _frames_per_lag(
    frames: Frames, steps: Floats, begins: Integers, lag: float
) -> tuple[Integers, Flags]:
    """The number of frames per lag in each stretch of trajectory, and a mask of the misfits.

    The stretches start at the frames `begins`. A misfit's frame spacing does not divide the lag,
    which raises an error unless it has only two frames.
    """
    counts = np.add.reduceat(~np.isnan(steps), begins, dtype=int)
    spacings = np.add.reduceat(np.where(np.isnan(steps), 0, steps), begins) / counts.clip(1)
    # Rounding makes a short stretch's spacing look like another, so it takes that of the longest.
    usual = spacings[counts.argmax()] or lag
    spacings[(abs(spacings - usual) <= SLACK * usual) | (counts == 0)] = usual
    per_lag = (lag / spacings).round().clip(1)
    misfits = abs(lag / spacings - per_lag) > np.minimum(SLACK / 4 * per_lag, 0.25)
    if (refused := misfits & ((counts > 1) | (spacings == usual))).any():
        n = refused.argmax()
        spacing = spacings[n]
        below = max(1, int(lag / spacing))
        clock = frames.source.clock
        in_steps = f" ({spacing / clock[0] * clock[1]:,.0f} steps)" if clock else ""
        raise _fault(
            frames,
            begins[n],
            f"has frames that are {spacing:.6g} apart{in_steps}, and the lag ({lag:g}) is no "
            f"multiple of that. Use {below * spacing:.6g} or {(below + 1) * spacing:.6g}.",
        )
    return np.where(misfits, per_lag[counts.argmax()], per_lag).astype(int), misfits


def _fault(frames: Frames, row: int, cause: str) -> InputError:
    line = frames.lines[np.searchsorted(frames.lengths.cumsum(), row, side="right")]
    which = f", line {line}: this trajectory" if line and frames.kind == "table" else ""
    return InputError(f"{frames.source.path or frames.source.name}{which} {cause}")
