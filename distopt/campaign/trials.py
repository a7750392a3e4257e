"""Trial runs of the protocol during a campaign. They steer it, and are never its answer."""

import math

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.control.sensitivity import Sensitivity
from distopt.markov.counts import UNASSIGNED

_STANDARD_ERRORS = 2.5


def contradicts(observed: float, replicas: int, predicted: float, precision: float) -> bool:
    share = (observed + predicted) / 2
    noise = _STANDARD_ERRORS * math.sqrt(share * (1 - share) / replicas)
    return abs(observed - predicted) > max(noise, precision)


def surprises(frames: Integers, found: Sensitivity) -> Floats:
    """Splits observed minus predicted yield by interval and state.

    `frames` (replicas, intervals + 1) indexes the model's states. If the model is right, a
    replica's expected final yield does not change on average as it moves on; what it gains
    instead is booked where it came from. Frames that the model does not know change nothing.
    """
    count, intervals = len(frames), frames.shape[1] - 1
    booked = np.zeros((intervals, found.adjoint.shape[1]))
    for n in range(intervals):
        known = (frames[:, n] != UNASSIGNED) & (frames[:, n + 1] != UNASSIGNED)
        before, after = frames[known, n], frames[known, n + 1]
        np.add.at(
            booked[n], before, (found.adjoint[n + 1, after] - found.adjoint[n, before]) / count
        )
    return booked
