"""Lets a batch go on when some of its replicas blow up.

A system shows a blow-up by NaN or infinity in that replica's row, or by raising `BlowUpError`.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from distopt.arrays import Flags
from distopt.errors import BlowUpError, SimulationError
from distopt.systems.base import Replicas, Segment, Stream, System, join_replicas

_BLOW_UPS = (BlowUpError, FloatingPointError, OverflowError)
_TRIES = 100  # to make a frame blow up again, before the replica is chosen by lot


def is_finite(replicas: Replicas) -> Flags:
    return np.isfinite(replicas).reshape(len(replicas), -1).all(axis=1)


def survivors(
    system: System, replicas: Replicas, segment: Segment, sound: Flags
) -> Iterator[tuple[Replicas, Flags]]:
    """Advances replicas through a segment, and goes on with the others when some blow up.

    After each frame, it yields all replicas and which are still `sound`. One that has blown up
    keeps the last row that it had.
    """
    stream = segment.stream
    done = 0
    total = len(segment.schedule)
    spare = Stream(stream.seed, f"{stream.purpose} {stream.number} after a blow-up")
    streams = (spare + number for number in itertools.count())
    while sound.any() and done < total:
        moving = np.flatnonzero(sound)
        remaining = replace(segment, schedule=segment.schedule[done:], stream=stream)
        try:
            for later in _ending_soundly(system.advance(replicas[moving], remaining), total - done):
                check_replicas(later, len(moving))
                replicas, sound = _updated(replicas, moving, later, is_finite(later))
                done += 1
                yield replicas, sound
                if sound.sum() < len(moving):  # the system's own code might stumble over NaN
                    break
            else:
                return
        except _BLOW_UPS:
            frame = replace(remaining, schedule=segment.schedule[[done]])
            later, kept = _given_a_blow_up(system, replicas[moving], frame, streams)
            replicas, sound = _updated(replicas, moving, later, kept & is_finite(later))
            done += 1
            yield replicas, sound
        stream = next(streams)
    yield from itertools.repeat((replicas, sound), total - done)


def _ending_soundly(frames: Iterable[Replicas], count: int) -> Iterator[Replicas]:
    """Yields a system's `count` frames, but the last only once its generator has finished.

    A system may check a frame for a blow-up after it has yielded it.
    """
    frames = iter(frames)
    yield from itertools.islice(frames, count - 1)
    yield from [*map(copy.copy, frames)]


def each_on_its_own(
    runs: Sequence[Iterable[Replicas]], replicas: Replicas, frames: int
) -> list[Iterator[Replicas]]:
    """Wraps one generator of frames per replica, so that each yields NaN after a blow-up.

    If there is only one replica, its error is raised instead, since that tells the cause.
    """

    def rows(run: Iterable[Replicas], start: Replicas) -> Iterator[Replicas]:
        left = frames
        try:
            for row in run:
                left -= 1
                yield row
        except BlowUpError:
            if len(runs) == 1:
                raise
            yield from itertools.repeat(np.full(start.shape, np.nan), left)

    return [*map(rows, runs, replicas)]


def check_replicas(replicas: Replicas, count: int) -> None:
    if not isinstance(replicas, np.ndarray) or replicas.dtype.kind not in "biuf":
        raise SimulationError("Replicas must be a NumPy array of numbers, one replica per row.")
    if replicas.shape[:1] != (count,):
        raise SimulationError(f"{count} replicas became an array of shape {replicas.shape}.")


def _updated(
    replicas: Replicas, moving: np.ndarray, later: Replicas, kept: Flags
) -> tuple[Replicas, Flags]:
    """Merges one frame's results into the batch. Returns all replicas, and which are sound.

    `later` has the new rows of the replicas with the indices `moving`, and `kept` marks those to
    accept. They are copied, since a system may reuse its array.
    """
    if kept.sum() == len(replicas):
        return later.copy(), kept
    if not kept.any():  # NaN may have made floats of the system's whole numbers
        return replicas, np.zeros(len(replicas), bool)
    rows = np.arange(len(replicas))
    sound = np.zeros(len(replicas), bool)
    rows[moving[kept]] = len(replicas) + np.arange(kept.sum())
    sound[moving[kept]] = True
    return join_replicas([replicas, later[kept]])[rows], sound


def _given_a_blow_up(
    system: System, replicas: Replicas, frame: Segment, streams: Iterator[Stream]
) -> tuple[Replicas, Flags]:
    """Redoes a frame in which the batch raised a blow-up, to single out the replicas at fault.

    Returns the replicas after the frame, and which are sound. To run the frame again with other
    noise would give them a second chance, and flatter the yield. So it is repeated for each half of
    the batch until one of the halves raises too.
    """

    def tried(rows: Replicas) -> Replicas | None:
        try:
            (later,) = system.advance(rows.copy(), replace(frame, stream=next(streams)))
        except _BLOW_UPS:
            return None
        return later

    if len(replicas) == 1:
        return replicas, np.zeros(1, bool)
    halves = np.array_split(replicas, 2)
    for _ in range(_TRIES):
        outcomes = [*map(tried, halves)]
        if any(outcome is None for outcome in outcomes):
            break
    else:
        outcomes[int(next(streams).generator().integers(len(replicas)) >= len(halves[0]))] = None
    parts = [
        _given_a_blow_up(system, half, frame, streams)
        if later is None
        else (later, np.ones(len(half), bool))
        for half, later in zip(halves, outcomes, strict=True)
    ]
    return join_replicas([rows for rows, _ in parts]), np.concatenate([kept for _, kept in parts])
