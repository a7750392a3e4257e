"""Makes the replicas at the start of assembly, which may depend on the question that is asked."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distopt.errors import InputError, users_code
from distopt.systems.base import System


def begin(method: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """Calls a system's `initial` or `start`, with those `offered` arguments that it has."""
    wanted = inspect.signature(method).parameters
    return method(*arguments, **{name: offered[name] for name in offered.keys() & wanted})


def check_start(
    system: System, concentration: float, changing: Mapping[str, tuple[float, float]]
) -> None:
    """Raises unless the system's start suits the question.

    It must be able to take the `concentration`, and not depend on the parameters that are
    `changing` within these bounds, since the model would have one start for all their values.
    """
    arguments = system._start_arguments()
    if concentration != 1 and "concentration" not in arguments:
        raise InputError(
            f"{type(system).__name__} cannot simulate goal.concentration = {concentration:g}. Give "
            "its `start` or `initial` an argument `concentration`, by which it divides the box's "
            "volume. `distopt optimize` needs no simulation."
        )
    for name, bounds in changing.items() if "values" in arguments else ():
        with users_code("The system's start"):
            low, high = (
                begin(system.initial, 1, np.random.default_rng(0), values=values, concentration=1.0)
                for values in ({**system._usual_values, name: end} for end in bounds)
            )
        if not np.array_equal(low, high):
            raise InputError(
                f"The system's start depends on {name}, which a protocol may change. Set "
                f"parameters.{name}.constant = true, or begin in the same way at all its values."
            )
