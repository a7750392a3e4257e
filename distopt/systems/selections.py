"""Keeps the particles that a user's HOOMD filters selected when a trajectory began.

In one long simulation, a filter selects once. Every segment is a new simulation, in which a filter
that looks at positions or types, or tags that `build` takes from those, would select again.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distopt.arrays import Flags
from distopt.systems.hoomd import require_hoomd


def keep_selections(simulation: Any, earlier: Sequence[Flags]) -> list[Flags]:
    """Makes a simulation's filters select the particles that they selected `earlier`, if any.

    Returns a mask of the selected particles for each filter.
    """
    selections = []
    for number, owner in enumerate(_selecting(simulation)):
        selected = np.zeros(simulation.state.N_particles, bool)
        selected[np.asarray(owner.filter(simulation.state), int)] = True
        if number < len(earlier) and not np.array_equal(selected, earlier[number]):
            selected = earlier[number]
            owner.filter = require_hoomd().filter.Tags(np.flatnonzero(selected).tolist())
        selections.append(selected)
    return selections


def _selecting(simulation: Any) -> list[Any]:
    """The HOOMD methods, forces and updaters whose particle filters select only once.

    Those are the filters that depend on the state, and that no `FilterUpdater` renews.
    """
    hoomd = require_hoomd()
    operations = simulation.operations
    integrator = operations.integrator
    updaters = operations.updaters
    owners = [*getattr(integrator, "methods", ()), *getattr(integrator, "forces", ()), *updaters]
    updating = (updater for updater in updaters if isinstance(updater, hoomd.update.FilterUpdater))
    updated = [selector for updater in updating for selector in updater.filters]
    fixed = hoomd.filter.All | hoomd.filter.Null | hoomd.filter.Rigid
    return [
        owner
        for owner in owners
        if "filter" in getattr(owner, "_param_dict", ())
        and not isinstance(owner.filter, fixed)
        and owner.filter not in updated
    ]
