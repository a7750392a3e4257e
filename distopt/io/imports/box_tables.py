"""Tables with a row for each subunit in each frame: `trajectory,time,subunit,cluster`.

A column `state` may give the cluster's label. Each frame's rows become one `Clusters`, and the
frames then go the way of those in any other table.
"""

from collections.abc import Sequence

import numpy as np

from distopt.arrays import Flags, Integers
from distopt.io.imports.clocks import Rows
from distopt.io.imports.collection import Collection
from distopt.io.imports.frame_tables import add_rows, identities, identity, read_rows
from distopt.io.imports.states import parse_label
from distopt.io.tables import Chunk, Reader
from distopt.markov.clusters import Clusters
from distopt.markov.labels import UNASSIGNED, Label

COLUMNS = ("trajectory", "time", "subunit", "cluster")
_FREE = np.iinfo(np.int64).min
# How programs that find clusters mark what is in none.
_IN_NONE = (None, (-1,))


def read_boxes(reader: Reader, collection: Collection) -> None:
    labels: dict[Label | None, int] = {None: UNASSIGNED}
    has_states = "state" in reader.places and not collection.ignores("state")

    def describe(chunk: Chunk) -> Integers:
        """Each row's subunit, cluster and label."""
        texts, clusters = chunk.texts("cluster")
        numbers = [_FREE if parse_label(t) in _IN_NONE else identity(t) for t in texts]
        states, which = chunk.texts("state") if has_states else ([""], 0 * clusters)
        codes = [labels.setdefault(parse_label(text), len(labels) - 1) for text in states]
        own = np.array(numbers, np.int64)[clusters], np.array(codes, np.int64)[which]
        return np.column_stack([identities(chunk, "subunit"), *own])

    rows = read_rows(reader, collection, describe)
    rows.keep(np.lexsort((rows.codes[:, 0], rows.points, rows.times, rows.ids)))
    _drop_repeats(rows, collection)
    firsts, known = np.flatnonzero(np.append(True, ~_same_frame(rows))), [*labels][1:]
    frames = [*map(slice, firsts, [*firsts[1:], len(rows.ids)])]
    _check_subunits(rows, frames, collection)
    boxes = [_clusters(rows, frame, known) for frame in frames]
    if all(box.sizes.min() > 1 for box in boxes) or len(boxes[0].sizes) == 1:
        collection.notes.append(
            f"{reader.path} has no free subunits, or begins with one cluster that holds all. If a "
            "number such as 0 stands for no cluster, replace it by -1 and import the table anew."
        )
    rows.keep(firsts)
    rows.codes = np.array([collection.label_code(box, str(reader.path)) for box in boxes], np.int32)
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


def _check_subunits(rows: Rows, frames: Sequence[slice], collection: Collection) -> None:
    """Trajectories that are numbered anew at each node share a name, and begin at one time."""
    points, first, usual = np.array(list(collection.points)), 0, list[Integers]()
    for earlier, frame in zip([None, *frames], frames, strict=False):
        row, own = frame.start, rows.codes[frame, 0]
        if rows.ids[row] != rows.ids[first]:
            first, usual = row, []
        if earlier and _same_frame_but_for_the_point(rows, earlier.start, row):
            differing = points[rows.points[row]] != points[rows.points[earlier.start]]
            if not np.isin(own, rows.codes[earlier, 0]).any():
                name = collection.names[int(differing.argmax())]
                raise rows.fault(
                    row,
                    f"{name} differs between the subunits of one frame, so it is no parameter. "
                    f"Leave it out with --ignore {name}.",
                )
        if rows.times[row] == rows.times[first]:
            usual.append(own)
        elif not any(np.array_equal(own, each) for each in usual):
            raise rows.fault(
                row,
                f"the {len(own):,} subunits at the time {rows.times[row]:g} are not the "
                f"{len(usual[0]):,} that this trajectory begins with. List each subunit in every "
                "frame, the free ones too. If the file was cut short, remove its last frame.",
            )


def _same_frame_but_for_the_point(rows: Rows, first: int, second: int) -> bool:
    return bool(rows.ids[first] == rows.ids[second] and rows.times[first] == rows.times[second])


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
