"""Array aliases, and the rules for times that are whole numbers of steps."""

import math

import numpy as np
from numpy.typing import NDArray

from distopt.errors import InputError

Floats = NDArray[np.floating]
Integers = NDArray[np.integer]
Flags = NDArray[np.bool_]

# In steps. It forgives decimal times such as 0.15 * 50, and times rounded by a spreadsheet.
STEP_TOLERANCE = 1e-4
#: Of a parameter's size: what single precision, or a spreadsheet's rounding, may change.
SAME_VALUE = 1e-6
#: What arithmetic may leave of a probability that is zero.
ROUNDING = 1e-12


def whole_steps(time: float, step: float, what: str, unit: str = "the lag") -> int:
    """`time / step` as a positive integer, or else an InputError that offers the nearest times.

    The message calls the time `what`, and the step `unit`.
    """
    if not math.isfinite(time) or time <= 0:
        raise InputError(f"{what} is {time:g}, but must be a positive multiple of {unit}.")
    steps = round(time / step)
    if steps < 1 or abs(time / step - steps) > STEP_TOLERANCE:
        below = max(1, math.floor(time / step))
        raise InputError(
            f"{what} is {time:g}, which is no multiple of {unit} ({step:g}). "
            f"Use {below * step:.10g} or {(below + 1) * step:.10g}."
        )
    return steps


def tidy_time(time: float) -> float:
    """Rounds a time to 12 digits, so that users read 0.45 and not 0.44999999999999996."""
    return float(f"{time:.12g}")
