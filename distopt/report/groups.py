"""Groups a model's states into the few that a figure can show.

The sets that have names come first, and the largest traps stand alone. The rest is cut, by a field
of the labels where they have fields, into parts whose committors and times of visit are alike.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distopt.analysis.fluxes import ReactiveFlux
from distopt.analysis.pathways import net_flux
from distopt.arrays import Flags, Floats, Integers
from distopt.markov.labels import Label, label_text

_MOST = 8  # groups outside the target
_LONE_TRAPS = 3  # the most that get a group to themselves
_NOTABLE = 0.004  # of the population
_LARGE_TRAP = 0.05  # of the population
_SMALL_SET = 12  # states; a named set of no more stays whole
_LEAST_GAIN = 2e-5  # in the weighted sum of squares, for a cut


@dataclass(frozen=True)
class Groups:
    """A partition of the states into a few named groups, for figures.

    `group_of` gives each state's group. Flux goes mostly to later ones, and the target is last.
    `members` lists each group's states, the most populated first.
    """

    names: list[str]
    group_of: Integers
    members: list[Integers]

    @property
    def sets(self) -> Flags:
        """Whether each state belongs to each group, with shape (groups, states)."""
        return np.arange(len(self.names))[:, None] == self.group_of


class _Part(NamedTuple):
    name: str
    members: Integers
    may_be_cut: bool = True

    def cut(self, side: Flags) -> list["_Part"]:
        return [self._replace(members=self.members[half]) for half in (side, ~side)]


def group_states(
    courses: Sequence[ReactiveFlux],
    named: Mapping[str, Flags],
    whole: Collection[str],
    target_name: str,
) -> Groups:
    """Partitions a model's states into a few groups, by the reactive fluxes of some protocols.

    `named` maps names to masks of states, which give the first groups. Only large ones are split
    further, by the numbers in their labels, and none whose name is in `whole`.
    """
    states = courses[0].states
    target = courses[0].target
    occupancies = [(c.populations.mean(axis=0) + c.populations[-1] / 2) / 1.5 for c in courses]
    weights = np.mean(occupancies, axis=0) + 0.05 * courses[0].populations[0] + 1e-15
    parts = list[_Part]()
    left = ~target
    fields = _fields(states)
    for name, inside in named.items():
        indices = np.flatnonzero(inside & left)
        if weights[indices].sum() > _NOTABLE and len(parts) < _MOST - 1:
            may_be_cut = fields is not None and name not in whole and len(indices) > _SMALL_SET
            parts.append(_Part(name, indices, may_be_cut))
            left = left & ~inside
    if left.any():
        parts.append(_Part("", np.flatnonzero(left)))
    traits = np.hstack([*map(_traits, courses)])
    parts = _cut_up(_with_lone_traps(parts, courses), weights, traits, fields)
    parts.sort(key=lambda part: np.average(traits[part.members, 1], weights=weights[part.members]))
    parts = [*_downstream(parts, courses), _Part(target_name, np.flatnonzero(target))]
    members = [indices[np.argsort(-weights[indices], kind="stable")] for _, indices, _ in parts]
    names = []
    for part, indices in zip(parts, members, strict=True):
        if part.name and sum(other.name == part.name for other in parts) == 1:
            names.append(part.name)
        else:
            described = _describe([states[i] for i in indices], weights[indices])
            names.append(f"{part.name}: {described}" if part.name else described)
    return Groups(names, _numbered(parts, len(states)), members)


def _with_lone_traps(parts: list[_Part], courses: Sequence[ReactiveFlux]) -> list[_Part]:
    missing = np.array([course.missing for course in courses], float).max(axis=0)
    missing[courses[0].populations[0] > _LARGE_TRAP] = 0  # what has not begun is not trapped
    for trap in np.argsort(-missing, kind="stable")[:_LONE_TRAPS]:
        for k, part in enumerate(parts if missing[trap] > _LARGE_TRAP else ()):
            if (
                trap in part.members
                and part.may_be_cut
                and len(part.members) > 1
                and len(parts) < _MOST
            ):
                parts[k : k + 1] = part.cut(part.members == trap)
                break
    return parts


def _cut_up(
    parts: list[_Part], weights: Floats, traits: Floats, fields: Floats | None
) -> list[_Part]:
    """Splits groups of states in two again and again, as a regression tree grows.

    Each split is the one that best explains the states' `traits`: their committors and times.
    """
    while len(parts) < _MOST:
        cuts = [
            (gain, k, side)
            for k, (_, members, may_be_cut) in enumerate(parts)
            if may_be_cut
            for gain, side in _cuts(
                weights[members], traits[members], (traits if fields is None else fields)[members]
            )
        ]
        if not cuts or (best := max(cuts, key=lambda cut: cut[0]))[0] < _LEAST_GAIN:
            break
        _, k, side = best
        parts[k : k + 1] = parts[k].cut(side)
    return parts


def _downstream(parts: list[_Part], courses: Sequence[ReactiveFlux]) -> list[_Part]:
    """Orders the parts so that the flux goes mostly from earlier to later ones.

    Each step takes the earliest of those that get least from the parts that are still to come.
    """
    group_of = _numbered(parts, len(courses[0].states))
    flux = np.sum(
        [net_flux(course, group_of, reactive=False).toarray() for course in courses], axis=0
    )
    left = [*range(len(parts))]
    order = []
    while left:
        gets = flux[np.ix_(left, left)].sum(axis=0)
        order.append(left.pop(int(np.argmax(gets <= gets.min() + 5 * _NOTABLE))))
    return [parts[k] for k in order]


def _numbered(parts: Sequence[_Part], size: int) -> Integers:
    """The index of each state's part. States in no part get the index after the last."""
    numbers = np.full(size, len(parts))
    for number, part in enumerate(parts):
        numbers[part.members] = number
    return numbers


