"""What all readers share: the user's choices, the parameters, and the notes for the user."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.errors import InputError, suggest
from distopt.io.dialect import fold, known_as
from distopt.markov.clusters import Clusters
from distopt.markov.labels import UNASSIGNED
from distopt.markov.trajectories import Observed
from distopt.systems.bonds import BondRule

MAX_FRAMES = 200_000_000
MAX_STATES = 200_000
_IDENTIFIER = re.compile(
    r"(\w*_|rng|random)?seed|(rep(lica(te)?|eat|etition)?|run|trial|job|walker|sample|sim|traj"
    r"(ectory)?|parent|seg(ment)?|(n_)?iter(ation)?|generation)_?(id|index|idx|number|num|no)?"
    r"|(\w+_)?(id|idx)|index"
)
_WEIGHT = re.compile(r"((log|ln|stat\w*|we|walker|traj\w*)_?)?weights?")


def is_identifier(column: str) -> bool:
    """Whether a column's name suggests a seed, or the number of a replica or of its parent."""
    return _IDENTIFIER.fullmatch(fold(column)) is not None


class Labels(dict[Observed, int]):
    """Maps each label of one source to a code, which is given when it is first looked up."""

    def __init__(self, source: object) -> None:
        self[None] = UNASSIGNED
        self._source = source

    def __missing__(self, label: Observed) -> int:
        if len(self) > MAX_STATES and not isinstance(label, Clusters):
            raise InputError(f"{self._source} has over {MAX_STATES:,} states. Use coarser labels.")
        return self.setdefault(label, len(self) - 1)

    def in_order(self) -> tuple[Observed, ...]:
        return tuple(self)[1:]


@dataclass
class Reading:
    """The user's choices for one import, and what its readers have found so far.

    Attributes:
        names: The parameters. Unless a config has set them, the first source does.
        defaults: Values for the parameters that a source may leave out.
        ignored, bounded: The columns that the user has said are no parameters, or are.
        frame_time: The time between the frames of arrays, and of files that count steps.
        linear: Whether the rows of protocol files are joined by straight lines.
        rule, read_labels: What labels the frames of particles: a bond rule, or else the system.
        features: Patterns for the columns that are features.
        describe: Gives the features of a frame of particles, or None.
        periods: By frame time, the steps between the frames of the first file that had it.
        tally: How often each thing happened that the user should know of, by its description.
    """

    names: list[str]
    defaults: Mapping[str, float]
    ignored: Sequence[str]
    bounded: Sequence[str]
    frame_time: float | None
    linear: bool
    rule: BondRule | None
    read_labels: Callable[[Path], list[Observed]] | None
    features: Sequence[str] = ()
    describe: Callable[[Any], Floats | None] | None = None
    periods: dict[float, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tally: Counter[str] = field(default_factory=Counter)
    frames: int = 0
    took_frame_time: bool = False

    def ignores(self, column: str) -> bool:
        return bool(known_as(column, self.ignored) or self.features_among([column]))

    def features_among(self, columns: Iterable[str]) -> list[str]:
        """The `columns` that are features, in an order that does not depend on the table's."""
        own = (x for x in columns if any(fnmatchcase(fold(x), fold(y)) for y in self.features))
        return sorted(own, key=fold)

    def parameters_among(self, columns: Iterable[str], source: object) -> list[str]:
        """The `columns` that are parameters, without those that are ignored.

        Identifiers, such as seeds, count only if they have bounds.
        """
        parameters = []
        for name in (name for name in columns if not self.ignores(name)):
            choice = f"--bounds {name}=LOW:HIGH"
            if known_as(name, [*self.names, *self.bounded]):
                parameters.append(name)
            elif _WEIGHT.fullmatch(fold(name)):
                raise InputError(
                    f"{source} has {name!r}, but distopt gives all trajectories one weight. Leave "
                    f"it out with --ignore {name}. If it is a parameter, give it {choice}."
                )
            elif is_identifier(name):
                self.notes.append(
                    f"{name!r} looks like an identifier, and is ignored. If it is a parameter, "
                    f"give {choice}."
                )
            else:
                parameters.append(name)
        return parameters

    def columns(self, among: Iterable[str], source: object) -> dict[str, str | None]:
        """Maps each parameter to its column in a source, or to None if its default applies."""
        given = self.parameters_among(among, source)
        self.names = self.names or given
        if not self.names:
            raise InputError(
                f"{source} gives no parameter. Add a column of numbers for each, or name one that "
                "a GSD file logs with --bounds NAME=LOW:HIGH."
            )
        headings = {known_as(name, self.names): name for name in given}
        if None in headings:
            raise InputError(
                f"{source} has {headings[None]!r}, which is not among the parameters. Rename it, "
                f"or leave it out with --ignore. {suggest(headings[None], self.names)}"
            )
        for name in self.names - headings.keys() - self.defaults.keys():
            raise InputError(f"{source} gives no values for the parameter {name}. Add them.")
        return {name: headings.get(name) for name in self.names}

    def time_between_frames(self, source: object) -> float:
        if not 0 < (self.frame_time or 0) < float("inf"):
            raise InputError(f"{source} has no times. Give that between frames, with --frame-time.")
        self.took_frame_time = True
        return float(self.frame_time or 0)

    def make_room(self, frames: int, source: object) -> None:
        self.frames += frames
        if self.frames > MAX_FRAMES:
            raise InputError(f"With {source} there are over {MAX_FRAMES:,} frames. Thin them out.")

    def warnings(self) -> list[str]:
        tallies = [f"{what}: {count:,}." for what, count in self.tally.items() if count]
        return [*dict.fromkeys(self.notes)][:20] + tallies


def checked_features(rows: Any, frames: int, source: object) -> Floats:
    """The features of so many frames as an array. Each must have a row of finite numbers."""
    with suppress(TypeError, ValueError):
        features = np.array(rows, np.float32)
        if features.ndim == 2 and len(features) == frames and np.isfinite(features).all():
            return features
    raise InputError(
        f"The features of {source} do not fit its frames. Give each frame equally many finite "
        "numbers, in an array of shape (trajectories, frames, features)."
    )
