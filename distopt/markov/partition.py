"""States that were learned from features: a rule that divides some states into parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.markov.labels import UNASSIGNED, Label, as_label, part_of

_AT_ONCE = 20_000  # frames
_ARRAYS = ("knots", "projection", "centres")


def ramps(features: Floats, knots: Floats) -> Floats:
    """Each feature as ramps from 0 to 1 between its `knots` (features, knots), side by side.

    Their weighted sum can be any piecewise linear function, such as a switch at a bond's length.
    """
    lower = knots[:, :-1].astype(np.float32)
    slopes = (1 / np.diff(knots).clip(1e-30)).astype(np.float32)
    rises = (features.astype(np.float32)[:, :, None] - lower) * slopes
    return rises.clip(0, 1, out=rises).reshape(len(features), -1)


@dataclass(frozen=True, eq=False)
class Partition:
    """Assigns a frame to a part of its state: that with the nearest centre in slow coordinates.

    Attributes:
        knots: Of each feature's `ramps`.
        projection: From those ramps to the slow coordinates.
        centres: In those coordinates.
        parts: For each state that is divided, the centres of its parts. They are numbered from 1.
    """

    knots: Floats
    projection: Floats
    centres: Floats
    parts: dict[Label, list[int]]

    def numbers(
        self, states: Sequence[Label], codes: Integers, features: Floats | None
    ) -> Integers:
        """The number of each frame's part, or 0 in a state that is whole and without features.

        `codes` index the `states`, and `features` has one more axis.
        """
        numbers = np.zeros(codes.shape, np.int32)
        if features is None or features.shape[-1] != len(self.knots):
            return numbers
        slow = self.slow_coordinates(features)
        for code in np.unique(codes[codes != UNASSIGNED]).tolist():
            if own := self.parts.get(states[code]):
                centres = self.centres[own]
                closeness = slow[codes == code] @ centres.T - (centres**2).sum(axis=1) / 2
                numbers[codes == code] = 1 + closeness.argmax(axis=1)
        return numbers

    def divided(self, states: Sequence[Label], features: Floats | None) -> list[Label]:
        """The part of each of some frames, whose `states` and `features` are given."""
        distinct = {state: code for code, state in enumerate(dict.fromkeys(states))}
        codes = np.array([distinct[state] for state in states], np.int32)
        return [*map(part_of, states, self.numbers([*distinct], codes, features).tolist())]

    def parts_of(self, state: Label) -> list[Label]:
        """The parts of a state, or the state itself if it is whole."""
        return [part_of(state, n + 1) for n in range(len(self.parts.get(state, ())))] or [state]

    def slow_coordinates(self, features: Floats) -> Floats:
        rows = features.reshape(-1, features.shape[-1])
        pieces = np.array_split(rows, 1 + len(rows) // _AT_ONCE)
        slow = np.vstack([ramps(piece, self.knots) @ self._projection for piece in pieces])
        return slow.reshape(*features.shape[:-1], -1)

    @cached_property
    def _projection(self) -> Floats:
        return self.projection.astype(np.float32)

    def to_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key).tolist() for key in _ARRAYS} | {
            "parts": [*self.parts.items()]
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any] | None) -> "Partition | None":
        if not data:
            return None
        knots, projection, centres = (np.array(data[key], float) for key in _ARRAYS)
        return cls(
            knots, projection, centres, {as_label(state): own for state, own in data["parts"]}
        )
