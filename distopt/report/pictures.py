"""Finds a saved snapshot for each group of states."""

from typing import Any

import numpy as np

from distopt.arrays import Integers
from distopt.boxes.dataset import BoxDataset
from distopt.config import build
from distopt.control.objective import Path
from distopt.errors import InputError, users_code
from distopt.markov.clusters import Clusters, Kind
from distopt.report.groups import Groups
from distopt.study.study import Study
from distopt.systems.base import System
from distopt.systems.hoomd import part_of

_MOST_BOXES = 200  # that are searched for a cluster


def group_pictures(study: Study, groups: Groups, path: Path) -> dict[int, Any]:
    """A frame of the most populated state that has a snapshot, by the group's number."""
    if not (study.store and study.config.system):
        raise InputError("There are no pictures of states, since no system was sampled.")
    system = build.system(study.config)
    with users_code("Drawing the states"):
        frames = (_clusters if study.box_fit else _structures)(study, system, groups, path)
    if not any(frame is not None for frame in frames.values()):
        cause = "the system draws none" if frames else "no snapshots of them were saved"
        raise InputError(f"There are no pictures of states, since {cause}.")
    return {number: frame for number, frame in frames.items() if frame is not None}


def _structures(study: Study, system: System, groups: Groups, path: Path) -> dict[int, Any]:
    """Each is from the run nearest to where the protocol is when its state peaks."""
    assert study.store
    starts, frames = study.starts(system), {}
    for number, members in enumerate(groups.members):
        for i in [i for i in members if path.states[i] in starts.saved][:1]:
            point = path.values[max(0, int(path.probabilities[:, i].argmax()) - 1)]
            gaps = starts.distances(study.sampled_fit.domain.bounds, point[None])
            typical = min(starts.saved[path.states[i]], key=lambda each: gaps[each.request])
            frames[number] = system.picture(study.store.segments.snapshots([typical])[0])
    return frames


def _clusters(study: Study, system: System, groups: Groups, path: Path) -> dict[int, Any]:
    """Each is cut out of a saved box, or is that whole box if its subunits cannot be told."""
    dataset = study.sampled_fit.dataset
    assert study.store and isinstance(dataset, BoxDataset)
    saved = [each for own in study.starts(system).saved.values() for each in own]
    saved = saved[:: 1 + len(saved) // _MOST_BOXES]
    replicas, found = study.store.segments.snapshots(saved), dict[int, tuple[int, Integers]]()
    for row, box in enumerate(system.label(replicas) if saved else ()):
        if isinstance(box, Clusters):
            for number, kind in enumerate(map(Kind, box.labels, box.sizes.tolist())):
                if kind in dataset.state_of and dataset.state_of[kind] not in found:
                    found[dataset.state_of[kind]] = row, box.members == number
    frames = {}
    for number, members in enumerate(groups.members):
        for row, inside in [found[i] for i in members if i in found][:1]:
            frames[number] = frame = system.picture(replicas[row])
            if frame is not None and (subunits := _subunits(study, frame, len(inside))) is not None:
                frames[number] = part_of(frame, np.append(inside, False)[subunits])
    return frames


def _subunits(study: Study, frame: Any, count: int) -> Integers | None:
    """The subunit of each particle, or −1: by the bond rule, or else one for each particle."""
    if study.config.clusters:
        try:
            subunits = build.bond_rule(study.config.clusters).subunits(frame)
        except InputError:  # the picture leaves out the sites
            return None
        return subunits if subunits.max() + 1 == count else None
    return np.arange(count) if len(frame.particles.position) == count else None
