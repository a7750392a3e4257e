"""Hands each table, file and array to its reader, and leaves out the files that a run has."""

import hashlib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from distopt.data.formats import digest
from distopt.data.frames import Frames
from distopt.data.plans import Provenance
from distopt.errors import InputError
from distopt.importing import box_tables, frame_tables
from distopt.importing.arrays import read_arrays
from distopt.importing.lineage import is_eventful
from distopt.importing.particles import holds_particles, read_particles
from distopt.importing.reading import Reading
from distopt.importing.schedules import read_courses
from distopt.io.dialect import HeaderError, fold, known_as
from distopt.io.tables import Chunk, Reader

_MAX_BYTES = 20e9


def is_pair(item: Any) -> bool:
    """Whether an item to import is a pair of parameter values and data, with any features."""
    return isinstance(item, tuple | list) and len(item) in (2, 3) and isinstance(item[0], Mapping)


@dataclass
class Sources:
    """Reads the sources of an import, and skips the files that the run has already.

    It holds the `known` files of the run, the frames that the run has `kept` of them, and the `new`
    frames.
    """

    reading: Reading
    known: list[Provenance]
    kept: list[Frames]
    new: list[Frames] = field(default_factory=list)

    def read(self, item: Any) -> None:
        """Reads a table, given its path, or a pair of parameter values and an array or a file."""
        if isinstance(item, str | Path):
            self._read_table(Path(item))
        elif not is_pair(item):
            raise InputError(
                f"A {type(item).__name__} cannot be imported. Give a table's path, or a pair of "
                "parameter values and an array."
            )
        elif isinstance(item[1], str | Path) and len(item) == 2:
            self._read_file(item[0], Path(item[1]))
        else:
            numbers = {
                name: value for name, value in item[0].items() if not hasattr(value, "__len__")
            }
            name = f"The array at {numbers or ', '.join(item[0])}"
            unique = Provenance(name, "", uuid.uuid4().hex)
            self.new.append(read_arrays(item[0], item[1], unique, self.reading, *item[2:]))

    def has(self, file: Provenance) -> bool:
        """Whether the run has this very file, in the same place or moved from there.

        Equal content alone proves nothing, since independent trajectories can be identical.
        """
        for other in self.known:
            # Store format 1 kept only the names of what it imported.
            is_it = other.digest == file.digest if other.path else other.name == file.name
            if is_it and (other.path in ("", file.path) or not Path(other.path).exists()):
                return self._is_repeated(file, other)
        return False

    def add(self, frames: Frames) -> None:
        file = frames.source
        # What the run has kept of a file shows whether that has only grown.
        comparable = {
            source.source.path for source in (*self.kept, *self.new) if source.kind != "array"
        }
        for other in self.known:
            if other.digest == file.digest and is_eventful(frames.codes, frames.lengths):
                self._is_repeated(file, other)
                return
            if other.digest == file.digest and other.given == file.given:
                self.reading.notes.append(
                    f"{file.path} has the same content as {other.path}. Both count, as "
                    "independent trajectories. If one is a copy, import the data anew without it."
                )
            if other.path == file.path and file.path not in comparable:
                raise InputError(
                    f"{file.path} has changed since it was imported, so it is not clear which of "
                    "its frames are new. If all are, give the file another name."
                )
        self.known.append(file)
        self.new.append(frames)

    def _is_repeated(self, file: Provenance, other: Provenance) -> bool:
        if other.given not in (None, file.given):
            raise InputError(
                f"{file.name} was imported with the parameters {other.given}, and now has "
                f"{file.given}. If that corrects a mistake, import all data into a new folder."
            )
        self.reading.notes.append(
            f"{file.name} is in the run already, and counts once, with the values that it had then."
        )
        return True

    def _read_table(self, path: Path) -> None:
        reader = _open(path)
        reading = self.reading
        reading.notes += [
            f"The column {name!r} of {path} holds no numbers, so it was left out."
            for name in reader.remarks
            if not reading.ignores(name)
        ]
        if "file" in reader.required:  # a list holds no data itself, and may grow
            for point, file in list(_listed(reader, reading)):
                self._read_file(point, file)
        elif not self.has(source := _provenance(path, "")):
            of_boxes = reader.required == box_tables.COLUMNS
            read = box_tables.read_boxes if of_boxes else frame_tables.read_frames
            self.add(read(reader, source, reading))

    def _read_file(self, point: Mapping[str, Any], path: Path) -> None:
        names = sorted(self.reading.parameters_among(point, path), key=fold)
        given = ", ".join(f"{fold(name)} = {_briefly(point[name])}" for name in names)
        if self.has(source := _provenance(path, given)):
            return
        if holds_particles(path):
            self.add(read_particles(point, source, self.reading))
        else:
            self.add(read_arrays(point, path, source, self.reading))


