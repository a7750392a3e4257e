"""Writes GSD movies of the replicas that were recorded in every frame."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distopt.arrays import tidy_time
from distopt.data.plans import Plan, Request
from distopt.io.exports import write_gsd
from distopt.store.run import RunStore
from distopt.systems.base import System


def write_movies(store: RunStore, plan: Plan, request: Request, system: System) -> None:
    """Writes a GSD file for each recorded replica of a request, in the run's `trajectories` folder.

    A sampling round's files never change, but each verification replaces those of the one before.
    """
    for replica, name in enumerate(request.movies):
        path = store.path.parent / "trajectories" / f"{name}.gsd"
        if plan.kind != "sampling" or not path.exists():
            write_gsd(path, _frames(store, plan, request, replica, system))


def _frames(
    store: RunStore, plan: Plan, request: Request, replica: int, system: System
) -> Iterator[tuple[Any, dict[str, float]]]:
    """Each GSD frame of one recorded replica, with its time and the parameters that led to it."""
    rows = (
        row
        for k in range(request.segments)
        for row in store.segments.array(request.name, k, "movie")[replica, min(k, 1) :]
    )
    schedule = np.broadcast_to(request.schedule, (request.frames, len(plan.parameters)))
    for n, row in enumerate(rows):
        values = dict(zip(plan.parameters, schedule[max(0, n - 1)], strict=True))
        yield system.frame(row), {"time": tidy_time(n * request.frame_time), **values}
