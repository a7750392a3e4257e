"""The map from labels to states.

Systems label their frames finely, and the store keeps those labels. Which labels make up one state
of a Markov model is decided here, when they are counted, so it can change at no cost.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from distopt.arrays import Floats
from distopt.errors import users_code
from distopt.markov.labels import (
    FAILURES,
    Label,
    Predicate,
    as_label,
    check_distinct,
    matcher,
    sort_labels,
)
from distopt.markov.partition import Partition


def _itself(label: Label) -> Label:
    return label


@dataclass(frozen=True)
class StateMap:
    """Maps a system's labels to the states of a Markov model.

    By default, every label is a state of its own. `coarsen` and `targets` are the system's, and the
    targets test what `coarsen` gives. `redefine` is the user's `model.states`, which takes the
    place of `coarsen` in making states. The states in `refined` are split up into their labels
    again. Those that have been `learned` are divided further, by the frames' features.
    """

    coarsen: Callable[[Label], Label] = _itself
    targets: Mapping[str, Predicate] = field(default_factory=dict)
    redefine: Callable[[Label], Label] | None = None
    refined: frozenset[Label] = frozenset()
    learned: Partition | None = None

    def coarse(self, label: Label) -> Label:
        """The state that a label belongs to, before any states are split back into their labels."""
        if label in FAILURES:
            return label
        with users_code("model.states" if self.redefine else "The system's coarsen()"):
            return as_label((self.redefine or self.coarsen)(label))

    def state(self, label: Label) -> Label:
        coarse = self.coarse(label)
        return label if coarse in self.refined else coarse

    def parts(self, labels: Sequence[Label], features: Floats | None) -> list[Label]:
        """The model's states for some frames, which are learned parts where there are any."""
        states = [*map(self.state, labels)]
        return self.learned.divided(states, features) if self.learned else states

    def matching(self, selectors: Sequence[str], labels: Collection[Label]) -> frozenset[Label]:
        """The `labels` that match any of the `selectors`: names of targets, labels or patterns.

        A selector matches a label as itself or by the system's coarse state. The user's own states
        may reuse those names, so a selector that matches one of them means that state alone.
        """
        matched: set[Label] = set()
        for selector in selectors:
            by_redefined: list[Label] = []
            if self.redefine:
                is_meant = matcher([selector], {}, map(self.coarse, labels))
                by_redefined = [label for label in labels if is_meant(self.coarse(label))]
            with users_code("The system's coarsen() or targets"):
                is_meant = matcher([selector], self.targets, labels, self.coarsen)
                matched.update(by_redefined or filter(is_meant, labels))
        return frozenset(matched)

    def tabulate(self, labels: Iterable[Label]) -> "LabelTable":
        labels = sort_labels(labels)
        system = StateMap(self.coarsen, self.targets)
        table = LabelTable(
            coarse={label: system.coarse(label) for label in labels},
            targets={name: system.matching([name], labels) for name in self.targets},
            redefined={label: self.coarse(label) for label in labels} if self.redefine else None,
        )
        check_distinct((table.redefined or table.coarse).values())
        return table


@dataclass(frozen=True)
class LabelTable:
    """A `StateMap` on some labels, as plain data that can be stored and used without its code."""

    coarse: dict[Label, Label]
    targets: dict[str, frozenset[Label]]
    redefined: dict[Label, Label] | None = None

    def state_map(self, refined: frozenset[Label] = frozenset()) -> StateMap:
        targets: dict[str, Predicate] = {
            name: {self.coarse[label] for label in labels}.__contains__
            for name, labels in self.targets.items()
        }
        redefine = None if self.redefined is None else self.redefined.__getitem__
        return StateMap(self.coarse.__getitem__, targets, redefine, refined)