def _traits(course: ReactiveFlux) -> Floats:
    """The two traits by which states are grouped, with shape (states, 2).

    They are the committor relative to the yield, and the time relative to the duration, both
    averaged over the state's visits.
    """
    visits = course.populations / course.populations.sum(axis=0).clip(1e-300)
    committors = (visits * course.committors).sum(axis=0) / max(course.final_yield, 0.05)
    return np.column_stack([np.tanh(committors), course.times @ visits / course.times[-1]])


def _fields(states: Sequence[Label]) -> Floats | None:
    """The labels as rows of numbers, padded with NaN, or None if some are names."""
    if any(isinstance(state, str) for state in states):
        return None
    width = max(map(len, states))
    return np.array([(*state, *[np.nan] * (width - len(state))) for state in states], float)


def _cuts(weights: Floats, traits: Floats, keys: Floats) -> Iterator[tuple[float, Flags]]:
    """Yields the best split of some states in two by a threshold on each column of `keys`.

    One more split sets the most populated state apart. Each is given as the weighted variance of
    the states' `traits` that it explains, and a mask of one side.
    """
    centred = (traits - np.average(traits, axis=0, weights=weights)) * weights[:, None]
    for key in (*np.nan_to_num(keys, nan=-1e18).T, 1.0 * (weights == weights.max())):
        order = np.argsort(key, kind="stable")
        below = np.cumsum(weights[order])[:-1]
        sums = np.cumsum(centred[order], axis=0)[:-1]
        above = weights.sum() - below
        allowed = (np.diff(key[order]) > 0) & (np.minimum(below, above) > _NOTABLE)
        if allowed.any():
            gains = allowed * (sums**2).sum(axis=1) * (1 / below + 1 / above.clip(1e-300))
            yield float(gains.max()), key <= key[order][gains.argmax()]


def _describe(states: Sequence[Label], weights: Floats) -> str:
    """Names a group by its first state, or by each field's range over nine tenths of its weight."""
    shares = weights / weights.sum()
    fields = _fields(states)
    if shares[0] > 0.97:
        return label_text(states[0])
    if fields is None:
        others = int(np.searchsorted(np.cumsum(shares), 0.97))
        return f"{label_text(states[0])} and {others:,} more"
    ranges = []
    for field in fields[:, ~np.isnan(fields[shares > 0.01]).any(axis=0) & ~np.isnan(fields[0])].T:
        known = ~np.isnan(field)
        low, high = np.quantile(
            field[known], [0.05, 0.95], weights=shares[known], method="inverted_cdf"
        )
        ranges.append(f"{low:.0f}" if low == high else f"{low:.0f}..{high:.0f}")
    return ",".join(ranges)
