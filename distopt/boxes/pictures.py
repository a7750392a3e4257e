"""Cuts a picture of each kind of cluster out of a run's saved boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distopt.arrays import Integers
from distopt.boxes.dataset import BoxDataset
from distopt.errors import InputError
from distopt.markov.clusters import Clusters, Kind
from distopt.sampling.starts import Starts
from distopt.systems.bonds import BondRule
from distopt.systems.hoomd import part_of

_MOST_BOXES = 200  # that are searched for a cluster


def cluster_pictures(
    dataset: BoxDataset, starts: Starts, groups: Sequence[Integers], rule: BondRule | None
) -> dict[int, Any]:
    """A picture of one cluster for each group of states, cut from a saved box, by group number.

    It shows the whole box if particles cannot be assigned to subunits.
    """
    assert starts.store
    saved = [snapshot for snapshots in starts.saved.values() for snapshot in snapshots]
    saved = saved[:: 1 + len(saved) // _MOST_BOXES]
    replicas = starts.store.segments.snapshots(saved)
    examples: dict[int, tuple[int, Integers]] = {}
    for row, box in enumerate(starts.system.label(replicas) if saved else ()):
        if isinstance(box, Clusters):
            for number, kind in enumerate(map(Kind, box.labels, box.sizes.tolist())):
                if kind in dataset.state_of and dataset.state_of[kind] not in examples:
                    examples[dataset.state_of[kind]] = row, box.members == number
    frames = {}
    for number, members in enumerate(groups):
        for row, inside in [examples[i] for i in members if i in examples][:1]:
            frames[number] = frame = starts.system.picture(replicas[row])
            if frame is not None and (subunits := _subunits(rule, frame, len(inside))) is not None:
                frames[number] = part_of(frame, np.append(inside, False)[subunits])
    return frames


def _subunits(rule: BondRule | None, frame: Any, count: int) -> Integers | None:
    """The subunit of each particle in a frame, or −1; None if that cannot be determined.

    It follows from the bond `rule`. Without one, each of the `count` subunits is one particle.
    """
    if not rule:
        return np.arange(count) if len(frame.particles.position) == count else None
    try:
        subunits = rule.subunits(frame)
    except InputError:  # the picture leaves out the sites
        return None
    return subunits if subunits.max() + 1 == count else None
