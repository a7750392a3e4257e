"""Runs batches of trajectories in segments. Sampling, restarts and verification all go this way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distopt.actors.aggregator import Writer
from distopt.actors.samplers import Samplers
from distopt.arrays import Floats, whole_steps
from distopt.config.schema import Config
from distopt.markov.counts import Trajectories, join_segments
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, Segment, Stream, System
from distopt.systems.sampling import Job

#: Called with the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, float, float], None]

_SEGMENT_LAGS = 100


def silent(stage: str, done: float, total: float) -> None:
    """Shows no progress."""


@dataclass(frozen=True)
class Batch:
    """Replicas that share a schedule of all the system's parameters, with one row per frame.

    Segment k has `segment_frames` frames at most, and the random stream `stream + k`.
    """

    name: str
    count: int
    starts: Replicas | None
    schedule: Floats
    frame_time: float
    segment_frames: int
    stream: Stream
    snapshots: int = 0

    @property
    def segments(self) -> int:
        return -(-len(self.schedule) // self.segment_frames)

    def job(self, number: int, replicas: Replicas | None) -> Job:
        rows = self.schedule[number * self.segment_frames :][: self.segment_frames]
        segment = Segment(np.array(rows), self.frame_time, self.stream + number)
        return Job(self.count, replicas, segment, refresh=number == 0, snapshots=self.snapshots)


@dataclass(frozen=True)
class Archive:
    """A run's store, and the aggregator that writes it."""

    store: RunStore
    writer: Writer


def simulate(
    batches: Sequence[Batch],
    samplers: Samplers,
    archive: Archive | None,
    progress: Progress,
    stage: str,
) -> list[Trajectories]:
    """Each batch's trajectories. Segments that the archive already holds are not run again."""
    total = sum(batch.count * len(batch.schedule) for batch in batches)
    done = 0
    # The longest go first, so that the short ones fill the gaps at the end.
    for i, batch in sorted(enumerate(batches), key=lambda pair: -len(pair[1].schedule)):
        stored = archive.store.segments_done(batch.name) if archive else 0
        done += batch.count * min(stored * batch.segment_frames, len(batch.schedule))
        if stored < batch.segments:
            replicas = (
                archive.store.final(batch.name, stored - 1) if archive and stored else batch.starts
            )
            samplers.submit((i, stored), batch.job(stored, replicas))
    progress(stage, done, total)
    kept: list[list[Trajectories]] = [[] for _ in batches]
    try:
        for (i, number), stretch in samplers.finished():
            batch = batches[i]
            if number + 1 < batch.segments:
                samplers.submit((i, number + 1), batch.job(number + 1, stretch.final))
            else:  # nothing goes on from a batch's last segment
                stretch = replace(stretch, final=stretch.final[:0])
            if archive:
                archive.writer.segment(batch.name, number, stretch)
            else:
                kept[i].append(stretch.trajectories)
            done += batch.count * (stretch.trajectories.frames.shape[1] - 1)
            progress(stage, done, total)
    finally:
        if archive:
            archive.writer.flush()
    if archive:
        return [archive.store.trajectories(batch.name, batch.segments) for batch in batches]
    return [join_segments(segments) for segments in kept]


def batch_slices(count: int, config: Config, system: System) -> list[slice]:
    """Splits replicas into batches of nearly equal size, whatever the number of samplers."""
    batches = -(-count // (config.sampling.batch or system.batch_size))
    return [slice(i * count // batches, (i + 1) * count // batches) for i in range(batches)]


def segment_frames(config: Config, frame_time: float) -> int:
    lag, length = config.model.lag, config.sampling.segment
    lags = whole_steps(length, lag, "sampling.segment", "model.lag") if length else _SEGMENT_LAGS
    return max(1, round(lags * lag / frame_time))
