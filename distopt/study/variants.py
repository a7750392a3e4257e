"""Picks a study's kind of data and its estimator. Nothing else asks which they are."""

from collections.abc import Iterable
from dataclasses import fields
from typing import cast

from distopt.boxes.kind import Boxes
from distopt.config.references import ESTIMATORS, resolve
from distopt.config.schema import Config
from distopt.estimation.estimators import Estimator
from distopt.estimation.structures import Structures
from distopt.markov.trajectories import Trajectories, are_boxes
from distopt.store.run import RunStore


def kind_of(parts: Iterable[Trajectories]) -> Structures:
    """The handler for these trajectories, single structures or boxes. Raises on a mixture."""
    return Boxes() if are_boxes(parts) else Structures()


def kind_of_run(store: RunStore | None) -> Structures:
    """The handler for a run's data, single structures or boxes, found without reading them."""
    return Boxes() if store and store.has_boxes() else Structures()


def estimator_of(config: Config) -> Estimator:
    """The estimator that `model.estimator` names, with the config's settings for it."""
    chosen = resolve(config, "model.estimator", config.model.estimator, ESTIMATORS)
    return cast(
        Estimator, chosen(**{f.name: getattr(config.model, f.name) for f in fields(chosen)})
    )
