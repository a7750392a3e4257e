"""Reads and labels the particles of one trajectory, from a GSD file or a LAMMPS dump."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.data.frames import UNNAMED, Frames
from distopt.data.plans import Provenance
from distopt.errors import InputError, users_code
from distopt.importing import lammps
from distopt.importing.pieces import usual_step
from distopt.importing.reading import Labels, Reading, checked_features
from distopt.importing.rows import Rows
from distopt.importing.schedules import schedule
from distopt.io.dialect import known_as
from distopt.markov.clusters import Clusters
from distopt.markov.trajectories import Observed
from distopt.systems.bonds import present_types, volume
from distopt.systems.hoomd import gsd_frames

_OWN_TIME = "distopt/time"


def holds_particles(path: Path) -> bool:
    return path.suffix.lower() == ".gsd" or lammps.is_dump(path)


def particle_frames(path: Path) -> Iterator[Any]:
    """Yields the frames of a GSD file or a LAMMPS dump, each as a `gsd.hoomd.Frame`."""
    return lammps.frames(path) if lammps.is_dump(path) else gsd_frames(path)


def read_particles(point: Mapping[str, Any], source: Provenance, reading: Reading) -> Frames:
    path = Path(source.path)
    notes = list[tuple[Any, ...]]()
    known = Labels(source.path)
    absent = {*reading.rule.site_types(), *reading.rule.composition} if reading.rule else set()

    def frames() -> Iterator[Any]:
        """Yields the file's frames, and notes each one's step, log, size, volume and bonds."""
        notes.clear()
        for frame in particle_frames(path):
            box = frame.configuration
            bonds = frame.bonds.N
            notes.append((box.step, frame.log, frame.particles.N, volume(box), bonds))
            absent.difference_update(present_types(frame.particles) if absent else ())
            yield frame

    labels: Sequence[Observed]
    if reading.rule:
        labels = reading.rule.label_all(frames)
    elif lammps.is_dump(path):
        labels = lammps.clusters(frames(), path)
    elif reading.read_labels:
        labels = reading.read_labels(path)
        _ = sum(1 for _ in frames())
    else:
        raise InputError(
            f"Only a system or a bond rule can label {path}. Name a config with one: --config."
        )
    steps, logs, counts, volumes, bonds = zip(*notes, strict=True)
    reading.make_room(len(steps), path)
    reading.notes += [f"No particle of {source.name} has the type {name!r}." for name in absent]
    if reading.rule and not reading.rule.molecules and any(bonds):
        reading.notes.append(
            "The frames have bonds, but each particle outside a rigid body counts as a subunit. If "
            "bonded particles are one subunit, set clusters.molecules = true and import anew."
        )
    if isinstance(labels[0], Clusters):
        counts = (len(labels[0].members),)
    if reading.rule or isinstance(labels[0], Clusters):
        source = replace(
            source, concentrations=(counts[0] / max(volumes), counts[0] / min(volumes))
        )
    times, source = _clock(np.array(steps, float), logs, source, reading)
    lacking = [n for n in reading.names or reading.bounded if n not in reading.defaults]
    logged = _logged(logs, [name for name in lacking if not known_as(name, point)], path)
    # A file that was begun without its logger is read from the frame before the first value.
    first = max(0, len(times) - 1 - min(map(len, logged.values()), default=len(times)))
    reading.tally["Frames before a log begins, left out"] += first
    logged = {name: values[first + 1 - len(times) :] for name, values in logged.items()}
    values, points = schedule({**point, **logged}, times[first:], reading, path)
    # A frame that is written again has the values of its last writing, which lead on from it.
    _, lasts, which = np.unique(times[first:][::-1], return_index=True, return_inverse=True)
    points = points[::-1][lasts][which][::-1]
    codes = np.array([known[label] for label in labels[first:]], np.int32)
    numbers = np.arange(first, len(times))
    rows = Rows(source, 0 * numbers + UNNAMED, times[first:], codes, points, numbers, "frame")
    if reading.describe and not any(isinstance(label, Clusters) for label in labels):
        with users_code(f"Describing {path}"):
            features = [*map(reading.describe, particle_frames(path))][first:]
            rows.features = (
                None if features[0] is None else checked_features(features, len(features), path)
            )
    return rows.as_frames("particles", known, values, reading)


def _clock(
    steps: Floats, logs: Sequence[Mapping[str, Any]], source: Provenance, reading: Reading
) -> tuple[Floats, Provenance]:
    """The times of a file's frames, and its `source` with the length of a step noted.

    Unless the frames log their times, a step lasts as long as in the first file with this frame
    time.
    """
    if all(_OWN_TIME in log for log in logs):
        return np.ravel([log[_OWN_TIME] for log in logs]), source
    frame_time = reading.time_between_frames(source.path)
    if not np.ptp(steps):
        return frame_time * np.arange(len(steps)), source
    spacing = round(usual_step(np.unique(steps))[0])
    period = reading.periods.setdefault(frame_time, spacing)
    if spacing != period:
        reading.notes.append(
            f"{source.name} has a frame every {spacing:,} steps, and the first file every "
            f"{period:,}, so its frames are {frame_time * spacing / period:g} apart."
        )
    return steps / period * frame_time, replace(source, clock=(frame_time, period))


def _logged(
    logs: Sequence[Mapping[str, Any]], names: Sequence[str], path: Path
) -> dict[str, Floats]:
    """The values that a GSD file logs for some parameters, by name.

    The key is the parameter's name, or ends in `/name`. HOOMD writes a frame after its step, so it
    logs the value that led to the frame. The values are those of the intervals up to the last
    frame.
    """
    logged = {}
    for name in names:
        keys = [key for key in logs[-1] if known_as(name, [key, key.rpartition("/")[2]])]
        if len(keys) > 1:
            raise InputError(
                f"{path} logs {' and '.join(map(repr, keys))}, so it is not clear which is {name}. "
                "Give the parameter in the list of files, or by a protocol file."
            )
        for key in keys:
            values = [log[key] for log in logs[1:] or logs if key in log]
            if any(np.size(log.get(key, ())) != 1 for log in logs[-len(values) :]):
                raise InputError(f"{path} must log one number as {key!r} in every frame.")
            logged[name] = np.ravel(values)
    return logged