def _briefly(value: Any) -> str:
    with suppress(TypeError, ValueError):
        return f"{float(value):.6g}"
    return f"the course {digest(repr(getattr(value, 'tolist', lambda: value)()))[:6]}"


def _provenance(path: Path, given: str) -> Provenance:
    try:
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return Provenance(path.name, str(path.resolve()), content, given)


def _open(path: Path) -> Reader:
    if path.suffix.lower() in (".npy", ".npz", ".dtraj") or holds_particles(path):
        raise InputError(
            f"{path} does not say which parameters it was made with. List it in a table with the "
            "column `file` and one for each parameter, and import that."
        )
    with suppress(HeaderError):
        return Reader(path, box_tables.COLUMNS, box_tables.OPTIONAL, _MAX_BYTES)
    try:
        return Reader(path, frame_tables.COLUMNS, max_bytes=_MAX_BYTES)
    except HeaderError as error:
        with suppress(HeaderError):  # PLUMED writes one trajectory to a file
            if (single := Reader(path, ["time", "state"], (), _MAX_BYTES)).from_plumed:
                return single
        with suppress(HeaderError):
            listed = Reader(path, ["file"])
            names_protocols = known_as("protocol", listed.remarks)
            return Reader(path, ["file"], ["protocol"]) if names_protocols else listed
        boxes = f"A table of boxes needs {', '.join(box_tables.COLUMNS)}."
        raise InputError(f"{error} {boxes}") from None


def _listed(reader: Reader, reading: Reading) -> Iterator[tuple[dict[str, Any], Path]]:
    """Yields the parameter values and the path of each file that a table lists.

    The table has the column `file`, and perhaps `protocol`.
    """
    names: Sequence[str] = reading.parameters_among(reader.others, reader.path)
    courses = cache(partial(read_courses, reading=reading))
    for chunk in reader:
        values = {name: chunk.numbers(name).tolist() for name in names}
        files = [*_paths(chunk, "file")]
        has_protocols = "protocol" in reader.places.keys() - names
        protocols = [*_paths(chunk, "protocol")] if has_protocols else []
        for row, file in enumerate(files):
            changing = courses(protocols[row]) if protocols else {}
            for name in changing:
                if known_as(name, names):
                    raise InputError(
                        f"{reader.path} and {protocols[row]} both give {name}. Remove one."
                    )
            yield {name: column[row] for name, column in values.items()} | changing, file


def _paths(chunk: Chunk, column: str) -> Iterator[Path]:
    """Yields the existing file that each row names in a `column`, from the table's own folder."""
    files, which = chunk.texts(column)
    table = chunk.reader.path
    for file, line in zip(map(files.__getitem__, which), chunk.lines, strict=True):
        if not file:
            raise InputError(f"{table}, line {line}: the {column} is missing. Name one.")
        spellings = [table.parent / spelling for spelling in (file, file.replace("\\", "/"))]
        if not (existing := [path for path in spellings if path.is_file()]):
            raise InputError(f"{table}, line {line}: {spellings[0]} is not a file.")
        yield existing[0]
