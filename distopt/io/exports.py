"""Writes simulation data for other programs: GSD files, and the starts of failed segments."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from distopt.io.folder import replacing
from distopt.systems.base import Replicas


def write_gsd(path: Path, frames: Iterable[tuple[Any, Mapping[str, float]]]) -> None:
    """Writes a GSD file from pairs of a frame and the numbers to log with it.

    A frame's step is its index.
    """
    import gsd.hoomd

    with replacing(path) as draft, gsd.hoomd.open(draft, "w") as file:
        for step, (frame, numbers) in enumerate(frames):
            frame.configuration.step = step
            frame.log = {f"distopt/{name}": np.array([value]) for name, value in numbers.items()}
            file.append(frame)


def write_replicas(path: Path, replicas: Replicas) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, replicas, allow_pickle=False)
