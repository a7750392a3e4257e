"""Sampler actors: each runs one job at a time, on a core and perhaps a share of a GPU."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from distopt.actors.cluster import live_nodes
from distopt.actors.pool import Call, InProcess, Pool, Worker, Workers
from distopt.errors import InputError, SimulationError
from distopt.interpolation.domain import point_text
from distopt.systems.base import Device, System
from distopt.systems.jobs import Failure, Job, SampledSegment, attempt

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

    def run(self, job: Job) -> SampledSegment | Failure:
        return attempt(self.system, replace(job, segment=replace(job.segment, device=self.device)))


class Samplers:
    """The driver's side of the samplers. A job's stream is part of it, so a retry is the same."""

    def __init__(self, workers: Workers, system: System) -> None:
        self.workers, self.system = workers, system
        self._slowest = 0.0  # seconds for one frame of one replica

    def submit(self, key: Any, job: Job, rank: int = 0) -> None:
        """Jobs with the lowest `rank` are run first."""
        self.workers.submit(Call((key, job), "run", (job,), partial(self._limit, job), rank))

    def poll(self) -> list[tuple[Any, Job, SampledSegment | Failure]]:
        """Waits for a moment, and returns the jobs that have finished, each after its key."""
        finished = [(key, job, answer) for (key, job), answer in self.workers.poll()]
        for _, job, answer in finished:
            if isinstance(answer, SampledSegment) and job.advance:
                self._slowest = max(self._slowest, answer.seconds / _work(job))
        return finished

    def outcomes(self) -> Iterator[tuple[Any, Job, SampledSegment | Failure]]:
        """Polls until all jobs have finished."""
        try:
            while self.workers.busy:
                yield from self.poll()
        finally:
            self.workers.cancel()

    def required(self, job: Job, answer: SampledSegment | Failure) -> SampledSegment:
        """For work that cannot do without this job."""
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
def samplers(system: System, resources: "Resources") -> Iterator[Samplers]:
    """By default, as many as the cluster has room for at any time."""
    workers: Workers | None
    if not resources.ray:
        own = Sampler()
        own.device = "gpu" if resources.device == "gpu" else "cpu"
        own.system = chosen = system.choose_engine(own.device)
        own.prepare()
        workers = InProcess(own, resources)
    elif not (workers := _on_gpus(chosen := system.choose_engine("gpu"), resources)):
        chosen = system.choose_engine("cpu")
        workers = _pool(chosen, resources, "cpu")
    with closing(workers):
        yield Samplers(workers, chosen)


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
        pool.submit(Call(None, "greet", ()))
        list(pool.answers())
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
        resources.samplers,
        partial(_fitting, resources, device),
        resources,
        num_cpus=1,
        num_gpus=share if device == "gpu" else 0,
    )


def _room(resources: "Resources", device: Device) -> int:
    return sum(_fitting(resources, device, node) for node in live_nodes().values())


def _fitting(resources: "Resources", device: Device, node: Mapping[str, float]) -> int:
    """How many samplers a node has room for."""
    on_gpus = node.get("GPU", 0) * resources.samplers_per_gpu if device == "gpu" else math.inf
    return int(min(node.get("CPU", 0), on_gpus))


def _work(job: Job) -> int:
    return job.count * len(job.segment.schedule)
