"""The driver's handle on the actors that simulate."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from distopt.actors.devices import Devices
from distopt.actors.pool import Call, InProcess, Pool, Workers
from distopt.actors.sampler import Sampler
from distopt.config.schema import Resources
from distopt.errors import SimulationError
from distopt.interpolation.domain import point_text
from distopt.systems.base import System
from distopt.systems.jobs import Failure, Job, SampledSegment

# Unless the user sets a timeout, a job hangs once it is this much slower than any other was.
_HANG_FACTOR = 30
_HANG_SECONDS = 600


class Samplers:
    """Hands simulation jobs to the samplers, and collects their results.

    A job includes its random stream, so a retry gives the same result.
    """

    def __init__(self, workers: Workers, system: System, trial: Job) -> None:
        self.workers = workers
        self.system = system
        self.trial = trial
        self._slowest = 0.0  # seconds for one frame of one replica

    def submit(self, key: Any, job: Job, rank: int = 0) -> None:
        """Queues a job under a `key`. Jobs with the lowest `rank` are run first."""
        self.workers.submit(Call((key, job), "run", (job,), partial(self._limit, job), rank))

    def poll(self) -> list[tuple[Any, Job, SampledSegment | Failure]]:
        """Waits for a moment, and returns the key, the job and the result of each finished job."""
        finished = [(key, job, answer) for (key, job), answer in self.workers.poll()]
        for _, job, answer in finished:
            if isinstance(answer, SampledSegment) and job.advance:
                self._slowest = max(self._slowest, answer.seconds / _work(job))
        return finished

    def outcomes(self) -> Iterator[tuple[Any, Job, SampledSegment | Failure]]:
        """Yields the key, the job and the result of each job, until all have finished."""
        try:
            while self.workers.busy:
                yield from self.poll()
        finally:
            self.workers.cancel()

    def required(self, job: Job, answer: SampledSegment | Failure) -> SampledSegment:
        """Returns a job's result, or raises SimulationError if the job has failed."""
        if isinstance(answer, Failure):
            point = dict(zip(self.system.parameters, job.segment.schedule[0], strict=True))
            raise SimulationError(
                f"The simulation from {point_text(point, 6)} failed. {answer.cause}"
            )
        return answer

    def _limit(self, job: Job) -> float:
        usual = self._slowest * _work(job) or math.inf
        return self.workers.resources.timeout or max(_HANG_SECONDS, _HANG_FACTOR * usual)


@contextmanager
def samplers(system: System, resources: Resources, trial: Job) -> Iterator[Samplers]:
    """Provides samplers for a system: by default, as many as the cluster has room for at any time.

    `trial` is a job of one frame, with which GPUs are tested and timed.
    """
    workers: Workers
    if resources.ray:
        devices = Devices(system, trial, resources)
        system = devices.system
        settings = {"system": system, "trial": trial}
        workers = Pool(Sampler, settings, devices.places, resources, announce=True, num_cpus=1)
    else:
        system = system.choose_engine("gpu" if resources.device == "gpu" else "cpu")
        sampler = Sampler()
        sampler.system = system
        sampler.trial = trial
        sampler.prepare(has_gpu=resources.device == "gpu")
        workers = InProcess(sampler, resources)
    with closing(workers):
        yield Samplers(workers, system, trial)


def _work(job: Job) -> int:
    return job.count * len(job.segment.schedule)
