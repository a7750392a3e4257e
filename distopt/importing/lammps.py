"""Reads LAMMPS's text dumps, gzipped or not, as the frames that a GSD file would have."""

import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from distopt.errors import InputError
from distopt.markov.clusters import Clusters
from distopt.systems.bonds import joined
from distopt.systems.hoomd import new_frame

_CLUSTER_COLUMN = re.compile(r"clus|agg|frag", re.IGNORECASE)
_SPELLINGS = "", "u", "s", "su"  # of positions: wrapped, unwrapped, and both as shares of the box
_LEAST_TYPES = 64  # that a frame declares, since a dump does not name those that it lacks
_DAMAGE = OSError, EOFError, ValueError, IndexError, zlib.error


def is_dump(path: Path) -> bool:
    return _head(path)[0].startswith("ITEM:")


def frames(path: Path) -> Iterator[Any]:
    """Yields the frames of a LAMMPS dump as GSD frames.

    Types are named by their numbers, and a molecule is a body. The cluster column, if any, is
    stored as the charges.
    """
    import lammpsio

    boundaries, columns = (
        next((line.split()[2:] for line in _head(path) if line.startswith(f"ITEM: {item}")), [])
        for item in ("BOX", "ATOMS")
    )
    if "id" not in columns:
        raise InputError(f"The dump {path} has no column id, so its atoms cannot be followed.")
    fields = {"id": "id", "mol": "molecule", "type": "typeid"}
    fields |= dict.fromkeys([*filter(_CLUSTER_COLUMN.search, columns)][:1], "charge")
    schema: dict[str, Any] = {fields[c]: n for n, c in enumerate(columns) if c in fields}
    spelling = next((s for s in _SPELLINGS if {f"x{s}", f"y{s}"} <= {*columns}), "")
    axes = [columns.index(axis + spelling) for axis in "xyz" if axis + spelling in columns]
    if len(axes) > 1:
        schema["position"] = (*axes, axes[0])[:3]
    try:
        for snapshot in lammpsio.DumpFile(str(path), schema):
            frame = _frame(snapshot, "s" in spelling, len(axes), boundaries[-3:])
            frame.particles.charge = snapshot.charge if "charge" in schema else None
            if len(axes) < 2:
                frame.particles.position = None
            yield frame
    except _DAMAGE as error:
        raise InputError(
            f"The LAMMPS dump {path} is cut short, or has names for types ({error}). Remove its "
            "last frame, or write the types as numbers."
        ) from None


def clusters(dumped: Iterable[Any], path: Path) -> list[Clusters]:
    """The clusters in each frame of a dump, according to its cluster column.

    LAMMPS gives 0 to an atom outside the compute's group.
    """
    numbers = []
    for frame in dumped:
        if frame.particles.charge is None:
            raise InputError(
                f"The LAMMPS dump {path} has no column with `cluster` in its name. Dump one, or "
                "name a config with a bond rule: --config."
            )
        numbers.append(frame.particles.charge.astype(int))
    if len({*map(len, numbers)}) > 1:
        raise InputError(f"The number of atoms changes in {path}. Dump the same in every frame.")
    counted = np.any(numbers, axis=0)
    bodies = frame.particles.body[counted]
    firsts = np.unique(joined(bodies), return_index=True)[1]
    return [
        Clusters(joined(bodies, frame_numbers[counted] - 1)[firsts]) for frame_numbers in numbers
    ]


def _head(path: Path) -> list[str]:
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            return [*islice(file.read(4096).decode("latin-1").splitlines(), 20), ""]
    except _DAMAGE as error:
        raise InputError(
            f"{path} cannot be read: {getattr(error, 'strerror', 0) or error}."
        ) from None


def _frame(snapshot: Any, is_scaled: bool, dimensions: int, boundaries: list[str]) -> Any:
    box = snapshot.box
    lx, ly, lz = box.high - box.low
    xy, xz, yz = (0, 0, 0) if box.tilt is None else box.tilt
    places = snapshot.position * [1, 1, dimensions == 3]
    if is_scaled:
        places = places @ np.array([[lx, 0, 0], [xy, ly, 0], [xz, yz, lz]])
    # A frame is periodic, so across a wall it needs so much room that no bond reaches the image.
    room = np.where(np.array(boundaries) == "pp", 1, 3) * [1, 1, bool(np.ptp(places[:, 2]))]
    frame = new_frame(
        [*(room * [lx, ly, lz]), xy / ly, xz / lz, yz / lz],
        [str(n + 1) for n in range(max(_LEAST_TYPES, snapshot.typeid.max()))],
        position=places,
        typeid=snapshot.typeid - 1,
        body=snapshot.molecule - 1,
    )
    frame.configuration.step = snapshot.step
    return frame
