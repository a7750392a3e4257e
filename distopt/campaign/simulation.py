"""Runs batches of trajectories in segments. Sampling, restarts and verification all go this way."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distopt.actors.aggregator import Writer
from distopt.actors.samplers import Samplers
from distopt.arrays import Floats, tidy_time, whole_steps
from distopt.config.schema import Config
from distopt.errors import SimulationError
from distopt.markov.counts import Trajectories, join_segments
from distopt.store.exports import write_gsd, write_replicas
from distopt.store.rounds import Loss
from distopt.store.run import RunStore
from distopt.systems.base import Replicas, Segment, Stream, System
from distopt.systems.sampling import Failure, Job, Stretch

log = logging.getLogger("distopt")

#: Called with the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, float, float], None]

_SEGMENT_LAGS = 100


def silent(stage: str, done: float, total: float) -> None:
    """Shows no progress."""


@dataclass(frozen=True)
class Batch:
    """Replicas that share a schedule of all the system's parameters, with one row per frame.

    Segment k has `segment_frames` frames at most, and the random stream `stream + k`. The first
    replicas are written to the GSD files that `movies` names. `starts` pairs some replicas with
    the rows to start from, or is None for the system's own start.
    """

    name: str
    count: int
    starts: tuple[Replicas, Sequence[int] | slice] | None
    schedule: Floats
    frame_time: float
    segment_frames: int
    stream: Stream
    snapshots: int = 0
    movies: Sequence[str] = ()

    @property
    def segments(self) -> int:
        return -(-len(self.schedule) // self.segment_frames)

    def job(self, number: int, replicas: Replicas | None) -> Job:
        """`replicas` are those at the end of the segment before, if there is one."""
        if self.starts and not number:
            replicas = self.starts[0][self.starts[1]]
        rows = self.schedule[number * self.segment_frames :][: self.segment_frames]
        segment = Segment(np.array(rows), self.frame_time, self.stream + number)
        return Job(
            self.count, replicas, segment, number == 0, self.snapshots, True, len(self.movies)
        )


@dataclass(frozen=True)
class Archive:
    """A run's store, and the aggregator that writes it."""

    store: RunStore
    writer: Writer


