"""HOOMD snapshots as rows of numbers, in full precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.errors import InputError
from distopt.systems.hoomd import WIDTHS, new_frame, require_hoomd

_REAL = {"position": 3, "velocity": 3, "orientation": 4, "angmom": 4, "moment_inertia": 3}
_REAL |= {"mass": 1, "charge": 1, "diameter": 1}
_WHOLE = {"image": 3, "typeid": 1, "body": 1}
_BONDED = ("typeid", "group")
_GROUPS = dict.fromkeys(("bonds", "angles", "dihedrals", "impropers", "pairs"), _BONDED)
_GROUPS["constraints"] = ("value", "group")

#: In place of the steps, it marks a start that `build` has yet to make its own for each replica.
FROM_A_FILE = -1

#: For each kind of bonded group: its number `N`, its arrays, and the names of its `types`.
Topology = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Layout:
    """Converts between a system's HOOMD snapshots and rows of numbers, one row for each replica.

    It holds what all replicas share. A row holds the box, then each array of the particles. It may
    go on with the steps that its trajectory has made, or with FROM_A_FILE. If filters have selected
    particles, minus their number and a mask for each follow. If its bonded groups are not those of
    the `topology`, each kind's number plus one and arrays follow. Further zeros mean nothing.
    """

    count: int
    types: list[str]
    topology: Topology

    @classmethod
    def of(cls, snapshot: Any) -> "Layout":
        topology = {}
        for kind, fields in _GROUPS.items():
            groups = getattr(snapshot, kind)
            topology[kind] = {"N": groups.N, **{f: np.array(getattr(groups, f)) for f in fields}}
            if "typeid" in fields:
                topology[kind]["types"] = list(groups.types)
        return cls(snapshot.particles.N, list(snapshot.particles.types), topology)

    def pack(self, snapshot: Any, steps: int = 0, selections: Sequence[Flags] = ()) -> Floats:
        particles = snapshot.particles
        if self.count != particles.N or self.types != particles.types:
            raise InputError(
                f"The number of particles (here {particles.N}, at first {self.count}) and their "
                "type names must be the same in every start and at all times. For a model where "
                "they are not, subclass distopt.System."
            )
        if not snapshot.configuration.box[2]:  # HOOMD counts crossings of a flat box's z too
            particles.image[:, 2] = 0
        arrays = [getattr(particles, name).ravel() for name in (*_REAL, *_WHOLE)]
        later: list[Any] = [[-len(selections)], *selections] if selections else []
        later += self._pack_groups(snapshot)
        extra = [[steps], *later] if steps or later else []
        return np.concatenate([snapshot.configuration.box, *arrays, *extra], dtype=float)

    def steps(self, row: Floats) -> int:
        return int(row[self._length :][:1].sum())

    def selections(self, row: Floats) -> list[Flags]:
        """The masks of selected particles that a replica's `row` stores, one per HOOMD filter."""
        tail = row[self._length + 1 :]
        count = max(0, -int(tail[:1].sum()))
        return list(tail[1 : 1 + count * self.count].reshape(count, self.count) != 0)

    def with_new_velocities(self, row: Floats, rng: np.random.Generator) -> Floats:
        """A copy of a replica's `row` with random velocities, at the same kinetic energy.

        Only particles that move get new ones.
        """
        row = row.copy()
        arrays = self._arrays(row)  # its real arrays are views of the row
        is_central = (arrays["body"] < 0) | (arrays["body"] == np.arange(self.count))
        moving = is_central & arrays["velocity"].any(axis=1)
        masses = arrays["mass"][moving, None]
        old = arrays["velocity"][moving]
        new = rng.normal(size=old.shape) / np.sqrt(masses) * [1, 1, row[2] != 0]
        if len(new) > 1:
            new -= np.average(new, axis=0, weights=masses[:, 0])
        if len(new):
            arrays["velocity"][moving] = new * np.sqrt(
                (masses * old**2).sum() / (masses * new**2).sum()
            )
        return row

    def frame(self, row: Floats) -> Any:
        """Converts a replica's `row` of numbers to a GSD frame.

        Its arrays are copies, so a labelling function may change them.
        """
        frame = new_frame(row[:6].tolist(), self.types, **self._arrays(row.copy()))
        frame.configuration.box = row[:6].copy()
        for kind, fields in self._groups(row).items():
            for name, value in fields.items():
                setattr(getattr(frame, kind), name, value if name == "N" else value.copy())
        return frame

    def snapshot(self, row: Floats) -> Any:
        """Converts a replica's `row` of numbers to a `hoomd.Snapshot`.

        Going through a GSD frame would round it to single precision.
        """
        snapshot = require_hoomd().Snapshot()
        snapshot.configuration.box = row[:6].tolist()
        parts = {"particles": {"N": self.count, "types": self.types, **self._arrays(row)}}
        for kind, fields in (parts | self._groups(row)).items():
            for name, value in fields.items():
                if name in ("N", "types"):
                    setattr(getattr(snapshot, kind), name, value)
                else:
                    getattr(getattr(snapshot, kind), name)[:] = value
        return snapshot

    @property
    def _length(self) -> int:
        """How many numbers the box and the particles take in the flat array of one replica."""
        return 6 + self.count * sum((_REAL | _WHOLE).values())

    def _arrays(self, row: Floats) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        end = 6
        for name, width in (_REAL | _WHOLE).items():
            values = row[end : end + width * self.count]
            end += width * self.count
            values = values.reshape(-1, width) if width > 1 else values
            arrays[name] = values.astype(np.int32) if name in _WHOLE else values
        return arrays

    def _pack_groups(self, snapshot: Any) -> list[Any]:
        """A snapshot's bonds, angles and other groups, as pieces of a replica's flat array.

        The list is empty if they are those of the shared `topology`.
        """
        packed = []
        changed = False
        for kind, fields in _GROUPS.items():
            groups = getattr(snapshot, kind)
            usual = self.topology[kind]
            arrays = {name: getattr(groups, name) for name in fields if groups.N}
            if groups.N and "types" in usual and groups.types != usual["types"]:
                raise InputError(
                    f"The types of the {kind} are {groups.types} here, but {usual['types']} at "
                    "first. Name them all in start(), even those that no group has yet."
                )
            changed |= usual["N"] != groups.N
            changed |= not all(np.array_equal(array, usual[n]) for n, array in arrays.items())
            packed += [[groups.N + 1], *(array.ravel() for array in arrays.values())]
        return packed if changed else []

    def _groups(self, row: Floats) -> Topology:
        tail = row[self._length + 1 :]
        topology = {}
        if selections := self.selections(row):
            tail = tail[1 + len(selections) * self.count :]
        if not tail[:1].any():
            return self.topology
        for kind, (first, _) in _GROUPS.items():
            count = int(tail[0]) - 1
            usual = self.topology[kind]
            width = WIDTHS[kind]["group"]
            _, values, members, tail = np.split(tail, np.cumsum([1, count, count * width]))
            topology[kind] = usual | {
                "N": count,
                first: values.astype(usual[first].dtype),
                "group": members.reshape(count, width).astype(usual["group"].dtype),
            }
        return topology
