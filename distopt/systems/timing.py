"""What a user's HOOMD objects may know of time, and what they may remember.

Every segment is a new simulation that begins at a huge step number, since that number selects its
noise. Only the snapshot and a count of the steps go from one segment to the next.
"""

import math
from collections.abc import Iterator, Sequence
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
    "hoomd.md.update.MeshDynamicalBonding": (
        "mesh's triangles",
        "Subclass distopt.System, and keep them in a replica.",
    ),
    "hoomd.md.alchemy": ("alchemical variables", "Make them parameters, and set them in apply()."),
}


def check_operations(simulation: Any, since: float = math.inf) -> None:
    """Raises for an object that would give other physics in segments than in one long run.

    A variant may change if it begins at the step `since` or later, as one from `apply` can.
    """
    hoomd, operations = require_hoomd(), simulation.operations
    acting = [operations.integrator, *operations.updaters]
    for each in _parts([*acting, *operations.tuners]):
        name = f"{type(each).__module__}.{type(each).__name__}"
        for kind, (what, fix) in _REMEMBERING.items():
            if name.startswith(kind):
                raise InputError(
                    f"{name} changes the {what}, which no snapshot holds, so every segment would "
                    f"forget them. {fix}"
                )
    for each in _parts(acting):
        # Within a box's variant, only the C++ object may be left.
        varies = isinstance(each, hoomd._hoomd.Variant) and each._min() != each._max()
        varies |= isinstance(each, hoomd.variant.box.InverseVolumeRamp)
        is_own = getattr(each, "t_start", -1) >= since
        once = isinstance(each, hoomd.trigger.After | hoomd.trigger.Before | hoomd.trigger.On)
        if (varies and not is_own) or once:
            name = type(each).__name__.removeprefix("Variant")
            raise InputError(
                f"The {'trigger' if once else 'variant'} {name} depends on the "
                f"step's number, but every segment begins at a huge one. {_AS_PARAMETER}"
            )


class Rhythm:
    """Makes the updaters' triggers count the steps of the whole trajectory.

    `elapsed` is how many it had made when this `simulation` began.
    """

    def __init__(self, simulation: Any, elapsed: int) -> None:
        self._simulation, self._first, self._elapsed = simulation, simulation.timestep, elapsed
        self._shifted: list[Any] = []

    @property
    def elapsed(self) -> int:
        """The trajectory's steps so far, or 0 if no updater could tell."""
        return self._elapsed + self._simulation.timestep - self._first if self._shifted else 0

    def keep(self) -> None:
        """Call it whenever the user's code may have set a trigger."""
        periodic = require_hoomd().trigger.Periodic
        for updater in self._simulation.operations.updaters:
            trigger = updater.trigger
            always = isinstance(trigger, periodic) and trigger.period == 1
            if not always and not any(trigger is each for each in self._shifted):
                self._shifted.append(self._shift(trigger))
                updater.trigger = self._shifted[-1]

    def _shift(self, trigger: Any) -> Any:
        kinds, offset = require_hoomd().trigger, self._first - self._elapsed
        if isinstance(trigger, kinds.Periodic) and trigger.period <= self._first:
            # A script may have counted the phase from the simulation's own first step.
            phase = trigger.phase - self._first if trigger.phase >= self._first else trigger.phase
            return kinds.Periodic(trigger.period, (phase + offset) % trigger.period)
        if isinstance(trigger, kinds.And | kinds.Or):
            return type(trigger)([*map(self._shift, trigger.triggers)])
        if isinstance(trigger, kinds.Not):
            return kinds.Not(self._shift(trigger.trigger))

        class Shifted(kinds.Trigger):  # type: ignore[name-defined]
            def compute(self, timestep: int) -> bool:
                return bool(trigger.compute(timestep - offset))

        return Shifted()


def _parts(objects: list[Any]) -> Iterator[Any]:
    """Some of HOOMD's objects, and the methods, forces, variants and triggers within them."""
    hoomd, seen = require_hoomd(), dict[int, Any]()
    while objects:
        if id(each := objects.pop()) in seen:
            continue
        seen[id(each)] = each
        yield each
        if isinstance(each, hoomd.md.Integrator):
            objects += [*each.methods, *each.forces]
        if isinstance(each, hoomd.trigger.And | hoomd.trigger.Or):
            objects += each.triggers
        for name in (*getattr(each, "_param_dict", ()), "variant", "trigger"):
            value = getattr(each, name, None)
            for part in value if isinstance(value, Sequence) else [value]:
                if any(kind.__module__.startswith("hoomd") for kind in type(part).__mro__):
                    objects.append(part)
