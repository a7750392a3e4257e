"""Runs a segment under feedback: each observation decides how its replica goes on."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.control.policy import Observer, Policy
from distopt.markov.labels import as_label
from distopt.systems.base import Replicas, Segment, Stream, System, join_replicas
from distopt.systems.blowups import survivors


@dataclass(frozen=True)
class Controller:
    """A `policy` for one segment, and the means to `observe` labels for it.

    `courses` (courses, frames, parameters) are the policy's, with all the system's parameters.
    """

    policy: Policy
    courses: Floats
    observe: Observer

    def run(
        self,
        system: System,
        replicas: Replicas,
        segment: Segment,
        sound: Flags,
        latest: Callable[[], tuple[Sequence[Any], Floats | None]],
        taken: list[Integers],
    ) -> Iterator[tuple[Replicas, Flags]]:
        """Yields all replicas after each frame, and which have not blown up.

        `latest` gives the last frame's labels and features. Each frame's courses are added to
        `taken`.
        """
        policy = self.policy
        stream = segment.stream
        family = Stream(stream.seed, f"{stream.purpose} {stream.number} under feedback")
        streams = (family + number for number in itertools.count())
        for chosen, first in zip(policy.chosen, itertools.count(0, policy.every), strict=False):
            labels, features = latest()
            seen = [None if label is None else as_label(label) for label in labels]
            rows = policy.rows(seen, self.observe, features)
            choice = np.where(rows < 0, 0, chosen[rows])
            # A system advances its replicas under common parameters, so they are regrouped.
            groups = {course: np.flatnonzero(choice == course) for course in np.unique(choice)}
            parts = []
            for course, members in groups.items():
                schedule = self.courses[course, first : first + policy.every]
                own = replace(segment, schedule=schedule, stream=next(streams))
                parts.append([*survivors(system, replicas[members], own, sound[members])])
            order = np.argsort(np.concatenate([*groups.values()]))
            for frame in zip(*parts, strict=True):
                replicas = join_replicas([own for own, _ in frame])[order]
                sound = np.concatenate([own for _, own in frame])[order]
                taken.append(choice)
                yield replicas, sound
