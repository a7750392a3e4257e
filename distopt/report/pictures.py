"""Finds a saved snapshot for each group of states."""

from typing import Any

from distopt.config import build
from distopt.control.objective import Path
from distopt.errors import InputError, users_code
from distopt.report.groups import Groups
from distopt.study.study import Study


def group_pictures(study: Study, groups: Groups, path: Path) -> dict[int, Any]:
    """Maps the number of each group of states to a GSD frame that illustrates it.

    The frame shows the group's most populated state that has a saved snapshot.
    """
    if not (study.store and study.config.system):
        raise InputError("There are no pictures of states, since no system was sampled.")
    system = build.system(study.config)
    rule = build.bond_rule(study.config.clusters) if study.config.clusters else None
    with users_code("Drawing the states"):
        starts = study.starts(system)
        frames = study.kind.pictures(study.fit, starts, groups.members, path, rule)
    if not any(frame is not None for frame in frames.values()):
        cause = "the system draws none" if frames else "no snapshots of them were saved"
        raise InputError(f"There are no pictures of states, since {cause}.")
    return {number: frame for number, frame in frames.items() if frame is not None}
