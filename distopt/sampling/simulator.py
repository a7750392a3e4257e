"""Turns requests into trajectories. Sampling, verification and feedback all go this way."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

from distopt.actors.aggregator import Aggregator
from distopt.actors.samplers import Samplers
from distopt.control.policy import Observer
from distopt.data.plans import Plan, Request
from distopt.data.rounds import Loss
from distopt.errors import SimulationError
from distopt.io.exports import write_replicas
from distopt.markov.trajectories import Trajectories, join_segments
from distopt.sampling.copies import CopyDetector
from distopt.sampling.movies import write_movies
from distopt.store.packs import Numbered
from distopt.store.run import RunStore
from distopt.systems.base import Replicas
from distopt.systems.controller import Controller
from distopt.systems.jobs import Failure, Job

log = logging.getLogger("distopt")

# Segments that took less than this in all are quicker to simulate again than to store one by one.
_UNWRITTEN_SECONDS = 0.5

#: Called with the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, float, float], None]


def silent(stage: str, done: float, total: float) -> None:
    """Shows no progress."""


@dataclass(frozen=True)
class Archive:
    """Where simulated segments are kept: a run's store, and the aggregator that writes it.

    `new_inputs` is told the files that a segment has used, and returns those that the store lacks.
    """

    store: RunStore
    writer: Aggregator
    new_inputs: Callable[[Mapping[str, str | None]], Mapping[str, str | None]]


class Simulator:
    """Runs requests on the samplers, a segment at a time, and keeps them in the `archive`, if any.

    What the archive has is never run again. It stops once more than the share `max_lost` of the
    trajectories is lost. `losses` and `devices` are those of all requests that it has waited for.
    `observer` gives the function by which a feedback policy observes labels, from its name.
    With `describe`, frames get their features too.
    """

    def __init__(
        self,
        samplers: Samplers,
        archive: Archive | None,
        progress: Progress,
        max_lost: float,
        observer: Callable[[str | None], Observer],
        describe: bool,
    ) -> None:
        self.samplers = samplers
        self.archive = archive
        self.progress = progress
        self.losses: dict[str, Loss] = {}
        self.devices: set[str] = set()
        self._max_lost = max_lost
        self._observer = observer
        self._describe = describe
        self._copies = CopyDetector(samplers.system, samplers.trial)
        self._plans: dict[str, Plan] = {}  # of each request that was submitted
        self._frames_left: dict[str, int] = {}  # of those that are under way
        self._failed: dict[str, tuple[Job, Failure]] = {}
        self._remade_starts: dict[str, Replicas | None] = {}
        self._unwritten: list[Numbered] = []
        self._unarchived: defaultdict[str, list[Trajectories]] = defaultdict(list)

    def run(self, plans: Sequence[Plan], stage: str) -> list[list[Trajectories]]:
        """Stores the plans, and simulates the batches of trajectories that they request.

        Returns each plan's batches, without those that were lost to a failure.
        """
        for plan in plans:
            if self.archive:
                self.archive.writer.call(RunStore.write_plan, plan)
            self.submit(plan)
        # Plans may share requests, as when the best protocol is the best constant.
        distinct = {r.name: r for plan in reversed(plans) for r in plan.requests}
        self.wait([*distinct.values()], stage)
        return [
            [self._trajectories(r) for r in plan.requests if r.name not in self.losses]
            for plan in plans
        ]

    def submit(self, plan: Plan) -> None:
        """Hands a plan's unfinished requests to the samplers, unless they have them already."""
        store = self.archive.store if self.archive else None
        lost = store.losses() if store else {}
        # The longest go first, so that the short ones fill the gaps at the end.
        for request in sorted(plan.requests, key=lambda request: -request.frames):
            if request.name in self._plans:
                continue
            self._plans[request.name] = plan
            done = len(store.segments.done(request)) if store else 0
            if request.name in lost:
                self.losses[request.name] = lost[request.name]
            elif done < request.segments:
                self._frames_left[request.name] = request.frames - done * request.segment_frames
                replicas: Replicas | None
                if store and done:
                    replicas = store.segments.array(request.name, done - 1, "final")
                else:
                    replicas = None if request.starts is None else plan.snapshots[request.starts]
                self._submit(
                    request, done, replicas, store.segments.blown_up(request) if store else ()
                )

    def wait(
        self, requests: Sequence[Request], stage: str, earlier: Sequence[Request] = ()
    ) -> None:
        """Waits until each of these submitted batches of trajectories has finished or failed.

        Other batches go on meanwhile. The `earlier` ones count towards the share that may be lost.
        """
        total = sum(request.replicas for request in (*earlier, *requests))
        gone = self.losses.keys() | self._failed.keys()
        lost = sum(request.replicas for request in (*earlier, *requests) if request.name in gone)
        waiting = {request.name for request in requests} & self._frames_left.keys()
        work = sum(request.replicas * request.frames for request in requests)
        done = work - sum(r.replicas * self._frames_left.get(r.name, 0) for r in requests)
        with self._cancelling():
            if waiting:
                self.progress(stage, done, work)
            while waiting and not (self._failed and lost > self._max_lost * total):
                for request, job in self._poll():
                    if request.name not in waiting:
                        continue
                    if request.name not in self._frames_left:
                        waiting.remove(request.name)
                    if request.name in self._failed:
                        lost += request.replicas
                    else:
                        done += request.replicas * len(job.segment.schedule)
                        self.progress(stage, done, work)
            self._record_losses([r for r in requests if r.name in self._failed], lost, total)
        if self.archive:
            self._export([r for r in requests if r.name not in self.losses], self.archive.store)

    @contextmanager
    def working_on(self) -> Iterator[None]:
        """Within the block, a thread keeps the samplers busy with what has been submitted."""
        workers = self.samplers.workers
        stop = threading.Event()

        def keep_polling() -> None:
            while workers.busy and not stop.is_set():
                self._poll()
            if self.archive:
                self._write(self.archive)

        if not (workers.busy and workers.resources.ray):
            yield
            return
        with ThreadPoolExecutor(1) as thread:
            polling = thread.submit(keep_polling)
            try:
                yield
            finally:
                stop.set()
                polling.result()

    def _submit(
        self, request: Request, number: int, replicas: Replicas | None, blown_up: tuple[int, ...]
    ) -> None:
        names = self._plans[request.name].parameters
        job = Job(
            count=request.replicas,
            replicas=replicas,
            segment=request.segment(number, [*map(names.index, self.samplers.system.parameters)]),
            refresh=request.refresh and number == 0,
            snapshots=request.snapshots,
            advance=request.frames > 0,
            record=len(request.movies),
            blown_up=blown_up,
            concentration=request.concentration,
            controller=self._controller(request, number),
            describe=self._describe or bool(request.policy and request.policy.learned),
        )
        self.samplers.submit((request, number), job, request.counted_in)

    def _controller(self, request: Request, number: int) -> Controller | None:
        if not request.policy:
            return None
        first = number * request.segment_frames
        count = min(request.segment_frames, request.frames - first)
        courses = self._plans[request.name].courses(request, self.samplers.system.parameters)
        observe = self._observer(request.policy.observer)
        return Controller(request.policy.part(first, count), courses[:, first:][:, :count], observe)

    def _poll(self) -> list[tuple[Request, Job]]:
        """Takes in the segments that have just ended, and submits those that follow them."""
        ended = []
        for (request, number), job, answer in self.samplers.poll():
            name = request.name
            if number is None:
                self._remade_starts[name] = None if isinstance(answer, Failure) else answer.final
                continue
            ended.append((request, job))
            self._frames_left[name] -= len(job.segment.schedule)
            if isinstance(answer, Failure):
                self._failed[name] = job, answer
                del self._frames_left[name]
                continue
            if number == 0:
                self._copies.check(job, answer)
            if self.archive and (inputs := self.archive.new_inputs(answer.files)):
                self.archive.writer.post(RunStore.note_inputs, inputs)
            if goes_on := number + 1 < request.segments:
                self._submit(request, number + 1, answer.final, answer.blown_up)
            else:
                del self._frames_left[name]
            if self.archive:
                kept = answer if goes_on else replace(answer, final=answer.final[:0])
                self._unwritten.append(Numbered(name, number, kept))
                if (
                    sum(numbered.segment.seconds for numbered in self._unwritten)
                    > _UNWRITTEN_SECONDS
                ):
                    self._write(self.archive)
            else:
                self._unarchived[name].append(answer.trajectories)
                self.devices.add(answer.device)
        return ended

    def _write(self, archive: Archive) -> None:
        if self._unwritten:
            segments = self._unwritten
            self._unwritten = []
            archive.writer.post(RunStore.write_segments, segments)

    @contextmanager
    def _cancelling(self) -> Iterator[None]:
        """Stores all finished segments after the block. An error cancels the unfinished ones."""
        try:
            yield
        except BaseException:
            self._cancel()
            raise
        finally:
            if self.archive:
                self._write(self.archive)
                self.archive.writer.flush()
                self.archive.store.segments.refresh()

    def _cancel(self) -> None:
        self.samplers.workers.cancel()
        for name in self._frames_left:
            del self._plans[name]
        self._frames_left.clear()

    def _record_losses(self, failed: Sequence[Request], lost: int, total: int) -> None:
        too_many = bool(failed) and lost > self._max_lost * total
        if too_many:
            self._cancel()
        losses = [self._loss(request) for request in sorted(failed, key=lambda r: r.name)]
        if too_many:
            # None is marked as lost, since the cause may well be one that the user can mend.
            for request in failed:
                del self._plans[request.name]
            raise SimulationError(
                f"{losses[0]}\nAt least {lost:,} of {total:,} trajectories failed, more than "
                f"resources.max_lost ({self._max_lost:g}) allows. Fix the cause, or raise that."
            )
        for loss in losses:
            log.warning("%s It is left out.", loss)
            self.losses[loss.batch] = loss
            if self.archive:
                self.archive.writer.call(RunStore.write_loss, loss)

    def _loss(self, request: Request) -> Loss:
        """Describes a failure, and saves the replicas that the failed segment began with."""
        job, failure = self._failed.pop(request.name)
        file = None
        start = job.replicas
        stream = job.segment.stream
        if self.archive and start is None:
            # A sampler makes the system's own start again, since that may be what crashed.
            self.samplers.submit((request, None), replace(job, advance=False), rank=-1)
            while request.name not in self._remade_starts:
                self._poll()
            start = self._remade_starts.pop(request.name)
        if self.archive and start is not None:
            file = f"lost/{request.name.replace('/', '-')}.npy"
            write_replicas(self.archive.store.path.parent / file, start)
        names = self.samplers.system.parameters
        values = job.segment.schedule[0].tolist()
        point = dict(zip(names, values, strict=True))
        noise = f"{stream.purpose} stream {stream.number}"
        return Loss(request.name, request.replicas, point, stream.seed, noise, failure.cause, file)

    def _export(self, requests: Sequence[Request], store: RunStore) -> None:
        for request in requests:
            self.devices |= {entry.device for entry in store.segments.done(request)}
            write_movies(store, self._plans[request.name], request, self.samplers.system)

    def _trajectories(self, request: Request) -> Trajectories:
        if self.archive:
            return self.archive.store.segments.trajectories(request)
        return join_segments(self._unarchived[request.name])
