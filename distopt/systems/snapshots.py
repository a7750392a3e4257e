"""HOOMD snapshots as rows of numbers, in full precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.errors import InputError
from distopt.systems.hoomd import new_frame, require_hoomd

_REAL = {"position": 3, "velocity": 3, "orientation": 4, "angmom": 4, "moment_inertia": 3}
_REAL |= {"mass": 1, "charge": 1, "diameter": 1}
_WHOLE = {"image": 3, "typeid": 1, "body": 1}
_BONDED = ("typeid", "group")
_GROUPS = dict.fromkeys(("bonds", "angles", "dihedrals", "impropers", "pairs"), _BONDED)
_GROUPS["constraints"] = ("value", "group")


@dataclass(frozen=True)
class Layout:
    """What all replicas share. A row holds the box, then each array of the particles."""

    count: int
    types: list[str]
    topology: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, snapshot: Any) -> "Layout":
        topology = {}
        for kind, fields in _GROUPS.items():
            groups = getattr(snapshot, kind)
            topology[kind] = {"N": groups.N, **{f: np.array(getattr(groups, f)) for f in fields}}
            if "typeid" in fields:
                topology[kind]["types"] = list(groups.types)
        return cls(snapshot.particles.N, list(snapshot.particles.types), topology)

    def pack(self, snapshot: Any, thorough: bool = True) -> Floats:
        particles = snapshot.particles
        if self.count != particles.N or (thorough and not self._equals(Layout.of(snapshot))):
            raise InputError(
                f"The number of particles (here {particles.N}, at first {self.count}), their "
                "type names and their bonds must be the same in every start and at all times. For "
                "a model where they are not, subclass distopt.System."
            )
        if not snapshot.configuration.box[2]:  # HOOMD counts crossings of a flat box's z too
            particles.image[:, 2] = 0
        arrays = [getattr(particles, name).ravel() for name in (*_REAL, *_WHOLE)]
        return np.concatenate([snapshot.configuration.box, *arrays], dtype=float)

    def frame(self, row: Floats) -> Any:
        """Its arrays are copies, so that a labelling function may change them."""
        frame = new_frame(row[:6].tolist(), self.types, **self._arrays(row.copy()))
        frame.configuration.box = row[:6].copy()
        for kind, fields in self.topology.items():
            for name, value in fields.items():
                setattr(getattr(frame, kind), name, value if name == "N" else value.copy())
        return frame

    def snapshot(self, row: Floats) -> Any:
        """Not by way of a frame, which HOOMD would round to single precision."""
        snapshot = require_hoomd().Snapshot()
        snapshot.configuration.box = row[:6].tolist()
        parts = {"particles": {"N": self.count, "types": self.types, **self._arrays(row)}}
        for kind, fields in (parts | self.topology).items():
            for name, value in fields.items():
                if name in ("N", "types"):
                    setattr(getattr(snapshot, kind), name, value)
                else:
                    getattr(getattr(snapshot, kind), name)[:] = value
        return snapshot

    def _arrays(self, row: Floats) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        end = 6
        for name, width in (_REAL | _WHOLE).items():
            values, end = row[end : end + width * self.count], end + width * self.count
            values = values.reshape(-1, width) if width > 1 else values
            arrays[name] = values.astype(np.int32) if name in _WHOLE else values
        return arrays

    def _equals(self, other: "Layout") -> bool:
        return self.types == other.types and all(
            np.array_equal(value, other.topology[kind][name])
            for kind, fields in self.topology.items()
            for name, value in fields.items()
        )
