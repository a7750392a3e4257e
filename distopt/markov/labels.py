"""State labels, and the selectors by which users name sets of them."""

import difflib
import fnmatch
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import eq
from typing import Any

import numpy as np

from distopt.arrays import Flags
from distopt.errors import InputError

Label = tuple[int, ...] | str
Predicate = Callable[[Label], bool]
#: The code of a frame that has no label.
UNASSIGNED = -1
#: The label of a replica from when it blows up. It is a state of its own, and never a target.
BLOWN_UP = "(blown up)"
#: The state of the unassigned frames that, as a rule, never get a label again.
STRANDED = "(unassigned)"
#: These states are distopt's own. No map of the user's gets to see them, and they are no target.
FAILURES = (BLOWN_UP, STRANDED)

_RANGE = re.compile(r"(-?\d+)?\.\.(-?\d+)?")
_INTEGER = re.compile(r"-?\d+")
_INTEGERS = re.compile(r"-?\d+(,-?\d+)*")
_PART = re.compile(r'(?:"([-\d,]+)"|(.*)) \(part \d+\)', re.DOTALL)


def as_label(value: Any) -> Label:
    """Converts a name, an integer or a sequence of integers to a label: a string or a tuple."""
    if isinstance(value, str):
        return str(value)
    if type(value) in (tuple, list) and {*map(type, value)} <= {int}:  # the usual case, quickly
        return tuple(value)
    parts = [value] if isinstance(value, numbers.Integral) else value
    if isinstance(parts, tuple | list | np.ndarray) and all(
        isinstance(part, numbers.Integral | np.bool_) for part in parts
    ):
        return tuple(int(part) for part in parts)
    raise InputError(f"A state label must be a name or a tuple of integers, not {value!r}.")


def label_text(label: Label) -> str:
    return label if isinstance(label, str) else ",".join(map(str, label))


def part_of(state: Label, number: int) -> Label:
    """The name of a learned part of a state, such as `5,6 (part 2)`. Part 0 is the whole."""
    if not number:
        return state
    looks_like_numbers = isinstance(state, str) and _INTEGERS.fullmatch(state)
    return (
        f'"{state}" (part {number})'
        if looks_like_numbers
        else f"{label_text(state)} (part {number})"
    )


def first_number(label: Label) -> Label:
    """A label of numbers cut down to its first, which under a bond rule is the cluster's size."""
    return label[:1] if isinstance(label, tuple) else label


def whole_of(state: Label) -> Label:
    """The state that a learned part belongs to. Any other state is its own whole."""
    if not (isinstance(state, str) and (match := _PART.fullmatch(state))):
        return state
    quoted, text = match.groups()
    return quoted or (tuple(map(int, text.split(","))) if _INTEGERS.fullmatch(text) else text)


def check_distinct(labels: Iterable[Label]) -> None:
    """Raises if a name reads like a tuple that is there too, such as "1" beside 1."""
    labels = set(labels)
    for label in sort_labels(
        x for x in labels if not isinstance(x, str) and label_text(x) in labels
    ):
        number = label[0] if len(label) == 1 else label
        raise InputError(
            f"Both {number} and the text {label_text(label)!r} occur as labels, and would count as "
            "two states. Give that label one type throughout, or join the two with model.states."
        )


def sort_labels(labels: Iterable[Label]) -> tuple[Label, ...]:
    """The distinct labels, in an order that does not depend on their arrival."""
    return tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))


def matcher(
    selectors: Sequence[str],
    named: Mapping[str, Predicate],
    known: Iterable[Label],
    coarsen: Callable[[Label], Label] = lambda label: label,
) -> Predicate:
    """A function that tests whether a label, or its coarse state, matches any of the selectors.

    A selector is the name of a set in `named`, a label, or a pattern. Names are matched with
    the wildcards `*` and `?`. Tuples are matched field by field, as in `12,*,26..30` or
    `12,30..`; fields that the pattern leaves out at the end are free. The exact name of a
    `known` label, or of its coarse state, is never a pattern. A learned part matches as its whole.
    """
    wild = any(set(text) & set("*?") for text in selectors)
    known = (whole_of(label) for label in known if label not in FAILURES)
    names = {name for label in known for name in (label, as_label(coarsen(label)))} if wild else ()
    patterns = [
        partial(eq, text) if text in names else _pattern(text)
        for text in selectors
        if text not in named
    ]
    tests = [*patterns, *(named[text] for text in selectors if text in named)]

    def matches(label: Label) -> bool:
        return label not in FAILURES and (
            any(test(label) for test in patterns)
            or any(test(as_label(coarsen(label))) for test in tests)
        )

    return lambda label: matches(whole_of(label))


def select(
    states: Sequence[Label], selectors: Sequence[str], named: Mapping[str, Predicate]
) -> Flags:
    """Marks the `states` that match any selector: a label, a pattern, or a set in `named`."""
    return np.fromiter(map(matcher(selectors, named, states), states), bool, len(states))


def nearest_labels(selector: str, states: Sequence[Label], named: Iterable[str]) -> str:
    """A sentence that suggests names and labels like a user's `selector` that matched no state."""
    ranges = _ranges(selector)
    states = sort_labels(map(whole_of, states))
    tuples = [state for state in states if isinstance(state, tuple)]
    if ranges and tuples:

        def distance(label: tuple[int, ...]) -> float:
            pairs = zip(label, ranges, strict=False)
            return sum(max(low - part, part - high, 0) for part, (low, high) in pairs)

        close = [label_text(label) for label in sorted(tuples, key=distance)[:5]]
    else:
        options = [*named, *map(label_text, states)]
        close = difflib.get_close_matches(selector, options, n=5, cutoff=0)
    return f"Nearest: {'; '.join(map(repr, close))}."


def _pattern(text: str) -> Predicate:
    ranges = _ranges(text)
    # Brackets are common in names, so only * and ? are special.
    wildcard = re.compile(fnmatch.translate(text.replace("[", "[[]")))

    def test(label: Label) -> bool:
        if isinstance(label, str):
            return wildcard.match(label) is not None
        return (
            ranges is not None
            and len(ranges) <= len(label)
            and all(low <= part <= high for part, (low, high) in zip(label, ranges, strict=False))
        )

    return test


def _ranges(text: str) -> list[tuple[float, float]] | None:
    """The range of integers that each field of a label pattern such as `12,*,26..30` allows.

    Returns None if the text is no such pattern.
    """
    ranges: list[tuple[float, float]] = []
    for field in map(str.strip, text.strip().strip("()").rstrip(",").split(",")):
        if field == "*":
            ranges.append((-math.inf, math.inf))
        elif _INTEGER.fullmatch(field):
            ranges.append((int(field), int(field)))
        elif match := _RANGE.fullmatch(field):
            ranges.append((float(match[1] or "-inf"), float(match[2] or "inf")))
        else:
            return None
    return ranges
