"""The kind of data in which each trajectory is a box of many clusters."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from distopt.arrays import Integers
from distopt.boxes.dataset import BoxDataset
from distopt.boxes.fit import MIXED_STARTS, NEEDS_DEFAULTS, BoxFit
from distopt.boxes.forecasts import BoxFolds
from distopt.boxes.network import BoxModels
from distopt.boxes.pictures import cluster_pictures
from distopt.control.objective import Path
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.forecasts import Folds
from distopt.estimation.lag_proposal import candidate_lags
from distopt.estimation.proportions import Product, measured_yield
from distopt.estimation.structures import Structures
from distopt.markov.labels import UNASSIGNED, Label, first_number
from distopt.markov.local import LocalModels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories, as_boxes
from distopt.sampling.starts import Starts
from distopt.store.contents import Arrays
from distopt.systems.bonds import BondRule

_MOST_DEPLETION = 0.12  # of all subunits, in one lag
_PLENTY_OF_BOXES = 16  # at one node


class Boxes(Structures):
    """The steps of the method that differ for boxes of clusters. `Structures` documents each."""

    fit_class = BoxFit
    counts_add_up = False  # a new kind of merge needs the chances of the earlier boxes too
    constant_runs_suffice = False
    loads_starts_first = True  # a box that is named like a label is what a verification runs
    blow_up_note = (
        "The model knows those boxes only until they blew up, so it overrates their yield."
    )

    # The tests for gaps, recurrence and memory all follow one structure in each trajectory.

    def completed(self, samples: list[Sample]) -> tuple[list[Sample], list[str]]:
        return samples, []

    def check_recurrence(self, states: int, samples: Sequence[Sample]) -> None:
        pass

    def states_with_memory(
        self, labelled: Dataset, state_of: Mapping[Label, Label], lag_frames: int
    ) -> set[Label]:
        return set()

    def not_markov(self, dataset: Any, lag_frames: int) -> set[Label]:
        """None can be named, since a cluster's future also depends on the rest of its box."""
        return set()

    def other_states(self) -> dict[str, Callable[[Label], Label]]:
        return super().other_states() | {"sizes": first_number}

    def folds(self, plain: Folds, state_of: Mapping[Label, Label]) -> Folds:
        boxes = self.dataset(plain.dataset, state_of)
        return BoxFolds(boxes, plain.domain, plain.in_target, plain.duration, plain.stride)

    def dataset(self, plain: Dataset, state_of: Mapping[Label, Label]) -> BoxDataset:
        return BoxDataset.of_clusters(plain, state_of)

    def restored(self, local: LocalModels, attributes: Any, read: Arrays) -> BoxModels:
        return BoxModels.restored(local, attributes, read)

    def check_constant_runs(self) -> None:
        raise InputError(NEEDS_DEFAULTS)

    def check_feedback(self) -> None:
        raise InputError(
            "Feedback sets the parameters by the state of one structure, but a box holds many "
            "clusters in different states at once. Use `distopt optimize`, or label the "
            "largest cluster alone, with clusters.largest = true."
        )

    def check_local_matrices(self, run: str) -> None:
        raise InputError(
            f"{run} has boxes of clusters, whose rates depend on how many subunits are free. So "
            "no node has one transition matrix. docs/store.md says where the counts are stored."
        )

    def restart_states(self, starts: Starts) -> Collection[Label]:
        return ()

    def measured_yield(
        self,
        parts: Sequence[Trajectories],
        products: Mapping[str, Product],
        interval: float,
        planned: int,
    ) -> Yield:
        boxes = [*map(as_boxes, parts)]
        kinds = {kind for box in boxes for kind in box.kinds}
        # If the target never formed, the largest cluster stands in for its size.
        counted = {label for product in products.values() for label in product.labels}
        size = max([k.size for k in kinds if k.label in counted] or [k.size for k in kinds])
        subunits = int(np.median(np.concatenate([box.subunits for box in boxes if box.kinds])))
        measured = measured_yield(parts, products, interval, planned, size / subunits)
        if blank := sum(int((part.frames[:, -1] == UNASSIGNED).sum()) for part in parts):
            measured.warnings.append(
                f"{blank:,} boxes blew up or end without labels, and count as a yield of 0. "
                "Try a shorter time step."
            )
        return replace(measured, subunits=subunits)

    def propose_lag(
        self, runs: Sequence[Trajectories], states: StateMap, duration: int
    ) -> int | None:
        """The longest lag, in frames, within which the free share hardly changes.

        The model assumes that it does not. The result is None if the runs are too short to tell.
        """
        lags = candidate_lags(duration)
        longest = min(map(_depletion_time, runs))
        if longest > min(run.frames.shape[1] for run in runs) < 2 * lags[-1]:
            return None
        return max(lag for lag in lags if lag <= max(longest, 1))

    def probe_warnings(self, frames: int, states: int, trajectories: int) -> Iterator[str]:
        if trajectories > _PLENTY_OF_BOXES:
            yield (
                f"sampling.trajectories is {trajectories}, but one box gives as many counts as "
                "hundreds of single structures. Two at each node are enough to begin with."
            )

    def start_warnings(self, dataset: BoxDataset, local: BoxModels) -> Iterator[str]:
        if local.start and local.network.are_unlike(dataset.beginnings):
            yield MIXED_STARTS

    def pictures(
        self,
        fit: BoxFit,
        starts: Starts,
        groups: Sequence[Integers],
        path: Path,
        rule: BondRule | None,
    ) -> dict[int, Any]:
        return cluster_pictures(fit.dataset, starts, groups, rule)


def _depletion_time(run: Trajectories) -> float:
    """The fewest frames in which the free share changes by `_MOST_DEPLETION`.

    It is measured on a monotonic fit, over a change twice as large, to ignore a small box's noise.
    """
    boxes = as_boxes(run)
    masses = boxes.masses.sum(axis=0)[1:]  # in the first frame, a fresh start settles
    times = np.flatnonzero(masses.any(axis=1))
    if not len(times):
        return np.inf
    free = masses[times] @ [kind.size == 1 for kind in boxes.kinds] / masses[times].sum(axis=1)
    rising = isotonic_regression(free if free[-1] > free[0] else -free).x
    later = np.searchsorted(rising, rising + 2 * _MOST_DEPLETION)
    reached = later < len(times)
    return float(np.min((times[later[reached]] - times[reached]) / 2, initial=np.inf))
