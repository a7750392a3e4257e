"""Makes sure that a user's HOOMD objects act alike in segments and in one long simulation.

Every segment is a new simulation that begins at a huge step number, since that number selects its
noise. Only the snapshot and a count of the steps go from one segment to the next.
"""

import math
from collections.abc import Iterator, MutableSequence
from typing import Any

from distopt.errors import InputError
from distopt.systems.hoomd import require_hoomd

_AS_PARAMETER = (
    "Make the quantity a parameter, and set it in apply(). The keys `start`, `end` and `hold` of a "
    "parameter fix its course. What only prepares the system belongs in start()."
)
_FIXED_MOVES = "Tune the moves beforehand, and set the sizes that you found in build()."
# By the beginning of a class's full name: what would be lost between segments, and what to do.
_REMEMBERING = {
    "hoomd.hpmc.update.Shape": ("shapes", "Subclass distopt.System, and keep them in a replica."),
    "hoomd.hpmc.tune": ("move sizes", _FIXED_MOVES),
    "hoomd.hpmc.nec.tune": ("chain time", _FIXED_MOVES),
    "hoomd.md.update.MeshDynamicalBonding": (
        "mesh's triangles",
        "Subclass distopt.System, and keep them in a replica.",
    ),
    "hoomd.md.alchemy": ("alchemical variables", "Make them parameters, and set them in apply()."),
}


def check_operations(simulation: Any, frame: int = 0) -> None:
    """Raises for a HOOMD object that would give other physics in segments than in one long run.

    A trigger or variant that `apply` has just set may act once, within the next `frame` steps.
    """
    hoomd = require_hoomd()
    operations = simulation.operations
    acting = [operations.integrator, *operations.updaters]
    for part in _parts([*acting, *operations.tuners]):
        names = [f"{base.__module__}.{base.__name__}" for base in type(part).__mro__]
        for kind, (what, fix) in _REMEMBERING.items():
            if any(name.startswith(kind) for name in names):
                raise InputError(
                    f"{names[0]} changes the {what}, which no snapshot holds, so every segment "
                    f"would forget them. {fix}"
                )
    now = simulation.timestep
    triggers = hoomd.trigger
    for part in _parts(acting):
        if isinstance(part, triggers.After | triggers.Before | triggers.On):
            kind = "trigger"
            first = last = part.timestep
        elif _varies(part, now):
            kind = "variant"
            first = getattr(part, "t_start", -1)
            last = first + getattr(part, "t_ramp", math.inf)
        else:
            continue
        if not (frame and now <= first <= last <= now + frame):
            raise InputError(
                f"The {kind} {type(part).__name__.removeprefix('Variant')} depends on the step's "
                f"number, but every segment begins at a huge one. {_AS_PARAMETER}"
            )


def _varies(part: Any, now: int) -> bool:
    """Whether an object is a HOOMD variant whose value changes with the time step.

    Inside a box's variant, only the C++ object may be left.
    """
    hoomd = require_hoomd()
    kinds = hoomd._hoomd.Variant | hoomd._hoomd.VectorVariantBox
    box = hoomd.variant.box
    if not isinstance(part, kinds) or isinstance(part, hoomd.variant.Constant | box.Interpolate):
        return False
    later = [int(2.3**power) for power in range(28)]
    return any(part(first + steps) != part(now) for first in (0, now) for steps in (0, *later))


class Rhythm:
    """Makes the updaters' triggers count the steps of the whole trajectory, not of one segment.

    `elapsed` is how many steps the trajectory had made when this `simulation` began.
    """

    def __init__(self, simulation: Any, elapsed: int) -> None:
        self._simulation = simulation
        self._first = simulation.timestep
        self._elapsed = elapsed
        self._shifted: list[Any] = []

    @property
    def elapsed(self) -> int:
        """The trajectory's steps so far, or 0 if no updater's trigger depends on them."""
        return self._elapsed + self._simulation.timestep - self._first if self._shifted else 0

    def keep(self) -> None:
        """Shifts new triggers to the trajectory's count. Call it whenever user code may set one."""
        periodic = require_hoomd().trigger.Periodic
        for updater in self._simulation.operations.updaters:
            trigger = updater.trigger
            always = isinstance(trigger, periodic) and trigger.period == 1
            if not always and not any(trigger is shifted for shifted in self._shifted):
                self._shifted.append(self._shift(trigger))
                updater.trigger = self._shifted[-1]

    def _shift(self, trigger: Any) -> Any:
        kinds = require_hoomd().trigger
        offset = self._first - self._elapsed
        if isinstance(trigger, kinds.Periodic) and trigger.period <= self._first:
            # A script may have counted the phase from the simulation's own first step.
            phase = trigger.phase - self._first if trigger.phase >= self._first else trigger.phase
            return kinds.Periodic(trigger.period, (phase + offset) % trigger.period)
        if isinstance(trigger, kinds.After | kinds.Before | kinds.On):  # counted from a frame
            return trigger
        if isinstance(trigger, kinds.And | kinds.Or):
            return type(trigger)([*map(self._shift, trigger.triggers)])
        if isinstance(trigger, kinds.Not):
            return kinds.Not(self._shift(trigger.trigger))

        class Shifted(kinds.Trigger):  # type: ignore[name-defined]
            def compute(self, timestep: int) -> bool:
                return bool(trigger.compute(timestep - offset))

        return Shifted()


def _parts(objects: list[Any]) -> Iterator[Any]:
    """Yields these HOOMD objects, and all methods, forces, variants and triggers within them."""
    hoomd = require_hoomd()
    seen = dict[int, Any]()
    while objects:
        current = objects.pop()
        if id(current) in seen:
            continue
        seen[id(current)] = current
        yield current
        if isinstance(current, hoomd.md.Integrator):
            objects += [*current.methods, *current.forces]
        if isinstance(current, hoomd.hpmc.integrate.HPMCIntegrator):
            objects += [*current.external_potentials, *current.pair_potentials]
        if isinstance(current, hoomd.trigger.And | hoomd.trigger.Or):
            objects += current.triggers
        for name in (*getattr(current, "_param_dict", ()), "variant", "trigger"):
            value = getattr(current, name, None)
            for part in value if isinstance(value, list | tuple | MutableSequence) else [value]:
                if any(kind.__module__.startswith("hoomd") for kind in type(part).__mro__):
                    objects.append(part)
