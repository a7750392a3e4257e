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
    """Imported files (`sources`) that continue or repeat each other's trajectories.

    `frames` has those trajectories joined, and `fresh` marks the ones that continue no other.
    """

    sources: list[Frames]
    frames: Frames
    fresh: Flags


@dataclass(eq=False)
class _Part:
    """The part of a trajectory that one imported source holds.

    `codes` index each frame's label and `points` its parameter values, in lists that all sources
    share.
    """

    number: int
    source: int
    name: int
    times: Floats
    codes: Integers
    points: Integers
    features: Floats
    fresh: bool = True


def is_eventful(codes: Integers, lengths: Integers) -> bool:
    changes = np.delete(codes[1:] != codes[:-1], lengths.cumsum()[:-1] - 1)
    return bool(changes.sum() >= _TELLING)


def families(sources: Sequence[Frames], reading: Reading) -> Iterator[Family]:
    linkable = {n: source for n, source in enumerate(sources) if source.kind != "array"}
    labels = Labels("The import")
    parts, values = _parts(linkable if len(linkable) > 1 else {}, labels, reading)
    same, related = _links(parts, linkable)
    whole = components(len(parts), [(a.number, b.number) for a, b in same])
    family_of = components(len(sources), [(a.source, b.source) for a, b in related])
    for family in range(family_of.max(initial=-1) + 1):
        members = [sources[n] for n in np.flatnonzero(family_of == family).tolist()]
        if len(members) == 1:
            yield Family(members, members[0], np.ones(len(members[0].names), bool))
            continue
        family_parts = [part for part in parts if family_of[part.source] == family]
        names = np.repeat(
            [whole[part.number] for part in family_parts],
            [len(part.times) for part in family_parts],
        )
        times, codes, points = (
            np.concatenate([vars(p)[key] for p in family_parts]) for key in _COLUMNS
        )
        rows = Rows(members[-1].source, names, times, codes, points, 0 * names)
        if (
            len({part.features.shape[1] for part in family_parts}) == 1
            and family_parts[0].features.size
        ):
            rows.features = np.vstack([part.features for part in family_parts])
        frames = rows.as_frames(members[-1].kind, labels, values, reading)
        is_fresh = {whole[part.number]: part.fresh for part in reversed(family_parts)}
        yield Family(members, frames, np.array([*map(is_fresh.get, frames.names)]))


def _parts(
    sources: Mapping[int, Frames], labels: Labels, reading: Reading
) -> tuple[list[_Part], Floats]:
    """Splits the sources into a part for each trajectory, sorted by their first times.

    Also returns the parameter values of the points that the parts refer to.
    """
    parts = list[_Part]()
    values = list[list[float]]()
    points = dict[str, int]()
    for number, source in sources.items():
        places = []
        for row in source.values.tolist():
            point = {**reading.defaults, **dict(zip(source.parameters, row, strict=True))}
            row = [point.get(name, np.nan) for name in reading.names]
            places.append(points.setdefault(" ".join(f"{v:.6g}" for v in row), len(points)))
            if len(points) > len(values):
                values.append(row)
        codes = np.array([*map(labels.__getitem__, source.labels), UNASSIGNED], np.int32)
        features = np.zeros((len(source.times), 0)) if source.features is None else source.features
        columns = (
            source.times,
            codes[source.codes],
            np.array(places, np.int32)[source.points],
            features,
        )
        split = [np.split(column, source.lengths.cumsum()[:-1]) for column in columns]
        for name, *arrays in zip(source.names.tolist(), *split, strict=True):
            parts.append(_Part(len(parts), number, name, *arrays))
    return sorted(parts, key=lambda part: part.times[0]), np.array(values)


