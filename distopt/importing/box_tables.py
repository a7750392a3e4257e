"""Tables with a row for each subunit in each frame: `trajectory,time,subunit,cluster`.

A column `state` may give the cluster's label. Each frame's rows become one `Clusters`, and the
frames then go the way of those in any other table.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.data.frames import Frames
from distopt.data.plans import Provenance
from distopt.importing.frame_tables import identities, identity, read_rows
from distopt.importing.labels import parse_label
from distopt.importing.reading import Labels, Reading
from distopt.importing.rows import Rows
from distopt.io.tables import Chunk, Reader
from distopt.markov.clusters import Clusters
from distopt.markov.labels import UNASSIGNED
from distopt.markov.trajectories import Observed

COLUMNS = ("trajectory", "time", "subunit", "cluster")
#: A cluster's size follows from its subunits, so such a column is passed over.
OPTIONAL = ("state", "size", "cluster_size")
_FREE = np.iinfo(np.int64).min
# How programs that find clusters mark what is in none.
_IN_NONE = (None, (-1,))


def read_boxes(reader: Reader, source: Provenance, reading: Reading) -> Frames:
    states = Labels(reader.path)
    boxes = Labels(reader.path)
    has_states = "state" in reader.places and not reading.ignores("state")

    def describe(chunk: Chunk) -> Integers:
        """The integer codes of the subunit, cluster and state in each table row, as (rows, 3)."""
        texts, clusters = chunk.texts("cluster")
        numbers = [_FREE if parse_label(t) in _IN_NONE else identity(t) for t in texts]
        texts, which = chunk.texts("state") if has_states else ([""], 0 * clusters)
        codes = [states[parse_label(text)] for text in texts]
        cluster_and_state = np.array(numbers, np.int64)[clusters], np.array(codes, np.int64)[which]
        return np.column_stack([identities(chunk, "subunit"), *cluster_and_state])

    rows, values = read_rows(reader, source, reading, describe)
    rows.keep(np.lexsort((rows.codes[:, 0], rows.points, rows.times, rows.names)))
    _drop_repeats(rows, reading)
    firsts = np.flatnonzero(np.append(True, ~_same_frame(rows)))
    known = states.in_order()
    frames = [*map(slice, firsts, [*firsts[1:], len(rows.names)])]
    _check_parameters(rows, frames, values, reading.names)
    _check_subunits(rows, frames)
    codes = [boxes[_clusters(rows, frame, known)] for frame in frames]
    rows.keep(firsts)
    rows.codes = np.array(codes, np.int32)
    return rows.as_frames("table", boxes, values, reading)


def _same_frame(rows: Rows) -> Flags:
    """For each table row but the last, whether the next row belongs to the same frame."""
    return (np.diff(rows.names) == 0) & (np.diff(rows.times) == 0) & (np.diff(rows.points) == 0)


def _drop_repeats(rows: Rows, reading: Reading) -> None:
    twice = _same_frame(rows) & (rows.codes[1:, 0] == rows.codes[:-1, 0])
    if (conflicts := twice & (rows.codes[1:] != rows.codes[:-1]).any(axis=1)).any():
        row = conflicts.argmax()
        raise rows.fault(
            row + 1,
            f"line {rows.lines[row]} has this subunit at the time {rows.times[row]:g} too, in "
            "another cluster or state. Give each trajectory and each subunit a name of its own.",
        )
    reading.tally["Repeated rows, counted once"] += int(twice.sum())
    rows.keep(np.append(True, ~twice))


def _check_parameters(
    rows: Rows, frames: Sequence[slice], values: Floats, names: Sequence[str]
) -> None:
    """Raises if a supposed parameter differs between the subunits of one frame.

    Two points at one time that have subunits in common are no fault, but two trajectories of one
    name.
    """
    for earlier, frame in pairwise(frames):
        both = [earlier.start, frame.start]
        at_once = not (np.ptp(rows.names[both]) or np.ptp(rows.times[both]))
        if at_once and not np.isin(rows.codes[frame, 0], rows.codes[earlier, 0]).any():
            name = names[int(np.ptp(values[rows.points[both]], axis=0).argmax())]
            raise rows.fault(
                frame.start,
                f"{name} differs between the subunits of one frame, so it is no parameter. "
                f"Leave it out with --ignore {name}.",
            )


def _check_subunits(rows: Rows, frames: Sequence[slice]) -> None:
    """Raises if a frame has other subunits than its trajectory began with.

    It also raises if most begin in cluster 0, which may stand for none. Trajectories that are
    numbered anew at each node share a name, and begin at one time.
    """
    first = 0
    usual = list[Integers]()
    for frame in frames:
        row = frame.start
        subunits, clusters, _ = rows.codes[frame].T
        if rows.names[row] != rows.names[first]:
            first = row
            usual = []
        if rows.times[row] != rows.times[first]:
            if not any(np.array_equal(subunits, initial) for initial in usual):
                raise rows.fault(
                    row,
                    f"the {len(subunits):,} subunits at the time {rows.times[row]:g} are not the "
                    f"{len(usual[0]):,} that this trajectory begins with. List each subunit in "
                    "every frame, the free ones too. If the file was cut short, remove its last "
                    "frame.",
                )
        elif (zeros := np.count_nonzero(clusters == 0)) > max(2, len(subunits) / 2):
            raise rows.fault(
                row,
                f"{zeros:,} of {len(subunits):,} subunits begin in cluster 0. If that stands for "
                "no cluster, as in OVITO, replace it by -1. If it is one, number the "
                "clusters from 1.",
            )
        else:
            usual.append(subunits)


def _clusters(rows: Rows, frame: slice, labels: Sequence[Observed]) -> Clusters:
    _, numbers, codes = rows.codes[frame].T
    alone = np.where(numbers == _FREE, _FREE + np.arange(len(numbers)), numbers)
    _, firsts, members = np.unique(alone, return_index=True, return_inverse=True)
    if not labels:
        return Clusters(members)
    if (faulty := (codes != codes[firsts][members]) | (codes == UNASSIGNED)).any():
        row = faulty.argmax()
        other = rows.lines[frame.start + firsts[members[row]]]
        cause = f"line {other} gives this cluster another state"
        raise rows.fault(
            frame.start + row,
            f"{'the state is missing' if codes[row] == UNASSIGNED else cause}. Give all subunits "
            "of a cluster its state, or remove the column to label clusters by their size.",
        )
    return Clusters(members, [labels[code] for code in codes[firsts].tolist()])
