"""Immutable records in a Zarr 3 store, each with a commit marker that is written last.

Zarr has no transactions, and reads a missing chunk as zeros. So a record is a group whose arrays
are written and synced first. It exists once its attributes hold `commit`, which has the size
of each array's one file. Zarr's own checksums guard what is in it.
"""

import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from distopt.errors import DistoptError, InputError

FORMAT = "distopt"
VERSION = 3
#: The folder, beside the store, that damaged records are moved to.
ASIDE = "damaged"

_CHUNK_BYTES = 1 << 20  # a longer flat array can be read in parts of this size


class DamageError(DistoptError):
    """A record in the store no longer holds what was written to it."""


class Records:
    """Reads and writes the records of one Zarr store, each a named set of attributes and arrays.

    Any process may read, but only one at a time may write.
    """

    def __init__(self, path: Path) -> None:
        """Opens an existing store."""
        self.path = path
        try:
            attributes = dict(zarr.open_group(path, mode="r").attrs)
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is not a distopt store: {error}") from None
        if attributes.get("format") != FORMAT:
            raise InputError(f"{path} is not a distopt store.")
        if attributes.get("version") not in range(1, VERSION + 1):
            raise InputError(
                f"{path} has format version {attributes.get('version')}, and this distopt reads "
                f"versions 1 to {VERSION}. Upgrade distopt."
            )
        self.header: dict[str, Any] = attributes

    @classmethod
    def create(cls, path: Path, header: Mapping[str, Any]) -> "Records":
        """Creates a store with this header. It appears whole or not at all."""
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

    def write(
        self,
        name: str,
        attributes: Mapping[str, Any],
        arrays: Mapping[str, Any],
        lasting: bool = True,
    ) -> None:
        """Commits a record. One that is not `lasting` is compressed less, to save time.

        Each node is made as a store of its own, or Zarr would make all its parents again.
        """
        folder = self.path / name
        try:
            self.remove(name)
            if not (folder.parent / "zarr.json").exists():
                zarr.create_group(folder.parent, zarr_format=3)
                _sync(folder.parent, deep=False)
            for key, array in arrays.items():
                _write_array(folder / key, np.ascontiguousarray(array), 1 if lasting else -1)
            if arrays:
                _sync(folder)
            commit = {key: {"bytes": _stored_bytes(folder / key)} for key in arrays}
            zarr.create_group(folder, attributes={**attributes, "commit": commit}, zarr_format=3)
            _sync(folder, deep=False)
        except OSError as error:
            raise DistoptError(
                f"{self.path / name} could not be written: {error.strerror}. Earlier results are "
                "safe. Fix the cause, then run the same command again."
            ) from None

    def attributes(self, name: str) -> dict[str, Any] | None:
        """A record's attributes, or None if it does not exist or was never committed."""
        with self._reading(name, "its description"):
            try:
                description = json.loads((self.path / name / "zarr.json").read_bytes())
            except FileNotFoundError:
                return None
            attributes = dict(description["attributes"])
        return attributes if "commit" in attributes else None

    def array(
        self, name: str, key: str, attributes: Mapping[str, Any], part: slice = slice(None)
    ) -> np.ndarray:
        """Reads and checks the array `key` of a record, or a `part` of it.

        `attributes` are the record's, and hold its commit marker.
        """
        folder = self.path / name / key
        commit = attributes["commit"][key]
        with self._reading(name, key):
            array = np.asarray(zarr.open_array(folder, mode="r", zarr_format=3)[part])
            if isinstance(commit, int):  # store format 1 had a checksum of its own
                intact = commit == zlib.crc32(array.astype(array.dtype.newbyteorder("<")).tobytes())
            else:
                intact = commit["bytes"] == _stored_bytes(folder)
        if not intact:
            raise self._damaged(name, f"{key} is not what was written")
        return array

    def is_sound(self, name: str, skim: Collection[str] = ()) -> bool:
        """Reads a record, and says whether it is undamaged.

        An uncommitted one counts as sound. Of the arrays to `skim`, only the size and the first
        chunk are checked. A network's filesystem may miss a file for a moment, so only damage that
        shows twice counts.
        """
        for _ in range(2):
            with suppress(DamageError):
                attributes = self.attributes(name) or {"commit": {}}
                for key in attributes["commit"]:
                    self.array(name, key, attributes, slice(1 if key in skim else None))
                return True
        return False

    def children(self, name: str) -> list[str]:
        """The sorted names of the records in a group, whether committed or not.

        It avoids `Path.glob`, which would take a folder that cannot be read for an empty one.
        """
        with self._reading(name, "its list"), suppress(FileNotFoundError):
            entries = list(os.scandir(self.path / name))
            return sorted(
                entry.name for entry in entries if entry.is_dir() and entry.name[0] != "."
            )
        return []

    def committed(self, group: str) -> dict[str, dict[str, Any]]:
        """The attributes of each record in a group, by its name there, in order."""
        by_name = {name: self.attributes(f"{group}/{name}") for name in self.children(group)}
        return {name: attributes for name, attributes in by_name.items() if attributes}

    def remove(self, name: str) -> None:
        # The marker goes first, so that an interrupted removal leaves no half record.
        (self.path / name / "zarr.json").unlink(missing_ok=True)
        if (self.path / name).exists():
            shutil.rmtree(self.path / name)

    def set_aside(self, name: str) -> None:
        """Moves a record out of the store whole, so that whatever it holds can still be saved."""
        aside = self.path.parent / ASIDE
        aside.mkdir(exist_ok=True)
        place = tempfile.mkdtemp(prefix=f"{name.replace('/', '-')}-", dir=aside)
        (self.path / name).rename(place)

    @contextmanager
    def _reading(self, name: str, what: str) -> Iterator[None]:
        """A context for reading `what` part of the record `name`, which explains its errors.

        Wrong or missing content raises DamageError. A read that may succeed later raises
        DistoptError.
        """
        try:
            yield
        except (FileNotFoundError, ValueError, TypeError, KeyError, RuntimeError) as error:
            raise self._damaged(name, f"{what} cannot be read: {error}") from None
        except OSError as error:
            raise DistoptError(
                f"{self.path / name} could not be read: {error.strerror}. Nothing was changed. "
                "Run the same command again once the filesystem answers."
            ) from None

    def _damaged(self, name: str, cause: str) -> DamageError:
        derived = name.startswith(("segments/", "models/", "batches/", "checks/", "frozen"))
        fix = "Resume the run to make it again." if derived else "Restore it from a copy."
        return DamageError(f"{self.path / name} is damaged ({cause}). {fix}")


def _write_array(folder: Path, array: np.ndarray, level: int) -> None:
    """Writes a Zarr array as one file, to spare the filesystem, at this compression `level`."""
    chunks = tuple(max(1, length) for length in array.shape)
    shards = None
    if array.ndim == 1 and array.nbytes > 4 * _CHUNK_BYTES:
        chunks = (_CHUNK_BYTES // array.itemsize,)
        shards = (-(-len(array) // chunks[0]) * chunks[0],)
    zarr.create_array(
        folder,
        data=array,
        chunks=chunks,
        shards=shards,
        compressors=[ZstdCodec(level=level), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
        zarr_format=3,
    )


def _stored_bytes(array: Path) -> int:
    return sum(path.stat().st_size for path in array.iterdir() if path.name.startswith("c"))


def _sync(folder: Path, deep: bool = True) -> None:
    for path in [*(folder.rglob("*") if deep else [folder / "zarr.json"]), folder]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
