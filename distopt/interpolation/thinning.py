"""Speeds up a large model by keeping a random sample of its transitions, without bias.

The smaller its flux, the less likely a matrix entry is to be kept, and the more it then weighs. If
those with a flux under τ are thinned so, a yield Y gets a random error whose variance is at most τ
Y (1 − Y), as if 1/τ trajectories were simulated. Most errors are far smaller.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from distopt.arrays import Flags, Floats

if TYPE_CHECKING:
    from distopt.interpolation.counts_model import CountsModel

_FEWEST_DRAWS = 6  # among the ways out of any state
_MOST_KEPT = 0.6  # of the entries, for thinning to be worth it


@dataclass(frozen=True)
class Thinning:
    """A sample of a transition matrix's entries, which makes a sparser model when called on one.

    `kept` marks the sample, and `chances` is each entry's probability of being in it. It serves a
    model and all its refits, so that those differ only by their data.
    """

    kept: Flags
    chances: Floats

    @classmethod
    def of(cls, model: "CountsModel", draws: Floats) -> "Thinning | None":
        """Samples a model's matrix entries, or returns None if too few would be dropped to matter.

        Row i keeps every probability of 1/`draws[i]` or more, and smaller ones with a chance in
        proportion to their size.
        """
        rows = np.repeat(np.arange(len(draws)), np.diff(model.indptr))
        stays, points = rows == model.indices, model.domain.scaled(model.domain.spread(9))
        chances: Floats = 1.0 * stays
        for entries in model.entries.rounded.every_entry(points):
            exits = np.bincount(rows, entries * ~stays).clip(1e-30)
            chances = np.maximum(chances, entries * np.maximum(draws, _FEWEST_DRAWS / exits)[rows])
        chances = chances.clip(max=1)
        # Even steps along the running total spread the sample over each row's destinations.
        kept = (chances == 1) | (np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0)
        return cls(kept, chances) if kept.mean() <= _MOST_KEPT else None

    def __call__(self, model: "CountsModel") -> "CountsModel":
        fit = model.entries.sample(self.kept, self.chances)
        return replace(model, indptr=fit.indptr, indices=model.indices[self.kept], entries=fit)
