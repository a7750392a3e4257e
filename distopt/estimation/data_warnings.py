"""Warnings about the data behind a model, which go with every prediction."""

from collections.abc import Sequence

import numpy as np

from distopt.data.rounds import Counts, Loss
from distopt.estimation.dataset import Dataset
from distopt.estimation.learning import with_features
from distopt.interpolation.domain import Domain
from distopt.markov.local import LocalModels

_NOTABLE_SHARE = 0.05


def held_warnings(domain: Domain) -> list[str]:
    return [
        f"{name} is {low:g} at every node, so it is constant and was held there. To optimize it, "
        "add data at other values."
        for name, low, high in zip(domain.names, domain.lower, domain.upper, strict=True)
        if low == high
    ]


def data_gaps(
    dataset: Dataset, local: LocalModels, counted: Counts, domain: Domain, lost: Sequence[Loss]
) -> list[str]:
    """Warnings about simulated data that the `local` models lack, and about frames filled in.

    They cover trajectories that were `lost` or too short, windows that were `counted` but left out
    by the estimator, and nodes without data.
    """
    notes = list(counted.filled_in)
    bare = 0
    if counted.learned:
        bare = sum(len(s.frames) for s in dataset.samples) - sum(
            len(s.frames) for s in with_features(dataset).samples
        )
    if bare:
        notes.append(
            f"{bare:,} trajectories have no features, so they cannot count in the learned states. "
            "With model.learn = false they would."
        )
    if short := dataset.too_short(local.lag_frames) - bare:
        notes.append(
            f"{short:,} trajectories are shorter than the lag, and were skipped. A shorter "
            "lag would use them."
        )
    if lost:
        notes.append(
            f"{sum(loss.trajectories for loss in lost):,} sampled trajectories were lost, so the "
            f"model may lack whatever made them fail. {lost[0]}"
        )
    if local.windows.sum() < (1 - _NOTABLE_SHARE) * (total := counted.local.windows.sum()):
        notes.append(
            f"The paper's estimator leaves out the {1 - local.windows.sum() / total:.0%} of the "
            "windows that come from runs along protocols. Remove model.estimator to use them."
        )
    # Runs along protocols pass by a node, and need not count at it.
    along = len(local.nodes) > local.listed
    expected = dataset.trajectories() > 0 if along else np.ones(local.listed, bool)
    visited = set(map(tuple, local.nodes[local.visits.sum(axis=0) > 0].tolist()))
    if empty := [node for node in dataset.nodes[expected] if tuple(node) not in visited]:
        notes.append(
            f"{len(empty)} nodes have no data, first {domain.describe(empty[0])}. Around them the "
            "model only guesses, so simulate there."
        )
    return notes
