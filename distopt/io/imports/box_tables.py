"""Tables with a row for each subunit in each frame: `trajectory,time,subunit,cluster`.

A column `state` may give the cluster's label. Each frame's rows become one `Clusters`, and the
frames then go the way of those in any other table.
"""

from collections.abc import Sequence

import numpy as np

from distopt.arrays import Flags, Integers
from distopt.errors import InputError
from distopt.io.imports.collection import Collection
from distopt.io.imports.frame_tables import Rows, add_rows, identity, parse_label, read_rows
from distopt.io.tables import Chunk, Reader
from distopt.markov.clusters import Clusters
from distopt.markov.labels import UNASSIGNED, Label

COLUMNS = ("trajectory", "time", "subunit", "cluster")
_FREE = np.iinfo(np.int64).min


def read_boxes(reader: Reader, collection: Collection, ignore: Sequence[str]) -> None:
    labels: dict[Label | None, int] = {None: UNASSIGNED}

    def describe(chunk: Chunk) -> Integers:
        """Each row's subunit, cluster and label."""
        (names, subunits), (texts, clusters) = chunk.texts("subunit"), chunk.texts("cluster")
        if "" in names:
            line = chunk.lines[np.argmax(subunits == names.index(""))]
            raise InputError(f"{reader.path}, line {line}: the subunit has no name. Give it one.")
        # Programs that find clusters mark what is in none by -1.
        numbers = [_FREE if parse_label(t) in (None, (-1,)) else identity(t) for t in texts]
        states, which = chunk.texts("state") if "state" in reader.places else ([""], 0 * clusters)
        codes = [labels.setdefault(parse_label(text), len(labels) - 1) for text in states]
        columns = ([*map(identity, names)], subunits), (numbers, clusters), (codes, which)
        return np.column_stack([np.array(values, np.int64)[rows] for values, rows in columns])

    rows = read_rows(reader, collection, ignore, describe)
    rows.keep(np.lexsort((rows.codes[:, 0], rows.points, rows.times, rows.ids)))
    _drop_repeats(rows, collection)
    firsts, known = np.flatnonzero(np.append(True, ~_same_frame(rows))), [*labels][1:]
    frames, first_frame = list[int](), slice(0)
    for frame in map(slice, firsts, [*firsts[1:], len(rows.ids)]):
        if not frames or rows.ids[frame.start] != rows.ids[first_frame.start]:
            first_frame = frame
        _check_subunits(rows, frame, first_frame)
        frames.append(collection.label_code(_clusters(rows, frame, known), str(reader.path)))
    rows.keep(firsts)
    rows.codes = np.array(frames, np.int32)
    add_rows(rows, collection)


def _same_frame(rows: Rows) -> Flags:
    """Whether each row is followed by another of its frame."""
    return (np.diff(rows.ids) == 0) & (np.diff(rows.times) == 0) & (np.diff(rows.points) == 0)


def _drop_repeats(rows: Rows, collection: Collection) -> None:
    twice = _same_frame(rows) & (rows.codes[1:, 0] == rows.codes[:-1, 0])
    for row in np.flatnonzero(twice & (rows.codes[1:] != rows.codes[:-1]).any(axis=1))[:1]:
        raise rows.fault(
            row + 1,
            f"line {rows.lines[row]} has this subunit at the time {rows.times[row]:g} too, in "
            "another cluster or state. Give each trajectory and each subunit a name of its own.",
        )
    collection.tally["Repeated rows, counted once"] += int(twice.sum())
    rows.keep(np.append(True, ~twice))


def _check_subunits(rows: Rows, frame: slice, first: slice) -> None:
    own, usual = rows.codes[frame, 0], rows.codes[first, 0]
    if not np.array_equal(own, usual):
        raise rows.fault(
            frame.start,
            f"the {len(own):,} subunits at the time {rows.times[frame.start]:g} are not the "
            f"{len(usual):,} that this trajectory begins with. List each subunit in every frame, "
            "the free ones too. If the file was cut short, remove its last frame.",
        )


def _clusters(rows: Rows, frame: slice, labels: Sequence[Label | None]) -> Clusters:
    _, numbers, codes = rows.codes[frame].T
    alone = np.where(numbers == _FREE, _FREE + np.arange(len(numbers)), numbers)
    _, firsts, members = np.unique(alone, return_index=True, return_inverse=True)
    if not labels:
        return Clusters(members)
    for row in np.flatnonzero((codes != codes[firsts][members]) | (codes == UNASSIGNED))[:1]:
        other = rows.lines[frame.start + firsts[members[row]]]
        cause = f"line {other} gives this cluster another state"
        raise rows.fault(
            frame.start + row,
            f"{'the state is missing' if codes[row] == UNASSIGNED else cause}. Give all subunits "
            "of a cluster its state, or remove the column to label clusters by their size.",
        )
    return Clusters(members, [labels[code] for code in codes[firsts].tolist()])
