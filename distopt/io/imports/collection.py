"""Gathers pieces of trajectories from any source, and deals them into batches."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.config.schema import MAX_NODES
from distopt.errors import InputError, suggest
from distopt.io.dialect import fold
from distopt.markov.clusters import Clusters
from distopt.markov.counts import Observed, Trajectories, mixed_labels
from distopt.markov.datasets import Sample, too_long_lag
from distopt.markov.labels import UNASSIGNED, Label, label_text, sort_labels

MAX_FRAMES, MAX_STATES, MAX_POINTS = 200_000_000, 200_000, 2_000_000
_PASSING = "Frames left out, because their parameters never held for a lag"
_BATCH_FRAMES = 2_000_000
SAME_VALUE = 1e-6  # of a parameter's size: single precision, or a spreadsheet's rounding
_REPLICA = re.compile(
    r"(\w*_|rng|random)?seed|(rep(lica(te)?|eat|etition)?|run|trial|job|walker|sample|sim|traj"
    r"(ectory)?)_?(id|index|idx|number|num|no)?|id|index|idx"
)
_WEIGHT = re.compile(r"((log|ln|stat\w*|we|walker|traj\w*)_?)?weights?")


def names_a_replica(column: str) -> bool:
    """Whether it has a seed or a replica's number, by its name."""
    return _REPLICA.fullmatch(fold(column)) is not None


@dataclass(frozen=True)
class Pieces:
    """Runs of evenly spaced frames at one point in parameter space.

    Piece i is `codes[begins[i]:][:lengths[i]]`, and has `per_lag[i]` frames in a lag. It is
    part of the trajectory `boxes[i]`, and `fresh` if that began with it. Codes and points are those
    of a `Collection`.
    """

    codes: Integers
    begins: Integers
    lengths: Integers
    points: Integers
    fresh: Flags
    per_lag: Integers
    boxes: Integers

    def only(self, which: Flags) -> "Pieces":
        kept = {name: each[which] for name, each in vars(self).items() if name != "codes"}
        return Pieces(self.codes, **kept)


@dataclass(frozen=True)
class Ramp:
    """Trajectories with the shape (replicas, frames) that share changing parameters.

    Row t of `values` holds from frame t to the next. The rest is as for `Pieces`.
    """

    codes: Integers
    values: Floats
    fresh: bool
    per_lag: int
    boxes: Integers
    origin: str


