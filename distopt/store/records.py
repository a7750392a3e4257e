"""Immutable records in a Zarr 3 store, each with a commit marker that is written last.

Zarr has no transactions, and reads a missing chunk as zeros. So a record is a group whose arrays
are written and synced first. It exists once its attributes hold `commit`, their checksums.
"""

import json
import os
import shutil
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from distopt.errors import DistoptError, InputError

FORMAT = "distopt"
VERSION = 1


class DamageError(DistoptError):
    """A committed record is not what was written."""


class Records:
    def __init__(self, path: Path) -> None:
        """Opens an existing store."""
        self.path = path
        try:
            attributes = dict(zarr.open_group(path, mode="r").attrs)
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is not a distopt store: {error}") from None
        if attributes.get("format") != FORMAT:
            raise InputError(f"{path} is not a distopt store.")
        if attributes.get("version") != VERSION:
            raise InputError(
                f"{path} has format version {attributes.get('version')}, and this distopt reads "
                f"only version {VERSION}. Upgrade distopt."
            )
        self.header: dict[str, Any] = attributes

    @classmethod
    def create(cls, path: Path, header: Mapping[str, Any]) -> "Records":
        """The store appears whole or not at all."""
        draft = path.with_name(path.name + ".new")
        attributes = {"format": FORMAT, "version": VERSION, **header}
        zarr.create_group(draft, attributes=attributes, overwrite=True)
        _sync(draft)
        draft.rename(path)
        return cls(path)

    def change_header(self, changes: Mapping[str, Any]) -> None:
        zarr.open_group(self.path, mode="r+").update_attributes(dict(changes))
        _sync(self.path, deep=False)
        self.header |= changes

    def write(self, name: str, attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        """Each node is made as a store of its own, or Zarr would make all its parents again."""
        folder = self.path / name
        try:
            self.remove(name)
            if not (folder.parent / "zarr.json").exists():
                zarr.create_group(folder.parent, zarr_format=3)
                _sync(folder.parent, deep=False)
            for key, array in arrays.items():
                whole = tuple(max(1, length) for length in array.shape)
                data = np.ascontiguousarray(array)
                zarr.create_array(folder / key, data=data, chunks=whole, zarr_format=3)
            if arrays:
                _sync(folder)
            zarr.create_group(folder, attributes=_committed(attributes, arrays), zarr_format=3)
            _sync(folder, deep=False)
        except OSError as error:
            raise DistoptError(
                f"{self.path / name} could not be written: {error.strerror}. Earlier results are "
                "safe. Fix the cause, then run the same command again."
            ) from None

    def attributes(self, name: str) -> dict[str, Any] | None:
        """None if the record does not exist, or was never committed."""
        if not (self.path / name / "zarr.json").exists():
            return None
        try:
            attributes = dict(zarr.open_group(self.path / name, mode="r", zarr_format=3).attrs)
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise self._damaged(name, str(error)) from None
        return attributes if "commit" in attributes else None

    def array(self, name: str, key: str, attributes: Mapping[str, Any]) -> np.ndarray:
        try:
            array = np.asarray(
                zarr.open_array(self.path / name / key, mode="r", zarr_format=3)[...]
            )
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            raise self._damaged(name, f"{key} cannot be read: {error}") from None
        if _checksum(array) != attributes["commit"][key]:
            raise self._damaged(name, f"{key} does not match its checksum")
        return array

    def holds(self, name: str, attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> bool:
        return self.attributes(name) == json.loads(json.dumps(_committed(attributes, arrays)))

    def is_whole(self, name: str) -> bool:
        """Whether the record is committed. Reads all of it, and raises if it is damaged."""
        found = self.attributes(name)
        for key in found["commit"] if found else ():
            self.array(name, key, found or {})
        return found is not None

    def children(self, name: str) -> list[str]:
        return sorted(path.name for path in (self.path / name).glob("*/"))

    def remove(self, name: str) -> None:
        # The marker goes first, so that an interrupted removal leaves no half record.
        (self.path / name / "zarr.json").unlink(missing_ok=True)
        if (self.path / name).exists():
            shutil.rmtree(self.path / name)

    def _damaged(self, name: str, cause: str) -> DamageError:
        derived = name.startswith(("batches/", "checks/", "models/"))
        fix = "Resume the run to make it again." if derived else "Restore it from a copy."
        return DamageError(f"{self.path / name} is damaged ({cause}). {fix}")


def _committed(attributes: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {**attributes, "commit": {key: _checksum(array) for key, array in arrays.items()}}


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).tobytes())


def _sync(folder: Path, deep: bool = True) -> None:
    for path in [*(folder.rglob("*") if deep else [folder / "zarr.json"]), folder]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
