"""The lag check for boxes of clusters: does the model reproduce each box from its first frame?

Here a lag can also be too long, since the free shares are taken as fixed within it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.boxes.dataset import Box, BoxDataset
from distopt.boxes.model import BoxModel
from distopt.boxes.network import BoxModels
from distopt.control.problem import Beginnings
from distopt.data.lag_curves import Curves
from distopt.estimation.lag_check import LagChecker, fails

_MOST_BOXES = 64
_REPLAYS = 8  # of each box


@dataclass(frozen=True)
class BoxLagChecker(LagChecker):
    dataset: BoxDataset
    local: BoxModels

    factors: ClassVar[tuple[float, ...]] = (0.25, 0.5, 2, 4)

    def _verdict(self, curves: Sequence[Curves], duration: int) -> tuple[str, list[int]]:
        own = self.local.lag_frames
        passing = [each.lag_frames for each in curves if not fails(each)]
        passing.sort(key=lambda lag: (duration % lag > 0, abs(np.log(lag / own))))
        if own in passing:
            return "good", [own]
        gaps = {each.lag_frames: each.gap for each in curves}
        better = passing[0] if passing else min(gaps, key=gaps.__getitem__)
        return "too short" if better > own else "too long", passing

    @cached_property
    def _runs(self) -> BoxDataset:
        return self.dataset

    @property
    def _length(self) -> int:
        return max(int(sample.lengths().max()) for sample in self.dataset.samples)

    @property
    def _interpolates(self) -> bool:
        return True

    def _populations(self) -> Floats:
        return np.sum([box.masses.sum(axis=0) for box in self.dataset.boxes()], axis=0)

    def _curves(self, lag: int, start: Flags, target: Flags, frames: int) -> Curves:
        members = np.array(self._sets(target), float).T
        sizes = self.local.network.sizes
        # A box is worth as many independent outcomes as it has room for large clusters.
        large = max(sizes[target].max(), np.average(sizes, weights=self._populations()))
        model = self._models(lag)[1]
        boxes = list(self.dataset.boxes())
        assert isinstance(model, BoxModel)
        lags = min(frames, self._length) // lag
        totals = defaultdict[int | None, Floats](lambda: np.zeros((3, lags + 1, members.shape[1])))
        for number, box in enumerate(boxes[:: 1 + len(boxes) // (_MOST_BOXES + 1)]):
            times = np.arange(box.assigned[0], box.assigned[-1] + 1, lag)[: lags + 1]
            sampled = box.populations[times]
            size = box.members.shape[1]
            values = self._window_means(box, times)
            predicted = model.replay(
                Beginnings(sampled[:1], np.ones(1)), values, _REPLAYS, number, size
            )
            found = sampled @ members, predicted @ members, np.ones((len(times), members.shape[1]))
            worth = max(size / large, 1) * sampled.any(axis=1)[:, None]
            totals[box.sample.node][:, : len(times)] += worth * np.array(found)
        sampled, predicted, counts = np.stack([*totals.values()], axis=1)
        shares = sampled / counts.clip(1), predicted / counts.clip(1)
        return Curves(lag, *shares, counts[..., 0], np.ones(len(totals), bool))

    def by_region(self, start: Flags, target: Flags, intervals: int, regions: Floats) -> Curves:
        """Boxes are too few to be grouped."""
        return self._curves(self.local.lag_frames, start, target, intervals * self.local.lag_frames)

    def _window_means(self, box: Box, times: Integers) -> Floats:
        """The mean parameters of a box from each of the frames `times` to the next of them."""
        schedule = box.sample.schedule
        lattice = self.dataset.lattice
        if not (schedule and lattice):
            return np.tile(self.dataset.nodes[box.sample.node], (len(times) - 1, 1))
        cells = lattice.to_cells(schedule.values)
        sums = np.cumsum(np.vstack([0 * cells[:1], cells]), axis=0)[schedule.clock[times]]
        spans = np.diff(schedule.clock[times]).clip(1)[:, None]
        return lattice.from_cells(np.diff(sums, axis=0) / spans)