@dataclass
class Collection:
    """`names` are the parameters. Unless a config has set them, the first source does."""

    lag: float
    names: list[str] = field(default_factory=list)
    pieces: list[Pieces] = field(default_factory=list)
    ramps: list[Ramp] = field(default_factory=list)
    #: Each frame of a box has a code of its own.
    labels: dict[Label | Clusters, int] = field(default_factory=dict)
    points: dict[tuple[float, ...], int] = field(default_factory=dict)
    #: How often each thing happened that the user should know of, by its description.
    tally: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    #: Values for the parameters that a source may leave out.
    defaults: Mapping[str, float] = field(default_factory=dict)

    #: The columns that the user has said are no parameters, and those that have bounds.
    ignored: Sequence[str] = ()
    bounded: Sequence[str] = ()
    #: Where the pieces that are being added come from.
    origin: str = ""

    _origins: list[str] = field(default_factory=list)
    _period: tuple[int, Path] | None = None

    def add(self, pieces: Pieces) -> None:
        if len(pieces.begins):
            self.pieces.append(pieces)
            self._origins.append(self.origin)

    def add_ramp(
        self, codes: Integers, values: Floats, fresh: bool, per_lag: int, boxes: Integers
    ) -> None:
        self.ramps.append(Ramp(codes, values, fresh, per_lag, boxes, self.origin))

    def tally_unassigned(self, codes: Integers) -> None:
        self.tally["Unassigned frames"] += int(np.count_nonzero(codes == UNASSIGNED))

    def trajectories(self, codes: Integers) -> Trajectories:
        """With only the labels that they have."""
        labels: Any = tuple(self.labels)
        seen = np.zeros(len(labels) + 1, bool)
        if isinstance(labels[0], Clusters):
            return Trajectories.from_labels(np.array([*labels, None], object)[codes.T].tolist())
        seen[codes] = True
        states = sort_labels(labels[code] for code in np.flatnonzero(seen[:-1]).tolist())
        return Trajectories(states, Trajectories(labels, codes).over(states))

    def check_period(self, steps: int, path: Path) -> None:
        """GSD files get one frame time, so they must have one number of steps between frames."""
        usual, first = self._period = self._period or (steps, path)
        if steps != usual:
            raise InputError(
                f"{path} has a frame every {steps} steps, but {first} every {usual}, so one frame "
                "time cannot hold for both. Label them with `distopt states`, and import a table "
                "with their times."
            )

    def ignores(self, column: str) -> bool:
        return fold(column) in map(fold, self.ignored)

    def parameters_among(self, columns: Iterable[str], source: str) -> list[str]:
        """Without what is ignored, and the seeds and replica numbers that have no bounds."""
        meant, found = {*map(fold, (*self.names, *self.bounded))}, []
        for name in (name for name in columns if not self.ignores(name)):
            choice = f"--bounds {name}=LOW:HIGH"
            if fold(name) not in meant and _WEIGHT.fullmatch(fold(name)):
                raise InputError(
                    f"{source} has {name!r}, but distopt gives all trajectories one weight. Leave "
                    f"it out with --ignore {name}. If it is a parameter, give it {choice}."
                )
            if fold(name) in meant or not names_a_replica(name):
                found.append(name)
            else:
                self.notes.append(
                    f"{name!r} is taken for no parameter. If it is one, give {choice}."
                )
        return found

    def columns(self, given: Sequence[str], source: str) -> list[str | None]:
        """What a source calls each parameter; None where it leaves one to its default."""
        self.names = self.names or list(given)
        if not self.names:
            raise InputError(f"{source} gives no parameter. Add a column of numbers for each.")
        own = {fold(name): name for name in given}
        for key in sorted(own.keys() - map(fold, self.names)):
            raise InputError(
                f"{source} has {own[key]!r}, which is not among the parameters. Rename it, or "
                f"leave it out with --ignore. {suggest(own[key], self.names)}"
            )
        for name in self.names:
            if fold(name) not in own and name not in self.defaults:
                raise InputError(f"{source} gives no values for the parameter {name}. Add them.")
        return [own.get(fold(name)) for name in self.names]

    def label_code(self, label: Observed, source: str) -> int:
        code = UNASSIGNED if label is None else self.labels.setdefault(label, len(self.labels))
        is_box = isinstance(label, Clusters)
        if code > 0 and is_box != isinstance(next(iter(self.labels)), Clusters):
            raise InputError(f"{source}: {mixed_labels()}")
        if code >= MAX_STATES and not is_box:
            raise InputError(f"{source} has over {MAX_STATES:,} states. Use coarser labels.")
        return code

    def point_code(self, values: Sequence[float], source: str) -> int:
        code = self.points.setdefault(tuple(value + 0.0 for value in values), len(self.points))
        if code >= MAX_POINTS:
            raise InputError(
                f"{source} has over {MAX_POINTS:,} different values of {', '.join(self.names)}. If "
                "one of these columns is no parameter, leave it out with --ignore."
            )
        return code

    def points_as_meant(self, codes: Integers) -> Integers:
        """Gives the points that are one value in two precisions one code."""
        points = np.array(list(self.points))
        meant = np.column_stack([*map(_as_typed, points.T)])
        if np.array_equal(meant, points):
            return codes
        return np.array([self.point_code(row, "") for row in meant.tolist()], np.int32)[codes]

    def warnings(self) -> list[str]:
        spellings: dict[str, list[str]] = {}
        for name in (label_text(x) for x in self.labels if not isinstance(x, Clusters)):
            spellings.setdefault(re.sub(r"^0+\B", "", fold(name).rstrip(".")), []).append(name)
        alike = [" and ".join(map(repr, names)) for names in spellings.values() if len(names) > 1]
        tuples = [label for label in self.labels if isinstance(label, tuple)]
        minus_one = any({*x} == {-1} for x in tuples) and not any(-2 in x for x in tuples)
        return [
            *[*dict.fromkeys(self.notes)][:10],
            *["The state -1 counts as a state. If it means none, leave its cells empty."]
            * minus_one,
            *(f"{names} look alike, but count as different states." for names in alike[:3]),
            *(f"{what}: {count:,}." for what, count in self.tally.items() if count),
        ]

    @property
    def frames(self) -> int:
        constant = sum(int(each.lengths.sum()) for each in self.pieces)
        return constant + sum(each.codes.size for each in self.ramps)

    def check_room(self, frames: int, source: str) -> None:
        if frames + self.frames > MAX_FRAMES:
            raise InputError(f"With {source} there are over {MAX_FRAMES:,} frames. Thin them out.")

    def nodes(self) -> tuple[Floats, Integers]:
        """The points at which some piece lasts a lag, in order, and each point's node or −1."""
        points = np.array(list(self.points))
        used = np.unique(np.concatenate([p.points[p.lengths > p.per_lag] for p in self.pieces]))
        for column in points.T if len(used) else ():
            column[:] = _as_meant(column, column[used])
        if not len(used) and not self.ramps:
            longest = max(((p.lengths - 1) / p.per_lag).max() for p in self.pieces)
            raise too_long_lag(self.lag, longest * self.lag)
        nodes = np.unique(points[used], axis=0)
        if len(nodes) > MAX_NODES:
            raise InputError(
                f"The data have {len(nodes):,} nodes, and a run holds {MAX_NODES:,}. Round the "
                "parameters, or leave out a column that is none with --ignore."
            )
        index = {tuple(node): k for k, node in enumerate(nodes.tolist())}
        return nodes, np.array([index.get(tuple(point), -1) for point in points.tolist()])

    @property
    def lag_frames(self) -> int:
        """The most that all pieces have in common. Finer ones are thinned to it."""
        counts = np.concatenate([np.unique(p.per_lag[p.lengths > p.per_lag]) for p in self.pieces])
        return math.gcd(*counts.tolist()) or 1

    def samples(self, node_of: Integers) -> Iterator[Sample]:
        """Pieces of like length share a batch, and are padded with unassigned frames."""
        lag_frames = self.lag_frames
        for each, origin in zip(self.pieces, self._origins, strict=True):
            nodes, strides = node_of[each.points], np.maximum(each.per_lag // lag_frames, 1)
            # A piece that is too short may be spaced in a way that the others do not share.
            lengths = np.where(each.per_lag % lag_frames, 1, -(-each.lengths // strides))
            self.tally[_PASSING] += int(each.lengths[nodes < 0].sum())
            kinds = (nodes * 2 + ~each.fresh) * 64 + np.log2(lengths).astype(int)
            order = np.argsort(kinds, kind="stable")[np.count_nonzero(nodes < 0) :]
            boxes = _renumbered(each.boxes, order)
            for alike in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
                width = int(lengths[alike].max(initial=1))
                step, columns = max(1, _BATCH_FRAMES // width), np.arange(width, dtype=np.int32)
                for rows in (alike[first : first + step] for first in range(0, len(alike), step)):
                    places: Any = each.begins[rows, None] + strides[rows, None] * columns
                    frames = each.codes.take(places, mode="clip")
                    frames[columns >= lengths[rows, None]] = UNASSIGNED
                    fresh = bool(each.fresh[rows[0]])
                    yield Sample(
                        int(nodes[rows[0]]), self.trajectories(frames), fresh, origin, boxes[rows]
                    )


def _renumbered(boxes: Integers, order: Integers) -> Integers:
    """As they come up in `order`, so node by node."""
    found, firsts = np.unique(boxes[order], return_index=True)
    numbers = np.zeros(boxes.max() + 1, np.int32)
    numbers[found[np.argsort(firsts)]] = np.arange(len(found))
    return numbers[boxes]


def _as_typed(values: Floats) -> Floats:
    """A value in single precision takes its short spelling, if the `values` have that too."""
    distinct, which = np.unique(values, return_inverse=True)
    short = np.array([float(f"{value:.7g}") for value in distinct.tolist()])
    with np.errstate(over="ignore"):
        twins = np.isclose(distinct, short.astype(np.float32), rtol=5e-9, atol=0)
    return np.where(twins & np.isin(short, distinct), short, distinct)[which]


def _as_meant(values: Floats, held: Floats) -> Floats:
    """Of the spellings of a value that was `held`, the shortest takes the place of the others."""
    # What arithmetic leaves of a zero lies many decades below the next value. In single precision
    # those are fewer, but then its digits show that nobody typed it.
    sizes = np.unique(abs(held[held != 0]))
    ratios = sizes[:-1] / sizes[1:]
    noise = [x for x in sizes[:-1][ratios < SAME_VALUE].tolist() if float(f"{x:.6g}") != x]
    noise += sizes[:-1][ratios < 1e-12].tolist()
    for below in sorted(noise)[-1:] if held.min() <= 0 else ():
        values, held = (np.where(abs(each) <= below, 0.0, each) for each in (values, held))
    groups: list[list[float]] = []
    for value in np.unique(held).tolist():
        if not groups or not math.isclose(value, groups[-1][0], rel_tol=SAME_VALUE):
            groups.append([])
        groups[-1].append(value)
    meant = np.array([min(group, key=lambda value: len(repr(value))) for group in groups])
    nearest = meant[np.searchsorted((meant[1:] + meant[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=SAME_VALUE, atol=0), nearest, values)
