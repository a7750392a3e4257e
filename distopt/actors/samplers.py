"""Sampler actors: each runs one job at a time, on a core and perhaps a share of a GPU."""

import logging
import math
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from distopt.actors.cluster import live_nodes
from distopt.actors.pool import Pool, Task, Worker
from distopt.errors import InputError, SimulationError
from distopt.interpolation.domain import point_text
from distopt.systems.base import Device, System
from distopt.systems.sampling import Failure, Job, Stretch, attempt

if TYPE_CHECKING:  # the config would double the time that a sampler takes to import distopt
    from distopt.config.schema import Resources

log = logging.getLogger("distopt")

# Unless the user sets a timeout, a job hangs once it is this much slower than any other was.
_HANG_FACTOR, _HANG_SECONDS = 30, 600
_GPU_SECONDS = 60  # that a GPU may stay taken by other work before the run gives up


class Sampler(Worker):
    system: System
    device: Device

    def prepare(self) -> None:
        if self.device == "gpu":
            self.system.check_gpu()

    def greet(self) -> None:
        """Answers once the sampler has started."""

    def run(self, job: Job) -> Stretch | Failure:
        return attempt(self.system, replace(job, segment=replace(job.segment, device=self.device)))


class Samplers:
    def __init__(self, pool: Pool, system: System) -> None:
        self._pool, self.system = pool, system
        self._queue: deque[Task] = deque()
        self._slowest = 0.0  # seconds for one frame of one replica

    def submit(self, key: Any, job: Job) -> None:
        self._queue.append(Task((key, job), (job,), partial(self._limit, job)))

    def outcomes(self) -> Iterator[tuple[Any, Job, Stretch | Failure]]:
        """Runs the submitted jobs, and those submitted meanwhile, and yields each with its key.

        A job's stream is part of it, so a retry gives the same result.
        """
        for (key, job), answer in self._pool.run("run", self._queue):
            if isinstance(answer, Stretch) and job.advance:
                self._slowest = max(self._slowest, answer.seconds / _work(job))
            yield key, job, answer

    def finished(self) -> Iterator[tuple[Any, Stretch]]:
        """The same, for work that cannot do without any of its jobs."""
        return ((key, self.required(job, answer)) for key, job, answer in self.outcomes())

    def required(self, job: Job, answer: Stretch | Failure) -> Stretch:
        if isinstance(answer, Failure):
            point = dict(zip(self.system.parameters, job.segment.schedule[0], strict=True))
            raise SimulationError(
                f"The simulation from {point_text(point, 6)} failed. {answer.cause}"
            )
        return answer

    def _limit(self, job: Job) -> float:
        usual = self._slowest * _work(job) or math.inf
        return self._pool.resources.timeout or max(_HANG_SECONDS, _HANG_FACTOR * usual)


@contextmanager
def samplers(system: System, resources: "Resources") -> Iterator[Samplers]:
    """By default, as many as the cluster has room for at any time."""
    chosen = system.choose_engine("gpu")
    if not (pool := _on_gpus(chosen, resources)):
        chosen = system.choose_engine("cpu")
        pool = _pool(chosen, resources, "cpu")
    with closing(pool):
        yield Samplers(pool, chosen)


def _on_gpus(system: System, resources: "Resources") -> Pool | None:
    """None if the CPUs are to sample."""
    if resources.device == "cpu" or (resources.device == "auto" and not _room(resources, "gpu")):
        return None
    pool = None
    try:
        if not _room(resources, "gpu"):
            raise InputError("No node of the Ray cluster has a GPU and a core.")
        hurried = resources.model_copy(update={"wait": min(resources.wait, _GPU_SECONDS)})
        pool = _pool(system, hurried, "gpu")
        list(pool.run("greet", deque([Task(None, ())])))
    except BaseException as error:
        if pool:
            pool.close()
        if not isinstance(error, InputError):
            raise
        if resources.device == "gpu":
            raise InputError(
                f'resources.device is "gpu". {error} To sample on CPUs, set it to "cpu".'
            ) from None
        log.warning("The cluster's GPUs stay idle. %s", error)
        return None
    pool.resources = resources
    log.info("Sampling on GPUs, with %d samplers on each.", resources.samplers_per_gpu)
    return pool


def _pool(system: System, resources: "Resources", device: Device) -> Pool:
    # Ray counts in ten-thousandths, and a share rounded up would not fit as often.
    share = 10_000 // resources.samplers_per_gpu / 10_000
    return Pool(
        Sampler,
        {"system": system, "device": device},
        lambda: resources.samplers or _room(resources, device),
        resources,
        num_cpus=1,
        num_gpus=share if device == "gpu" else 0,
    )


def _room(resources: "Resources", device: Device) -> int:
    return sum(
        int(min(node.get("CPU", 0), node.get("GPU", 0) * resources.samplers_per_gpu))
        if device == "gpu"
        else int(node.get("CPU", 0))
        for node in live_nodes().values()
    )


def _work(job: Job) -> int:
    return job.count * len(job.segment.schedule)
