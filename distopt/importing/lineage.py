"""Finds the trajectories that lie in several files: copies, and parts that follow one another.

Names alone prove nothing, since many scripts number the trajectories of each file anew.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.data.frames import UNNAMED, Frames
from distopt.errors import InputError
from distopt.importing.pieces import SLACK, usual_step
from distopt.importing.reading import Labels, Reading
from distopt.importing.rows import Rows
from distopt.markov.labels import UNASSIGNED
from distopt.systems.bonds import components

_COLUMNS = "times", "codes", "points"
_TELLING = 12  # changes of state, which independent trajectories do not share by chance


class Family(NamedTuple):
    """Some `sources` that share trajectories, their `frames` together, and which are `fresh`."""

    sources: list[Frames]
    frames: Frames
    fresh: Flags


@dataclass(eq=False)
class _Part:
    """What one source has of a trajectory. Codes and points are numbered over all sources."""

    number: int
    source: int
    name: int
    times: Floats
    codes: Integers
    points: Integers
    fresh: bool = True


def is_eventful(codes: Integers, lengths: Integers) -> bool:
    changes = np.delete(codes[1:] != codes[:-1], lengths.cumsum()[:-1] - 1)
    return bool(changes.sum() >= _TELLING)


def families(sources: Sequence[Frames], reading: Reading) -> Iterator[Family]:
    linkable = {n: each for n, each in enumerate(sources) if each.kind != "array"}
    labels = Labels("The import")
    parts, values = _parts(linkable if len(linkable) > 1 else {}, labels, reading)
    same, related = _links(parts, linkable)
    whole = components(len(parts), [(a.number, b.number) for a, b in same])
    family_of = components(len(sources), [(a.source, b.source) for a, b in related])
    for family in range(family_of.max(initial=-1) + 1):
        members = [sources[n] for n in np.flatnonzero(family_of == family).tolist()]
        if not members[1:]:
            yield Family(members, members[0], np.ones(len(members[0].names), bool))
            continue
        own = [part for part in parts if family_of[part.source] == family]
        names = np.repeat([whole[part.number] for part in own], [len(part.times) for part in own])
        times, codes, points = (np.concatenate([vars(p)[key] for p in own]) for key in _COLUMNS)
        rows = Rows(members[-1].source, names, times, codes, points, 0 * names)
        frames = rows.as_frames(members[-1].kind, labels, values, reading)
        is_fresh = {whole[part.number]: part.fresh for part in reversed(own)}
        yield Family(members, frames, np.array([*map(is_fresh.get, frames.names)]))


def _parts(
    sources: Mapping[int, Frames], labels: Labels, reading: Reading
) -> tuple[list[_Part], Floats]:
    """In the order of their first times, and the values of their points."""
    parts = list[_Part]()
    values = list[list[float]]()
    points = dict[str, int]()
    for number, own in sources.items():
        places = []
        for row in own.values.tolist():
            point = {**reading.defaults, **dict(zip(own.parameters, row, strict=True))}
            row = [point.get(name, np.nan) for name in reading.names]
            places.append(points.setdefault(" ".join(f"{v:.6g}" for v in row), len(points)))
            values += [row] * (len(points) > len(values))
        codes = np.array([*map(labels.__getitem__, own.labels), UNASSIGNED], np.int32)
        columns = own.times, codes[own.codes], np.array(places, np.int32)[own.points]
        split = [np.split(each, own.lengths.cumsum()[:-1]) for each in columns]
        for name, *rest in zip(own.names.tolist(), *split, strict=True):
            parts.append(_Part(len(parts), number, name, *rest))
    return sorted(parts, key=lambda part: part.times[0]), np.array(values)


def _links(
    parts: Sequence[_Part], sources: Mapping[int, Frames]
) -> tuple[list[tuple[_Part, _Part]], list[tuple[_Part, _Part]]]:
    """The pairs of parts that are one trajectory, and all pairs of which one follows the other.

    The `parts` are in the order of their first times. One that follows another is no longer fresh.
    """
    before = defaultdict[_Part, list[_Part]](list)
    overlaps = defaultdict[frozenset[int], list[tuple[_Part, _Part]]](list)
    differing = set()
    for earlier, later in _namesakes(parts):
        pair = frozenset((earlier.source, later.source))
        begin = later.times[0]
        if len(pair) == 1 or (pair in differing and earlier.times[0] == begin):
            continue
        at = np.searchsorted(earlier.times[:-1], begin)
        end = earlier.times[-1]
        same_point = earlier.points[at] == later.points[0]
        meets = earlier.times[at] == begin and earlier.codes[at] == later.codes[0]
        comes_after = end < begin and (same_point or later.name != UNNAMED)
        if comes_after or (at and meets and (same_point or end == begin)):
            before[later].append(earlier)
            later.fresh = False
        if same_point and end >= begin and (end > begin or not at):
            overlaps[pair].append((earlier, later))
            if _shared(earlier, later) is None:
                differing.add(pair)
    same = _copies({pair: own for pair, own in overlaps.items() if pair not in differing}, sources)
    whole = components(len(parts), [(a.number, b.number) for a, b in same])
    joints = {}
    for later, candidates in before.items():
        adjacent = [each for each in candidates if _adjoins(each, later)]
        last = max((each.times[-1] for each in adjacent), default=0)
        adjacent = [each for each in adjacent if each.times[-1] == last]
        adjacent = [e for e in adjacent if e.points[-1] == later.points[0]] or adjacent
        if len({whole[each.number] for each in adjacent}) == 1:
            joints[whole[adjacent[0].number], whole[later.number]] = adjacent[0], later
    branches = Counter(earlier for earlier, _ in joints)
    same += [pair for (earlier, _), pair in joints.items() if branches[earlier] == 1]
    return same, same + [(each, later) for later, own in before.items() for each in own]


def _namesakes(parts: Sequence[_Part]) -> Iterator[tuple[_Part, _Part]]:
    """The pairs with one name, except those that begin together under different parameters."""
    older = defaultdict[int, list[_Part]](list)
    for _, group in groupby(parts, lambda part: part.times[0]):
        peers = defaultdict[tuple[int, int], list[_Part]](list)
        for later in group:
            alike = peers[later.name, int(later.points[0])]
            yield from ((earlier, later) for earlier in (*older[later.name], *alike))
            alike.append(later)
        for (name, _), alike in peers.items():
            older[name] += alike


def _shared(earlier: _Part, later: _Part) -> Integers | None:
    """The codes at the times that both have, or None if they disagree."""
    _, ours, theirs = np.intersect1d(earlier.times, later.times, return_indices=True)
    # The last frame of a file need not know which parameters come after it.
    same_points = np.array_equal(earlier.points[ours[:-1]], later.points[theirs[:-1]])
    codes = earlier.codes[ours]
    return codes if same_points and np.array_equal(codes, later.codes[theirs]) else None


def _copies(
    agreeing: dict[frozenset[int], list[tuple[_Part, _Part]]], sources: Mapping[int, Frames]
) -> list[tuple[_Part, _Part]]:
    """Where two files agree on all that they share, and on too much for chance, that is a copy.

    A file that is read again from its old place must agree with all that it had.
    """
    same = []
    by_path = dict[str, int]()
    by_states = dict[int, Frames]()
    for number, own in sources.items() if len(sources) > 1 else ():
        first = by_path.get(own.source.path)
        by_path[own.source.path] = number
        if first is not None:
            pairs = agreeing.get(frozenset((first, number)), [])
            if len(pairs) < min(len(sources[first].names), len(own.names)):
                raise InputError(
                    f"{own.source.path} has changed since it was imported, and has other states or "
                    "parameters where it had frames then. If all its frames are new, give it "
                    "another name. If it corrects a mistake, import all data into a new folder."
                )
            same += pairs
        other = by_states.setdefault(hash((own.codes.tobytes(), own.labels)), own)
        if not np.array_equal(other.values, own.values) and is_eventful(own.codes, own.lengths):
            raise InputError(
                f"{own.source.path} has the same states as {other.source.path}, but other "
                "parameters. If it corrects a mistake, import all data into a new folder."
            )
    for pairs in agreeing.values():
        shared = [codes for pair in pairs if (codes := _shared(*pair)) is not None]
        if is_eventful(np.concatenate(shared), np.array([*map(len, shared)]).clip(1)):
            same += pairs
    return same


def _adjoins(earlier: _Part, later: _Part) -> bool:
    """Whether the frames go on with their spacing. Without names, a frame must be in both files."""
    gap = later.times[0] - earlier.times[-1]
    steps = [usual_step(part.times)[0] for part in (earlier, later) if len(part.times) > 1]
    is_even = np.allclose(steps, steps[:1], rtol=2 * SLACK, atol=0)
    return gap >= 0 and is_even and (not gap or later.name != UNNAMED)
