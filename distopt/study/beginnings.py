"""Where a study's assembly begins, as populations of its model's states."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.estimation.fit import StartSource
from distopt.markov.labels import Label, label_text, nearest_labels, select, sort_labels
from distopt.markov.model import Model
from distopt.markov.trajectories import Observed
from distopt.sampling.starts import Starts
from distopt.study.study import Study
from distopt.systems.descriptors import structure_features
from distopt.systems.hoomd import named_frame
from distopt.systems.jobs import features_of, labels_of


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
        observed, state_of, features = _load(study, name)
        if observed:
            rows = [None] * len(observed) if features is None else features[:, None]
            amounts = [
                _in_states(study, name, frame, state_of, own)
                for frame, own in zip(observed, rows, strict=True)
            ]
            return StartSource(weight, np.array(amounts), loads=True)
    if not matching.any():
        hint = nearest_labels(name, model.states, model.targets)
        raise InputError(f"The start {name!r} matches no state of the model. {hint}")
    return StartSource(weight, (matching * _shares_of_wholes(study))[None], loads=False)


def _shares_of_wholes(study: Study) -> Floats:
    """Each learned part's share of the visits to its state. It is 1 for a state that is whole."""
    if not (study.counts and study.counts.learned):
        return np.ones(len(study.model.states))
    local = study.counts.local
    visits = local.visits.sum(axis=1) + 1e-9
    wholes = np.array([*map(sort_labels(local.wholes).index, local.wholes)])
    return visits / np.bincount(wholes, visits)[wholes]


def _load(
    study: Study, source: str
) -> tuple[Sequence[Observed], Callable[[Label], Label], Floats | None]:
    """Loads a named start or a GSD file: its frames' labels, a map to states, and their features.

    The labels are empty if `source` is neither.
    """
    config = study.config
    if config.system:
        system = build.system(config)
        replicas = study.starts(system).load(source)
        if replicas is None:
            return [], study.state_of(system), None
        return labels_of(system, replicas), study.state_of(system), features_of(system, replicas)
    states = study.states or build.state_map(config, None)
    if config.clusters and (named := named_frame(str(Path(config.folder, source)))):
        rule = build.bond_rule(config.clusters)
        return [rule(named[0])], states.state, np.array([structure_features(named[0], rule)])
    return [], states.state, None


def _in_states(
    study: Study,
    source: str,
    observed: Observed,
    state_of: Callable[[Label], Label],
    features: Floats | None,
) -> Floats:
    states = study.model.states
    amounts = study.fit.amounts(observed, state_of)
    if study.states and study.states.learned and None not in amounts:
        amounts = Counter(study.states.learned.divided([*amounts], features))
    for state in amounts.keys() - set(states):
        name = "no state" if state is None else f"the state {label_text(state)}"
        raise InputError(f"The start {source!r} is in {name}, which the model never saw.")
    return np.array([amounts[state] for state in states], float)


def check_origins(config: Config, starts: Starts, weights: Mapping[str, float] | None) -> None:
    """Raises if trajectories from these starts would not be those that the goal asks about."""
    for source in weights or ():
        if config.goal.concentration not in (None, 1):
            raise InputError(
                f"The start {source!r} has a concentration of its own, so it cannot be simulated "
                "at goal.concentration. Remove one of the two."
            )
        if config.design and starts.load(source) is None:
            raise InputError(
                f"The saved snapshots of {source!r} formed at other values of {config.design[0]}, "
                "which may never change. Start from a file, or from the system's own start."
            )
