"""Sampler actors: each runs one job at a time on one core, and returns labels."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distopt.actors.cluster import actors, cluster_cpus
from distopt.actors.pool import Pool
from distopt.systems.base import System
from distopt.systems.sampling import Job, Stretch, run_job

_RETRIES = 2  # a job's stream is part of it, so a retry gives the same result


class Sampler:
    def __init__(self, system: System) -> None:
        self._system = system

    def run(self, job: Job) -> Stretch:
        return run_job(self._system, job)


class Samplers:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._queue: deque[tuple[Any, tuple[Any, ...]]] = deque()

    def submit(self, key: Any, job: Job) -> None:
        self._queue.append((key, (job,)))

    def finished(self) -> Iterator[tuple[Any, Stretch]]:
        """Runs the submitted jobs, and those submitted meanwhile, and yields each with its key."""
        return self._pool.run("run", self._queue)


@contextmanager
def samplers(system: System, count: int | None) -> Iterator[Samplers]:
    """By default, one sampler for each of the cluster's cores."""
    count = count or max(1, cluster_cpus())
    options: dict[str, Any] = {"num_cpus": 1, "max_restarts": -1, "max_task_retries": _RETRIES}
    with actors(Sampler, count, system, **options) as handles:
        yield Samplers(Pool(handles))
