"""The sampler actor. It runs one job at a time, on a core and perhaps a share of a GPU."""

import time
from dataclasses import replace

from distopt.actors.pool import Worker
from distopt.errors import InputError
from distopt.systems.base import Device, System
from distopt.systems.jobs import Failure, Job, SampledSegment, attempt

_TIMED_SECONDS = 1.0
_MOST_TIMED_FRAMES = 256
_MISSING = ("FileNotFoundError", "ModuleNotFoundError")


class Sampler(Worker):
    """The actor that simulates segments of trajectories.

    `trial` is a job of one frame, with which it tests its GPU and measures its speed.
    """

    system: System
    trial: Job
    device: Device = "cpu"

    def prepare(self, has_gpu: bool) -> None:
        self.device = "gpu" if has_gpu else "cpu"
        if has_gpu:
            self.system.check_gpu()
            answer = self.run(self.trial)
            if isinstance(answer, Failure) and answer.retry:  # a blow-up is not the GPU's fault
                raise InputError(f"A frame of the system failed on a GPU. {answer.cause}")

    def greet(self) -> None:
        """Does nothing. Its answer tells the caller that the sampler has started."""

    def run(self, job: Job) -> SampledSegment | Failure:
        segment = replace(job.segment, device=self.device)
        answer = attempt(self.system, replace(job, segment=segment))
        if isinstance(answer, Failure) and answer.cause.startswith(_MISSING):
            hint = (
                "If it is a file or a module of yours, workers get it only if resources.ship "
                "lists it."
            )
            return replace(answer, cause=f"{answer.cause.rstrip('.')}. {hint}")
        return answer

    def speed(self) -> float | Failure:
        """Measures the frames simulated per second. The first run compiles and is not timed."""
        job = self.trial
        frames = 1
        while True:
            began = time.perf_counter()
            answer = self.run(job)
            if isinstance(answer, Failure):
                return answer
            seconds = time.perf_counter() - began
            if job is not self.trial and (seconds > _TIMED_SECONDS or frames >= _MOST_TIMED_FRAMES):
                return frames / seconds
            if job is not self.trial:
                frames *= 2
            schedule = self.trial.segment.schedule.repeat(frames, axis=0)
            job = replace(
                job, replicas=answer.final, segment=replace(job.segment, schedule=schedule)
            )
