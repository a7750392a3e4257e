"""Refuses to count copies of one trajectory as independent replicas."""

import time
from dataclasses import replace

import numpy as np

from distopt.errors import InputError
from distopt.systems.base import Replicas, Stream, System
from distopt.systems.jobs import Job, SampledSegment, attempt

_COMPARED = 2000  # replicas from the system's own start, and as many from snapshots
# A cheap system is tried often, since its noise may be a rare jump.
_FEWEST_STREAMS = 3
_MOST_STREAMS = 1000
_SECONDS = 2


class CopyDetector:
    """Detects replicas that are exact copies of each other, because the system has no noise.

    Noise parts two replicas for good, unless the states are discrete. So once two have ended alike
    to the last bit, the system is tested for noise at the parameters of the `trial`. That tells a
    system without noise from one that has none at a bound, such as kT = 0.
    """

    def __init__(self, system: System, trial: Job) -> None:
        self._system = system
        self._trial = trial
        # For each of the two kinds of start, the ends so far, until there is no more need to look.
        self._ends: dict[bool, set[int]] = {True: set(), False: set()}

    def check(self, job: Job, answer: SampledSegment) -> None:
        """Raises InputError if, for lack of noise, replicas of this or earlier jobs end alike."""
        own_start = job.replicas is None
        ends = self._ends.get(own_start)
        if ends is None or not job.advance or not _is_continuous(answer.final):
            return
        for row, final in enumerate(answer.final[:_COMPARED]):
            if (end := hash(final.tobytes())) in ends:
                if self._has_no_noise(job, row):
                    raise _refusal(own_start)
                del self._ends[own_start]
                return
            ends.add(end)
        if len(ends) >= _COMPARED:
            del self._ends[own_start]

    def _has_no_noise(self, job: Job, row: int) -> bool:
        schedule = self._trial.segment.schedule.repeat(len(job.segment.schedule), axis=0)
        start = None if job.replicas is None else job.replicas[[row]]
        finals = []
        began = time.monotonic()
        for number in range(1 + _MOST_STREAMS):  # the first only shows the start
            segment = replace(job.segment, schedule=schedule, stream=Stream(0, "noise", number))
            answer = attempt(self._system, Job(1, start, segment, job.refresh, advance=number > 0))
            if not isinstance(answer, SampledSegment):
                return False
            finals.append(answer.final.tobytes())
            if len(set(finals[1:])) > 1:
                return False
            if number >= _FEWEST_STREAMS and time.monotonic() > began + _SECONDS:
                break
        return finals[0] != finals[1]


def _is_continuous(replicas: Replicas) -> bool:
    return replicas.dtype.kind == "f" and bool((replicas != np.rint(replicas)).any())


def _refusal(own_start: bool) -> InputError:
    fix = (
        "draw each start from the generator that distopt gives"
        if own_start
        else "give each replica its own velocities in refresh(), or use only the system's own "
        "random starts, with sampling.restarts = 0"
    )
    return InputError(
        "The system has no noise, and some replicas have the same start. They are one trajectory, "
        f"and must not count as many. Take noise from the segment's stream, or {fix}."
    )
