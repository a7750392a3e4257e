"""Finds what shows states to a reader: saved snapshots, and the names of features."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from distopt.arrays import Integers
from distopt.config import build
from distopt.control.objective import Path
from distopt.errors import InputError, users_code
from distopt.study.study import Study
from distopt.systems.bonds import BondRule


def group_pictures(study: Study, groups: Sequence[Integers], path: Path) -> dict[int, Any]:
    """Maps the number of each group of states to a GSD frame that illustrates it.

    The frame shows the group's most populated state that has a saved snapshot.
    """
    if not (study.store and study.config.system):
        raise InputError("There are no pictures of states, since no system was sampled.")
    system = build.system(study.config)
    rule = build.bond_rule(study.config.clusters) if study.config.clusters else None
    with users_code("Drawing the states"):
        starts = study.starts(system)
        frames = study.kind.pictures(study.fit, starts, groups, path, rule)
    if not any(frame is not None for frame in frames.values()):
        cause = "the system draws none" if frames else "no snapshots of them were saved"
        raise InputError(f"There are no pictures of states, since {cause}.")
    return {n: _with_bonds(frame, rule) for n, frame in frames.items() if frame is not None}


def _with_bonds(frame: Any, rule: BondRule | None) -> Any:
    """A frame that has no bonds of its own, with those that the bond rule finds."""
    with suppress(InputError):  # the picture leaves out the sites
        if rule and not frame.bonds.N:
            pairs = np.unique(np.sort(np.hstack(rule.touching(frame)).T), axis=0)
            frame.bonds.group = pairs[pairs[:, 0] != pairs[:, 1]]
            frame.bonds.N = len(frame.bonds.group)
            frame.bonds.types = ["contact"]
    return frame


def feature_names(study: Study, count: int) -> Sequence[str]:
    """The system's names for so many features, or else their numbers."""
    with suppress(InputError):  # the run may have no system, or its code may be missing
        if len(names := build.system(study.config).feature_names()) == count:
            return names
    return [f"feature {number + 1}" for number in range(count)]
