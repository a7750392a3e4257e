"""Where a study's assembly begins, as populations of its model's states."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.errors import InputError
from distopt.estimation.fit import StartSource
from distopt.markov.labels import Label, label_text, nearest_labels, select
from distopt.markov.model import Model
from distopt.markov.trajectories import Observed
from distopt.study.study import Study
from distopt.systems.hoomd import named_frame
from distopt.systems.jobs import labels_of


def start_sources(study: Study) -> list[StartSource]:
    """The initial populations and weight of each entry of `goal.start`; empty if that is unset."""
    return [
        _source(study, name, weight) for name, weight in (study.config.goal.start or {}).items()
    ]


def start_distribution(model: Model, sources: Sequence[StartSource]) -> Floats:
    """The probability of each state at time 0, as a weighted mixture of the `sources`.

    A source is one entry of `goal.start`, and its states or replicas share its weight equally.
    Without sources, the model's own start is used.
    """
    if sources:
        start = sum(weight * amounts.sum(axis=0) / amounts.sum() for weight, amounts, _ in sources)
    else:
        start = np.array([model.start.get(state, 0.0) for state in model.states])
        if not start.any() or model.start.keys() - set(model.states):
            raise InputError("The model has no start among its states. Set goal.start.")
    return np.asarray(start / np.sum(start))


def _source(study: Study, name: str, weight: float) -> StartSource:
    model = study.model
    matching = select(model.states, [name], model.targets)
    if not matching.any() or study.kind.loads_starts_first:
        observed, state_of = _load(study, name)
        if observed:
            amounts = [_in_states(study, name, frame, state_of) for frame in observed]
            return StartSource(weight, np.array(amounts), loads=True)
    if not matching.any():
        hint = nearest_labels(name, model.states, model.targets)
        raise InputError(f"The start {name!r} matches no state of the model. {hint}")
    return StartSource(weight, matching.astype(float)[None], loads=False)


def _load(study: Study, source: str) -> tuple[Sequence[Observed], Callable[[Label], Label]]:
    """Loads a named start or a GSD file, and returns its frames' labels and a label-to-state map.

    The labels are empty if `source` is neither.
    """
    config = study.config
    if config.system:
        system = build.system(config)
        replicas = study.starts(system).load(source)
        return [] if replicas is None else labels_of(system, replicas), study.state_of(system)
    states = study.states or build.state_map(config, None)
    if config.clusters and (named := named_frame(str(Path(config.folder, source)))):
        return [build.bond_rule(config.clusters)(named[0])], states.state
    return [], states.state


def _in_states(
    study: Study, source: str, observed: Observed, state_of: Callable[[Label], Label]
) -> Floats:
    states = study.model.states
    amounts = study.fit.amounts(observed, state_of)
    for state in amounts.keys() - set(states):
        name = "no state" if state is None else f"the state {label_text(state)}"
        raise InputError(f"The start {source!r} is in {name}, which the model never saw.")
    return np.array([amounts[state] for state in states], float)
