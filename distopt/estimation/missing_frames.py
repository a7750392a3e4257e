"""Frames that are missing from trajectories, and would take arrivals with them.

Windows with a missing frame are not counted. That is right as long as frames go missing by chance,
as censoring that says nothing of the outcome. Three common causes are not chance: a trap that has
no label, states that are cores with unassigned frames between them, and runs that stop once they
have reached some state.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.estimation.dataset import Sample
from distopt.markov.labels import STRANDED, UNASSIGNED, Label, label_text, sort_labels
from distopt.markov.trajectories import Trajectories

_STANDARD_ERRORS = 4.0
_FEWEST = 3  # trajectories, from whose ends anything is concluded
_TIMES_AS_OFTEN = 3


def completed(samples: Sequence[Sample]) -> tuple[list[Sample], list[str]]:
    """The samples with the frames filled in that are not missing by chance, and notes on that."""
    whole, notes = list(samples), []
    gaps = [*map(_gaps, whole)]
    if shortest := _shortest_stranding(gaps, sum(len(sample.frames) for sample in whole)):
        whole = [
            _stranded(s, own[own[:, 2] >= shortest]) for s, own in zip(whole, gaps, strict=True)
        ]
        lost = sum(int(own[own[:, 2] >= shortest, 3].sum()) for own in gaps)
        notes.append(
            f"{lost:,} trajectories become unassigned and never get a state again. The model has "
            f"that as the state {STRANDED!r}, which is no target."
        )
    if _gaps_follow_the_dynamics(whole):
        filled = [_with_frames(sample, _filled(sample)) for sample in whole]
        share = 1 - _assigned(whole) / _assigned(filled)
        notes.append(
            f"{share:.1%} of the frames are unassigned, and not by chance. Each counts as the last "
            "state before it, as with core sets, and so it does in a predicted yield."
        )
        whole = filled
    if stops := _stopping_labels(whole):
        longest: defaultdict[int | None, int] = defaultdict(int)
        for sample in whole:
            longest[sample.node] = max(longest[sample.node], int(sample.lengths().max()))
        whole = [_continued(sample, stops, longest[sample.node]) for sample in whole]
        notes.append(
            f"Trajectories stop once they reach {' or '.join(map(repr, map(label_text, stops)))}. "
            "They count as staying there, so the model cannot know whether that state would last."
        )
    return whole, notes


def _ends(sample: Sample) -> Integers:
    last = sample.frames.shape[1] - 1
    return np.full(len(sample.frames), last) if sample.ends is None else sample.ends


def _gaps(sample: Sample) -> Integers:
    """For each after a label: its trajectory, first frame and length, and whether it is last."""
    ends, missing = _ends(sample), sample.frames == UNASSIGNED
    if not missing.any():
        return np.zeros((0, 4), int)
    missing &= np.arange(missing.shape[1]) <= ends[:, None]
    rows, edges = np.nonzero(np.diff(missing, axis=1, prepend=False, append=False))
    rows, firsts, stops = rows[::2], edges[::2], edges[1::2]
    return np.column_stack([rows, firsts, stops - firsts, stops > ends[rows]])[firsts > 0]


def _shortest_stranding(gaps: Sequence[Integers], trajectories: int) -> int:
    """The least length such that most gaps that long never end, or 0 if there is none."""
    _, _, lengths, is_last = np.vstack(gaps).T
    last = lengths[is_last > 0]
    # An analysis that looks ahead leaves the same few frames at the end of every trajectory.
    blind = last.min() if len(last) == trajectories else 0
    blind *= np.count_nonzero(last == blind) > max(1, trajectories / 2)
    fewest = _FEWEST if len(last) < len(lengths) else 1
    for length in np.unique(last[last > blind]).tolist():
        never, all_of_them = np.count_nonzero(last >= length), np.count_nonzero(lengths >= length)
        if never >= fewest and 2 * never > all_of_them and (last[last >= length] > 1).any():
            return length
    return 0


def _stranded(sample: Sample, gaps: Integers) -> Sample:
    if not len(gaps):
        return sample
    states = sort_labels([*sample.trajectories.states, STRANDED])
    frames = sample.trajectories.over(states)
    for row, first, length, _ in gaps.tolist():
        frames[row, first : first + length] = states.index(STRANDED)
    return replace(sample, trajectories=Trajectories(states, frames))


def _gaps_follow_the_dynamics(samples: Sequence[Sample]) -> bool:
    """Whether the label changes across gaps more often than elsewhere, or less often."""
    gapped = [sample for sample in samples if _has_gaps(sample)]
    changes, least, most = sum(map(_changes_across_gaps, gapped), np.zeros(3))
    too_many = changes - most > _STANDARD_ERRORS * math.sqrt(most + 0.5)
    return bool(too_many or least - changes > _STANDARD_ERRORS * math.sqrt(least + 0.5))


def _has_gaps(sample: Sample) -> bool:
    missing = sample.frames == UNASSIGNED
    return bool((missing[:, :-1] & ~missing[:, 1:]).any())


def _changes_across_gaps(sample: Sample) -> Floats:
    """How many there are, and the least and the most that are expected if gaps come by chance.

    A gap of several frames hides at least one frame's changes, and at most those of all.
    """
    replicas, times = np.nonzero(sample.frames != UNASSIGNED)
    labels, same = sample.frames[replicas, times], np.diff(replicas) == 0
    origins, changed, steps = labels[:-1][same], np.diff(labels)[same] != 0, np.diff(times)[same]
    seen, size = steps == 1, len(sample.trajectories.states)
    rates = np.bincount(origins[seen], changed[seen], size)
    rates = (rates / np.maximum(np.bincount(origins[seen], minlength=size), 1))[origins[~seen]]
    return np.array([changed[~seen].sum(), rates.sum(), (1 - (1 - rates) ** steps[~seen]).sum()])


def _filled(sample: Sample) -> Integers:
    """The frames with each gap given the label before it. The padding at the end stays."""
    frames, times = sample.frames, np.arange(sample.frames.shape[1])
    last_assigned = np.maximum.accumulate(times * (frames != UNASSIGNED), axis=1)
    filled = np.take_along_axis(frames, last_assigned, axis=1)
    return np.where(times <= sample.lengths()[:, None], filled, UNASSIGNED)


def _stopping_labels(samples: Sequence[Sample]) -> tuple[Label, ...]:
    """Those in which trajectories end more often than they leave, and far more often than others.

    As in a log-rank test, each is compared with the trajectories that are elsewhere at that time,
    among those with the same node and start. So runs of several fixed lengths show nothing.
    """
    if not np.ptp(np.concatenate([*map(_ends, samples)])) or all(s.ends is None for s in samples):
        return ()
    labels = sort_labels(label for sample in samples for label in sample.trajectories.states)
    strata = defaultdict[tuple[int | None, int], list[tuple[Integers, Integers]]](list)
    balance = np.zeros(len(labels) + 1)
    for sample in samples:
        codes, ends = sample.trajectories.over(labels), _ends(sample)
        lasts = codes[np.arange(len(codes)), ends]
        moves = (codes[:, :-1] != codes[:, 1:]) & (codes[:, 1:] != UNASSIGNED)
        np.add.at(balance, lasts[lasts != codes[:, 0]], 1)
        np.subtract.at(balance, codes[:, :-1][moves], 1)
        for first in np.unique(codes[:, 0]).tolist():
            own = codes[:, 0] == first
            strata[sample.node, first].append((codes[own], ends[own]))
    suspected = np.append(balance[:-1] >= _FEWEST, False)
    seen, expected = sum((_endings(each, suspected) for each in strata.values()), np.zeros((2, 1)))
    telling = suspected & (seen >= _TIMES_AS_OFTEN * expected + _FEWEST)
    return tuple(labels[code] for code in np.flatnonzero(telling))


def _endings(parts: Sequence[tuple[Integers, Integers]], suspected: Flags) -> Floats:
    """By label, how many trajectories end in it, and how many would at the rate of the others."""
    size, width = len(suspected), max(codes.shape[1] for codes, _ in parts)
    others, ending = np.zeros((2, width))
    for codes, ends in parts:
        times = np.arange(codes.shape[1])
        elsewhere = ~suspected[codes] & (times <= ends[:, None])
        others[times] += elsewhere.sum(axis=0)
        np.add.at(ending, ends, elsewhere[np.arange(len(ends)), ends])
    rates, found = ending / others.clip(1), np.zeros((2, size))
    comparable = (others > 0) & (rates < 1)
    for codes, ends in parts:
        rows, times = np.nonzero(suspected[codes] & comparable[: codes.shape[1]])
        found[0] += np.bincount(codes[rows, times], times == ends[rows], size)
        found[1] += np.bincount(codes[rows, times], rates[times], size)
    return found


def _continued(sample: Sample, stops: Collection[Label], length: int) -> Sample:
    """With the trajectories that have stopped at one of the labels kept there, up to `length`."""
    lengths, rows = sample.lengths(), np.arange(len(sample.frames))
    stopped = sample.trajectories.where(stops.__contains__)[rows, lengths]
    if not stopped.any():
        return sample
    missing = max(0, length + 1 - sample.frames.shape[1])
    frames = np.pad(sample.frames, ((0, 0), (0, missing)), constant_values=UNASSIGNED)
    if sample.schedule:
        sample = replace(sample, schedule=sample.schedule.held(missing))
    times = np.arange(frames.shape[1])
    after = stopped[:, None] & (times > lengths[:, None]) & (times <= length)
    sample = replace(sample, ends=np.where(stopped, length, _ends(sample)))
    return _with_frames(sample, np.where(after, frames[rows, lengths][:, None], frames))


def _with_frames(sample: Sample, frames: Integers) -> Sample:
    return replace(sample, trajectories=Trajectories(sample.trajectories.states, frames))


def _assigned(samples: Sequence[Sample]) -> int:
    return sum(int(np.count_nonzero(sample.frames != UNASSIGNED)) for sample in samples)
