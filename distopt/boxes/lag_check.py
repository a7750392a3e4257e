"""The lag check for boxes of clusters: does the model reproduce each box from its first frame?

Here a lag can also be too long, since the free shares are taken as fixed within it.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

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
        return self._grouped(lag, target, frames, lambda box: box.sample.node)[0]

    def by_region(self, start: Flags, target: Flags, intervals: int, regions: Floats) -> Curves:
        cells = self.dataset.lattice.to_cells if self.dataset.lattice else np.asarray

        def nearest(box: Box) -> int:
            mean = self.dataset.window_means(box.sample, box.assigned[[0, -1]])
            return int(np.linalg.norm(cells(regions) - cells(mean), axis=1).argmin())

        lag = self.local.lag_frames
        curves, groups = self._grouped(lag, target, intervals * lag, nearest)
        return replace(curves, points=regions[groups])

    def _grouped(
        self, lag: int, target: Flags, frames: int, group_of: Callable[[Box], Any]
    ) -> tuple[Curves, list[Any]]:
        """The sampled and predicted curves of each group of boxes, and those groups."""
        members = np.array(self._sets(target), float).T
        sizes = self.local.network.sizes
        # A box is worth as many independent outcomes as it has room for large clusters.
        large = max(sizes[target].max(), np.average(sizes, weights=self._populations()))
        model = self._models(lag)[1]
        boxes = list(self.dataset.boxes())
        assert isinstance(model, BoxModel)
        lags = min(frames, self._length) // lag
        totals = defaultdict[Any, Floats](lambda: np.zeros((3, lags + 1, members.shape[1])))
        for number, box in enumerate(boxes[:: 1 + len(boxes) // (_MOST_BOXES + 1)]):
            times = np.arange(box.assigned[0], box.assigned[-1] + 1, lag)[: lags + 1]
            sampled = box.populations[times]
            predicted = replayed(model, self.dataset, box, times, number)
            found = sampled @ members, predicted @ members, np.ones((len(times), members.shape[1]))
            worth = max(box.members.shape[1] / large, 1) * sampled.any(axis=1)[:, None]
            totals[group_of(box)][:, : len(times)] += worth * np.array(found)
        sampled, predicted, counts = np.stack([*totals.values()], axis=1)
        shares = sampled / counts.clip(1), predicted / counts.clip(1)
        return Curves(lag, *shares, counts[..., 0], np.ones(len(totals), bool)), [*totals]


def replayed(model: BoxModel, dataset: BoxDataset, box: Box, times: Integers, seed: int) -> Floats:
    """The populations that a model predicts for a box at the frames `times`, from the first."""
    start = Beginnings(box.populations[times[:1]], np.ones(1))
    values = dataset.window_means(box.sample, times)
    return model.at(box.sample.concentration).replay(
        start, values, _REPLAYS, seed, box.members.shape[1]
    )
