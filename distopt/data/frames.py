"""The labelled frames that every reader of an import returns."""

from dataclasses import dataclass
from typing import Literal

from distopt.arrays import Floats, Integers
from distopt.data.plans import Provenance
from distopt.markov.trajectories import Observed

#: The name of a trajectory that has a file to itself. It is a number that no table would have.
UNNAMED = -7_046_029_254_386_353_131


@dataclass(frozen=True, eq=False)
class Frames:
    """The frames of one source, in the order of their trajectories and their times.

    Attributes:
        kind: An array has no names or clock of its own, so it never goes on in another source. A
            table does not say when between two rows the parameters changed.
        labels, values: The distinct labels, and the distinct rows of the `parameters`.
        names, lengths, lines: For each trajectory, a number for its name, how many frames it has,
            and the line at which it begins.
        times, codes, points: For each frame, its time, its index in `labels` or UNASSIGNED, and the
            row of `values` that holds until the next frame.
        features: A row for each frame, if the source has any.
    """

    source: Provenance
    kind: Literal["table", "particles", "array"]
    parameters: tuple[str, ...]
    labels: tuple[Observed, ...]
    values: Floats
    names: Integers
    lengths: Integers
    lines: Integers
    times: Floats
    codes: Integers
    points: Integers
    features: Floats | None = None
