"""Detects trajectories that begin with the same frames, through too many changes for chance.

Adaptive sampling starts branches from a parent. If each is saved behind a copy of its parent's
frames, those count many times, and every interval comes out too narrow.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from distopt.arrays import Integers

_DEPTHS = (2, 4, 8, 16, 32)  # changes of state, after which the histories are compared
_GROUPS = 3  # the largest, at each depth
_MARGIN = 5  # by which a group must exceed chance, since that is known only roughly
_FALSE_ALARMS = 1e-9  # for one group


def shared_history(frames: Integers) -> tuple[int, int] | None:
    """Finds trajectories that begin with the same frames, where chance cannot explain that.

    Returns how many they are and how many frames they share, or None. `frames` holds codes from −1,
    by trajectory and time. Trajectories that stay in one state, or that do what the others are
    likely to do as well, may be equal for any time.
    """
    for members, length in _groups(frames):
        path = frames[members[0], :length]
        peers = np.flatnonzero(frames[:, 0] == path[0])
        early = frames[:, : 4 * length]
        chance = _chance(path, early, np.delete(early, members, axis=0))
        # Where most trajectories agree, too few are left to show how regular the system is.
        telling = 2 * len(members) <= len(peers) or np.count_nonzero(np.diff(path)) >= _DEPTHS[-2]
        tail = special.bdtrc(len(members) - 2, len(peers) - 1, chance)
        if telling and len(members) > _MARGIN * chance * len(peers) and tail < _FALSE_ALARMS:
            same = (frames[members] == frames[members[0]]).all(axis=0)
            return len(members), int(np.append(same, False).argmin())
    return None


def _groups(frames: Integers) -> Iterator[tuple[Integers, int]]:
    """Yields the largest groups of trajectories that are equal up to some change of state.

    Each is given as its rows of `frames`, and the number of frames up to that change.
    """
    changes = (frames[:, 1:] != frames[:, :-1]) & (frames[:, 1:] >= 0)
    histories: dict[tuple[int, int], dict[bytes, list[int]]] = {}
    for row, changed in enumerate(changes):
        times = np.flatnonzero(changed)[: _DEPTHS[-1]].tolist()
        for depth in (depth for depth in _DEPTHS if depth <= len(times)):
            length = times[depth - 1] + 2
            key = frames[row, :length].tobytes()
            histories.setdefault((depth, length), {}).setdefault(key, []).append(row)
    for depth in _DEPTHS[::-1]:
        groups = [
            (rows, length)
            for (group_depth, length), alike in histories.items()
            for rows in alike.values()
            if group_depth == depth and len(rows) > 1
        ]
        groups.sort(key=lambda group: -len(group[0]) * group[1])
        yield from ((np.array(rows), length) for rows, length in groups[:_GROUPS])


def _chance(path: Integers, frames: Integers, others: Integers) -> float:
    """A generous estimate of the probability of a path of states, given its first state.

    Each stay is as likely as in a Markov chain that is counted from all `frames`, or as its length
    or its end is common among the `others`, since some systems keep to a timetable.
    """
    size = frames.max() + 2
    before = frames[:, :-1].ravel() + 1
    after = frames[:, 1:].ravel() + 1
    counts = sparse.csr_array((np.ones(len(before)), (before, after)), shape=(size, size))
    totals = counts.sum(axis=1)
    seen = _stays(others)
    chance = 1.0
    for state, following, length, end in _stays(path[None]).tolist():
        staying, leaving = counts[[state + 1] * 2, [state + 1, following + 1]] / totals[state + 1]
        in_state = seen[seen[:, 0] == state]
        common = (in_state[in_state[:, 1] == following, 2:] == [length, end]).sum(axis=0).max() / (
            len(in_state) + 1
        )
        chance *= max(staying ** (length - 1) * leaving, common)
    return chance


def _stays(frames: Integers) -> Integers:
    """Lists the completed stays in a state, in trajectories of shape (trajectories, frames).

    Each stay is a row of four numbers: the state, the next state, its length and its last frame.
    """
    rows, ends = np.nonzero(frames[:, 1:] != frames[:, :-1])
    lengths = np.where(np.diff(rows, prepend=-1) == 0, np.diff(ends, prepend=0), ends + 1)
    return np.column_stack([frames[rows, ends], frames[rows, ends + 1], lengths, ends])