@dataclass
class Simulator:
    """Runs batches on the samplers, and keeps them in the `archive` if there is one.

    It stops once more than the share `max_lost` of the trajectories is lost. `losses` and `devices`
    are those of all the batches that it has been given.
    """

    samplers: Samplers
    archive: Archive | None
    progress: Progress
    max_lost: float
    losses: dict[str, Loss] = field(default_factory=dict)
    devices: set[str] = field(default_factory=set)

    def run(
        self, batches: Sequence[Batch], stage: str, earlier: Sequence[Batch] = ()
    ) -> list[Trajectories | None]:
        """Each batch's trajectories, or None if it is lost. What is stored is not run again.

        The `earlier` batches, which have been run, count towards the share that may be lost.
        """
        store = self.archive.store if self.archive else None
        stored = store.losses() if store else {}
        self.losses |= {b.name: stored[b.name] for b in batches if b.name in stored}
        total = sum(batch.count for batch in (*earlier, *batches))
        before = sum(batch.count for batch in (*earlier, *batches) if batch.name in self.losses)
        kept: dict[str, list[Trajectories]] = {batch.name: [] for batch in batches}
        failed: list[tuple[Batch, Job, Failure]] = []
        lost = before
        with closing(self._segments(batches, stage)) as segments:
            for batch, job, answer in segments:
                if isinstance(answer, Stretch):
                    kept[batch.name] += [] if store else [answer.trajectories]
                    continue
                failed.append((batch, job, answer))
                if (lost := lost + batch.count) > self.max_lost * total:
                    break
        losses = self._describe(failed)
        if failed and lost > self.max_lost * total:
            # None is marked as lost, since the cause may well be one that the user can mend.
            raise SimulationError(
                f"{losses[0]}\nAt least {lost:,} of {total:,} trajectories failed, more than "
                f"resources.max_lost ({self.max_lost:g}) allows. Fix the cause, or raise that."
            )
        for loss in losses:
            log.warning("%s It is left out.", loss)
            self.losses[loss.batch] = loss
            if self.archive:
                self.archive.writer.write(RunStore.write_loss, loss)
        return [
            None
            if batch.name in self.losses
            else self._collect(batch, store)
            if store
            else join_segments(kept[batch.name])
            for batch in batches
        ]

    def _segments(
        self, batches: Sequence[Batch], stage: str
    ) -> Generator[tuple[Batch, Job, Stretch | Failure], None, None]:
        archive, samplers = self.archive, self.samplers
        total = done = sum(batch.count * len(batch.schedule) for batch in batches)
        # The longest go first, so that the short ones fill the gaps at the end.
        for batch in sorted(batches, key=lambda batch: -len(batch.schedule)):
            stored = len(archive.store.segments(batch.name)) if archive else 0
            if stored < batch.segments and batch.name not in self.losses:
                done -= batch.count * (len(batch.schedule) - stored * batch.segment_frames)
                last = archive.store.final(batch.name, stored - 1) if archive and stored else None
                samplers.submit((batch, stored), batch.job(stored, last))
        if done < total:
            self.progress(stage, done, total)
        try:
            for (batch, number), job, answer in samplers.outcomes():
                if isinstance(answer, Stretch):
                    if number + 1 < batch.segments:
                        samplers.submit((batch, number + 1), batch.job(number + 1, answer.final))
                    else:  # nothing goes on from a batch's last segment
                        answer = replace(answer, final=answer.final[:0])
                    if archive:
                        archive.writer.segment(batch.name, number, answer)
                    self.devices.add(answer.device)
                    done += batch.count * len(job.segment.schedule)
                    self.progress(stage, done, total)
                yield batch, job, answer
        finally:
            if archive:
                archive.writer.flush()

    def _describe(self, failed: Sequence[tuple[Batch, Job, Failure]]) -> list[Loss]:
        """Saves their starts too. A sampler makes the system's own again, since that may crash."""
        starts = {batch.name: job.replicas for batch, job, _ in failed}
        for batch, job, _ in failed:
            if job.replicas is None and self.archive:
                self.samplers.submit(batch.name, replace(job, advance=False))
        for name, _, answer in self.samplers.outcomes():
            starts[name] = answer.final if isinstance(answer, Stretch) else None
        losses, names = [], self.samplers.system.parameters
        for batch, job, failure in sorted(failed, key=lambda each: each[0].name):
            stream, file, start = job.segment.stream, None, starts[batch.name]
            if self.archive and start is not None:
                file = f"lost/{batch.name.replace('/', '-')}.npy"
                write_replicas(self.archive.store.path.parent / file, start)
            point = dict(zip(names, job.segment.schedule[0].tolist(), strict=True))
            noise = f"{stream.purpose} stream {stream.number}"
            losses.append(
                Loss(batch.name, batch.count, point, stream.seed, noise, failure.cause, file)
            )
        return losses

    def _collect(self, batch: Batch, store: RunStore) -> Trajectories:
        self.devices |= {segment.get("device", "cpu") for segment in store.segments(batch.name)}
        for replica, name in enumerate(batch.movies):
            path = store.path.parent / "trajectories" / f"{name}.gsd"
            # A node's trajectories never change, but a larger budget verifies another protocol.
            if not path.exists() or batch.name.startswith("checks/"):
                write_gsd(path, _movie(batch, replica, store, self.samplers.system))
        return store.trajectories(batch.name, batch.segments)


def _movie(
    batch: Batch, replica: int, store: RunStore, system: System
) -> Iterator[tuple[Any, dict[str, float]]]:
    """Each frame, with its time and the parameters that led to it."""
    rows = (
        row
        for k in range(batch.segments)
        for row in store.movie(batch.name, k)[replica, min(k, 1) :]
    )
    for n, row in enumerate(rows):
        values = dict(zip(system.parameters, batch.schedule[max(0, n - 1)], strict=True))
        yield system.frame(row), {"time": tidy_time(n * batch.frame_time), **values}


def batch_slices(count: int, config: Config, system: System) -> list[slice]:
    """Splits replicas into batches of nearly equal size, whatever the number of samplers."""
    batches = -(-count // (config.sampling.batch or system.batch_size))
    return [slice(i * count // batches, (i + 1) * count // batches) for i in range(batches)]


def segment_frames(config: Config, frame_time: float) -> int:
    lag, length = config.model.lag, config.sampling.segment
    lags = whole_steps(length, lag, "sampling.segment", "model.lag") if length else _SEGMENT_LAGS
    return max(1, round(lags * lag / frame_time))
