"""A run's models, for use outside distopt."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from distopt.api.sources import Overrides, Source, open_source
from distopt.arrays import tidy_time
from distopt.errors import InputError
from distopt.markov.labels import Label
from distopt.markov.model import Model
from distopt.study.counting import count, counting, dataset, latest_round
from distopt.study.states import run_states
from distopt.study.study import open_study
from distopt.study.variants import kind_of_run


def load_model(source: Source, overrides: Overrides = None) -> Model:
    """The model that a run's data give, or that a config names.

    Args:
        source: A run's folder, or a config that names a model.
        overrides: New values for config keys, by their dotted names.

    Returns:
        The transition matrix over one lag, as a function of the parameters.

    Raises:
        InputError: If there is no model yet, or the data do not hold for the overrides.

    Example:
        >>> distopt.load_model("runs/quick").parameters
        ('E_RB', 'E_BB')
    """
    return open_study(*open_source(source, overrides)).model


@dataclass(frozen=True)
class LocalModel:
    """The Markov state model at one node, over all of the run's `states`.

    `counts` are of sliding windows, `lag_frames` long. In `transitions`, a state that this node
    never saw leave is absorbing; `sampled` is false for one that it never saw at all.
    """

    parameters: dict[str, float]
    states: tuple[Label, ...]
    lag: float
    lag_frames: int
    counts: sparse.csr_matrix
    transitions: sparse.csr_matrix
    sampled: np.ndarray


def local_models(
    run: str | Path, overrides: Overrides = None, *, between: bool = False
) -> list[LocalModel]:
    """The Markov state model at each of a run's nodes, unpruned, as SciPy matrices.

    Args:
        run: The run's folder.
        overrides: New values for config keys, such as `model.lag` or `model.states`.
        between: Whether to add the many small models of the windows that lie between the result's
            nodes, which come from runs along protocols.

    Returns:
        One `LocalModel` for each node, in the order of the result's `nodes`, then any others.

    Raises:
        InputError: If the run has no trajectories, or none as long as the lag.

    Example:
        >>> distopt.local_models("runs/quick")[0].parameters
        {'E_RB': 0.0, 'E_BB': 0.0}
    """
    config, store = open_source(run, overrides)
    if store is None or config.model.name:
        raise InputError(
            f"{run} has no trajectories. Give the folder of a sampled or imported run."
        )
    kind_of_run(store).check_local_matrices(str(run))
    found = count(store, latest_round(store), counting(config, run_states(config, store)))
    local = found.local if between else found.local.at_listed()
    models = []
    if not len(found.local.windows):
        dataset(store, found, list(config.controls)).check_lag(local.lag_frames)
    matrices = local.matrices(local.windows), local.matrices(local.shares)
    for point, counts, shares in zip(local.nodes, *matrices, strict=True):
        sampled = counts.sum(axis=1) > 0
        models.append(
            LocalModel(
                parameters=dict(zip(config.controls, point.tolist(), strict=True)),
                states=local.states,
                lag=tidy_time(local.lag),
                lag_frames=local.lag_frames,
                counts=sparse.csr_matrix(counts, dtype=float),
                transitions=sparse.csr_matrix(shares + sparse.diags_array(1.0 - sampled)),
                sampled=sampled,
            )
        )
    return models