def _links(
    parts: Sequence[_Part], sources: Mapping[int, Frames]
) -> tuple[list[tuple[_Part, _Part]], list[tuple[_Part, _Part]]]:
    """Finds the pairs of trajectory parts in different files that are one trajectory.

    Returns those, and the same list with all pairs added of which one part follows the other. The
    `parts` are in the order of their first times. One that follows another has `fresh` cleared,
    since it does not show where assembly begins.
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
    same = _copies(
        {pair: group for pair, group in overlaps.items() if pair not in differing}, sources
    )
    whole = components(len(parts), [(a.number, b.number) for a, b in same])
    joints = {}
    for later, candidates in before.items():
        adjacent = [part for part in candidates if _adjoins(part, later)]
        last = max((part.times[-1] for part in adjacent), default=0)
        adjacent = [part for part in adjacent if part.times[-1] == last]
        adjacent = [e for e in adjacent if e.points[-1] == later.points[0]] or adjacent
        if len({whole[part.number] for part in adjacent}) == 1:
            joints[whole[adjacent[0].number], whole[later.number]] = adjacent[0], later
    branches = Counter(earlier for earlier, _ in joints)
    same += [pair for (earlier, _), pair in joints.items() if branches[earlier] == 1]
    return same, same + [(part, later) for later, group in before.items() for part in group]


def _namesakes(parts: Sequence[_Part]) -> Iterator[tuple[_Part, _Part]]:
    """Yields the pairs (earlier, later) of parts that have the same trajectory name.

    Parts that begin at one time under different parameters are no pair.
    """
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
    """The label codes of two parts at the times that both have, or None if they disagree."""
    _, ours, theirs = np.intersect1d(earlier.times, later.times, return_indices=True)
    # The last frame of a file need not know which parameters come after it.
    same_points = np.array_equal(earlier.points[ours[:-1]], later.points[theirs[:-1]])
    codes = earlier.codes[ours]
    return codes if same_points and np.array_equal(codes, later.codes[theirs]) else None


def _copies(
    agreeing: dict[frozenset[int], list[tuple[_Part, _Part]]], sources: Mapping[int, Frames]
) -> list[tuple[_Part, _Part]]:
    """The pairs of trajectory parts, in different files, that are copies of one another.

    Two files hold copies if they agree on all that they share, and on too much for chance. A file
    that is read again from its old place must agree with all that it had.
    """
    same = []
    by_path = dict[str, int]()
    by_states = dict[int, Frames]()
    for number, frames in sources.items() if len(sources) > 1 else ():
        first = by_path.get(frames.source.path)
        by_path[frames.source.path] = number
        if first is not None:
            pairs = agreeing.get(frozenset((first, number)), [])
            if len(pairs) < min(len(sources[first].names), len(frames.names)):
                raise InputError(
                    f"{frames.source.path} has changed since it was imported, and has other states "
                    "or parameters where it had frames then. If all its frames are new, give it "
                    "another name. If it corrects a mistake, import all data into a new folder."
                )
            same += pairs
        other = by_states.setdefault(hash((frames.codes.tobytes(), frames.labels)), frames)
        if not np.array_equal(other.values, frames.values) and is_eventful(
            frames.codes, frames.lengths
        ):
            raise InputError(
                f"{frames.source.path} has the same states as {other.source.path}, but other "
                "parameters. If it corrects a mistake, import all data into a new folder."
            )
    for pairs in agreeing.values():
        shared = [codes for pair in pairs if (codes := _shared(*pair)) is not None]
        if is_eventful(np.concatenate(shared), np.array([*map(len, shared)]).clip(1)):
            same += pairs
    return same


def _adjoins(earlier: _Part, later: _Part) -> bool:
    """Whether the `later` part can continue the `earlier` one, with the same spacing of frames.

    If the trajectories have no names, the frame at the joint must be in both files.
    """
    gap = later.times[0] - earlier.times[-1]
    steps = [usual_step(part.times)[0] for part in (earlier, later) if len(part.times) > 1]
    is_even = np.allclose(steps, steps[:1], rtol=2 * SLACK, atol=0)
    return gap >= 0 and is_even and (not gap or later.name != UNNAMED)
