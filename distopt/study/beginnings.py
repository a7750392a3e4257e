"""Where a study's assembly begins, as populations of its model's states."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.config import build
from distopt.control.problem import Beginnings
from distopt.errors import InputError
from distopt.markov.clusters import Clusters, masses_of
from distopt.markov.labels import Label, label_text, nearest_labels, select
from distopt.markov.trajectories import Observed, mixed_labels
from distopt.study.study import Study
from distopt.systems.hoomd import named_frame
from distopt.systems.jobs import labels_of


def start_distribution(study: Study) -> Floats:
    """Each source's weight is shared equally by the states, or the replicas, that it stands for."""
    config, model = study.config, study.model
    if config.goal.start is None:
        start = np.array([model.start.get(state, 0.0) for state in model.states])
        if not start.any() or model.start.keys() - set(model.states):
            raise InputError("The model has no start among its states. Set goal.start.")
        return start / start.sum()
    start = np.zeros(len(model.states))
    for source, weight in config.goal.start.items():
        shares = _amounts(study, source)[0].sum(axis=0)
        start += weight * shares / shares.sum()
    return start / start.sum()


def beginnings(study: Study) -> Beginnings | None:
    """For a box of clusters. What a source loads are whole boxes, while labels share one box."""
    if not study.box_fit:
        return None
    if study.config.goal.start is None:
        return study.box_fit.dataset.beginnings
    boxes, mixed = list[Floats](), np.zeros(len(study.model.states))
    for source, weight in study.config.goal.start.items():
        amounts, is_loaded = _amounts(study, source)
        if is_loaded:
            boxes += [*(weight * amounts / amounts.sum())]
        else:
            mixed += weight * amounts[0] / amounts.sum()
    masses = np.array([*boxes, mixed] if mixed.any() else boxes)
    weights = masses.sum(axis=1)
    return Beginnings(masses / weights[:, None], weights / weights.sum())


def _amounts(study: Study, source: str) -> tuple[Floats, bool]:
    """A row for each replica that a source loads, or else one for its states, and which it is."""
    model = study.model
    matching = select(model.states, [source], model.targets)
    # A box that the system loads may be named like a label, and is what a verification runs.
    if not matching.any() or study.box_fit:
        observed, state_of = _load(study, source)
        if observed:
            return np.array([_in_states(study, source, x, state_of) for x in observed]), True
    if not matching.any():
        hint = nearest_labels(source, model.states, model.targets)
        raise InputError(f"The start {source!r} matches no state of the model. {hint}")
    return matching.astype(float)[None], False


def _load(study: Study, source: str) -> tuple[Sequence[Observed], Callable[[Label], Label]]:
    """The labels of a named start or of a GSD file, if any, and what gives their states."""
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
    states, amounts = study.model.states, Counter[Label | None]()
    if not isinstance(observed, Clusters):
        amounts[None if observed is None else state_of(observed)] = 1
    elif study.box_fit:
        for kind, mass in masses_of(observed).items():
            code = study.box_fit.dataset.state_of.get(kind)
            amounts[kind.name if code is None else states[code]] += mass
    else:
        raise mixed_labels()
    for state in amounts.keys() - set(states):
        name = "no state" if state is None else f"the state {label_text(state)}"
        raise InputError(f"The start {source!r} is in {name}, which the model never saw.")
    return np.array([amounts[state] for state in states], float)
