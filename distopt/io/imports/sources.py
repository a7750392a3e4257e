"""Reads the tables, files and arrays of an import, and leaves out what a run has already."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distopt.data.formats import digest
from distopt.data.plans import Provenance
from distopt.errors import InputError
from distopt.io.dialect import HeaderError, fold
from distopt.io.imports import box_tables, frame_tables
from distopt.io.imports.collection import Collection
from distopt.io.imports.listed import Labeller, read_list, read_listed
from distopt.io.tables import Reader


def is_pair(item: Any) -> bool:
    """Whether this is parameter values with an array or a file."""
    return isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Mapping)


def origin_of(file: Provenance) -> str:
    return digest(file.path, file.digest)


@dataclass
class Ledger:
    """The files whose data a run has (`known`), and those that an import `added` to them.

    A file is the same as another if it is in the same place, or was moved from there. Equal
    content alone proves nothing, since independent trajectories can be identical.
    """

    known: Sequence[Provenance] = ()
    added: list[Provenance] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def admit(self, file: Provenance) -> bool:
        """Records a file, unless the run has it already."""
        for other in (*self.known, *self.added):
            moved = other.digest == file.digest and not Path(other.path).exists()
            if other.path == file.path and other.digest != file.digest:
                raise InputError(
                    f"{file.path} has changed since it was imported, so it is not clear which of "
                    "its frames are new. If all are, give the file another name. If it has grown, "
                    "import its new trajectories from a file of their own."
                )
            if other.path == file.path or moved:
                return self.skip(file.name)
        if copied := [x for x in (*self.known, *self.added) if x.digest == file.digest]:
            self.notes.append(
                f"{file.path} has the same content as {copied[0].path}. Both count, as "
                "independent trajectories. If one is a copy, import the data anew without it."
            )
        self.added.append(file)
        return True

    def skip(self, name: str) -> bool:
        self.notes.append(f"{name} is in the run already, and counts once.")
        return False

    def has_name(self, name: str) -> bool:
        """Store format 1 kept only the names of what it imported."""
        return any(not other.path and other.name == name for other in self.known)


@dataclass
class Sources:
    """Reads one source after another into a `collection`.

    `frame_time` is that of arrays and GSD files, and `config_frame_time` stands in for it. Unless
    the data are for `appending` to a run, a file that is given twice is taken for a mistake.
    """

    collection: Collection
    ledger: Ledger
    frame_time: float | None
    config_frame_time: float | None
    labeller: Labeller | None
    appending: bool
    _seen: set[Path] = field(default_factory=set)

    def read(self, item: Any) -> None:
        """`item` is the path of a table, or a pair of parameter values and an array or a file."""
        if isinstance(item, str | Path):
            self._read_table(Path(item))
        elif is_pair(item):
            self._read_listed(*item)
        else:
            raise InputError(
                f"A {type(item).__name__} cannot be imported. Give a table's path, or a pair of "
                "parameter values and an array."
            )

    def _read_table(self, path: Path) -> None:
        reader, collection = _open(path), self.collection
        if self.ledger.has_name(path.name):
            self.ledger.notes.append(
                f"A table named {path.name} is in the run already, so this one was left out. If "
                "its data are new, give it another name."
            )
            return
        collection.notes += [
            f"The column {name!r} of {path} holds no numbers, so it was left out."
            for name in reader.remarks
            if not collection.ignores(name)
        ]
        if "file" in reader.required:  # a list holds no data itself, and may grow
            for point, file in list(read_list(reader, collection)):
                self._read_listed(point, file)
        elif self._is_new(path):
            of_boxes = reader.required == box_tables.COLUMNS
            read = box_tables.read_boxes if of_boxes else frame_tables.read_frames
            read(reader, collection)

    def _read_listed(self, point: Mapping[str, Any], data: Any) -> None:
        if not isinstance(data, str | Path):
            self.collection.origin = uuid.uuid4().hex  # an array comes from nowhere that is known
        elif not self._is_new(Path(data)):
            return
        frame_time = self.frame_time
        if frame_time is None and (frame_time := self.config_frame_time):
            self.collection.notes.append(
                f"Frames are taken to be {frame_time:g} apart, as sampling.frame_time says. If "
                "they are not, give --frame-time."
            )
        read_listed(point, data, self.collection, frame_time, self.labeller)

    def _is_new(self, path: Path) -> bool:
        if path.resolve() in self._seen and not self.appending:
            raise InputError(f"{path} is given twice, which would count its frames twice.")
        self._seen.add(path.resolve())
        try:
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        provenance = Provenance(path.name, str(path.resolve()), content)
        self.collection.origin = origin_of(provenance)
        return self.ledger.admit(provenance)


def _open(path: Path) -> Reader:
    if path.suffix.lower() in (".npy", ".npz", ".dtraj", ".gsd"):
        raise InputError(
            f"{path} does not say which parameters it was made with. List it in a table with the "
            "column `file` and one for each parameter, and import that."
        )
    with suppress(HeaderError):
        return Reader(path, box_tables.COLUMNS, ["state"], frame_tables.MAX_BYTES)
    try:
        return Reader(path, frame_tables.COLUMNS, max_bytes=frame_tables.MAX_BYTES)
    except HeaderError as error:
        with suppress(HeaderError):  # PLUMED writes one trajectory to a file
            if (single := Reader(path, ["time", "state"], (), frame_tables.MAX_BYTES)).from_plumed:
                return single
        try:
            listed = Reader(path, ["file"])
            return (
                Reader(path, ["file"], ["protocol"])
                if "protocol" in map(fold, listed.remarks)
                else listed
            )
        except HeaderError:
            boxes = f"A table of boxes needs {', '.join(box_tables.COLUMNS)}."
            raise InputError(f"{error} {boxes}") from None
