"""Fills in missing frames where leaving them out would bias the transition counts.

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

_STANDARD_ERRORS = 4.0
_FEWEST = 3  # trajectories, from whose ends anything is concluded
_TIMES_AS_OFTEN = 3


def completed(samples: Sequence[Sample]) -> tuple[list[Sample], list[str]]:
    """Fills in the unlabelled frames of trajectories, where they are not missing by chance.

    Returns the batches of trajectories, and notes for the user on what was filled in.
    """
    whole = list(samples)
    notes = []
    gaps = [*map(_gaps, whole)]
    if shortest := _shortest_stranding(gaps, sum(len(sample.frames) for sample in whole)):
        whole = [
            _stranded(s, sample_gaps[sample_gaps[:, 2] >= shortest])
            for s, sample_gaps in zip(whole, gaps, strict=True)
        ]
        lost = sum(int(sample_gaps[sample_gaps[:, 2] >= shortest, 3].sum()) for sample_gaps in gaps)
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
    """The stretches of unassigned frames that follow a labelled frame, with shape (gaps, 4).

    Each row has the trajectory, the first frame, the length, and whether the gap lasts to the
    trajectory's end.
    """
    ends = _ends(sample)
    missing = sample.frames == UNASSIGNED
    if not missing.any():
        return np.zeros((0, 4), int)
    missing &= np.arange(missing.shape[1]) <= ends[:, None]
    rows, edges = np.nonzero(np.diff(missing, axis=1, prepend=False, append=False))
    rows = rows[::2]
    firsts = edges[::2]
    stops = edges[1::2]
    return np.column_stack([rows, firsts, stops - firsts, stops > ends[rows]])[firsts > 0]


def _shortest_stranding(gaps: Sequence[Integers], trajectories: int) -> int:
    """The least length of unlabelled gap after which most trajectories never get a label again.

    `gaps` has the result of `_gaps` for each batch of trajectories. Returns 0 if there is no such
    length.
    """
    _, _, lengths, is_last = np.vstack(gaps).T
    last = lengths[is_last > 0]
    # An analysis that looks ahead leaves the same few frames at the end of every trajectory.
    blind = last.min() if len(last) == trajectories else 0
    if np.count_nonzero(last == blind) <= max(1, trajectories / 2):
        blind = 0
    fewest = _FEWEST if len(last) < len(lengths) else 1
    for length in np.unique(last[last > blind]).tolist():
        never = np.count_nonzero(last >= length)
        all_of_them = np.count_nonzero(lengths >= length)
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
    return replace(sample, trajectories=replace(sample.trajectories, states=states, frames=frames))


def _gaps_follow_the_dynamics(samples: Sequence[Sample]) -> bool:
    """Whether labels change across unlabelled gaps significantly more or less often than elsewhere.

    The frames are then not missing by chance.
    """
    gapped = [sample for sample in samples if _has_gaps(sample)]
    changes, least, most = sum(map(_changes_across_gaps, gapped), np.zeros(3))
    too_many = changes - most > _STANDARD_ERRORS * math.sqrt(most + 0.5)
    return bool(too_many or least - changes > _STANDARD_ERRORS * math.sqrt(least + 0.5))


def _has_gaps(sample: Sample) -> bool:
    missing = sample.frames == UNASSIGNED
    return bool((missing[:, :-1] & ~missing[:, 1:]).any())


def _changes_across_gaps(sample: Sample) -> Floats:
    """The number of label changes across unlabelled gaps, and the least and most due to chance.

    A gap of several frames hides at least one frame's changes, and at most those of all.
    """
    replicas, times = np.nonzero(sample.frames != UNASSIGNED)
    labels = sample.frames[replicas, times]
    same = np.diff(replicas) == 0
    origins = labels[:-1][same]
    changed = np.diff(labels)[same] != 0
    steps = np.diff(times)[same]
    seen = steps == 1
    size = len(sample.trajectories.states)
    rates = np.bincount(origins[seen], changed[seen], size)
    rates = (rates / np.maximum(np.bincount(origins[seen], minlength=size), 1))[origins[~seen]]
    return np.array([changed[~seen].sum(), rates.sum(), (1 - (1 - rates) ** steps[~seen]).sum()])


def _filled(sample: Sample) -> Integers:
    """A batch's frames, with each unlabelled gap given the label before it.

    The padding after a trajectory's end stays unassigned.
    """
    frames = sample.frames
    times = np.arange(frames.shape[1])
    last_assigned = np.maximum.accumulate(times * (frames != UNASSIGNED), axis=1)
    filled = np.take_along_axis(frames, last_assigned, axis=1)
    return np.where(times <= sample.lengths()[:, None], filled, UNASSIGNED)


def _stopping_labels(samples: Sequence[Sample]) -> tuple[Label, ...]:
    """The labels at which trajectories seem to have been stopped on purpose.

    Trajectories end in these more often than they leave them, and far more often than elsewhere. As
    in a log-rank test, each is compared with the trajectories that are elsewhere at that time,
    among those with the same node and start. So runs of several fixed lengths show nothing.
    """
    if not np.ptp(np.concatenate([*map(_ends, samples)])) or all(s.ends is None for s in samples):
        return ()
    labels = sort_labels(label for sample in samples for label in sample.trajectories.states)
    strata = defaultdict[tuple[int | None, int], list[tuple[Integers, Integers]]](list)
    balance = np.zeros(len(labels) + 1)
    for sample in samples:
        codes = sample.trajectories.over(labels)
        ends = _ends(sample)
        lasts = codes[np.arange(len(codes)), ends]
        moves = (codes[:, :-1] != codes[:, 1:]) & (codes[:, 1:] != UNASSIGNED)
        np.add.at(balance, lasts[lasts != codes[:, 0]], 1)
        np.subtract.at(balance, codes[:, :-1][moves], 1)
        for first in np.unique(codes[:, 0]).tolist():
            same_start = codes[:, 0] == first
            strata[sample.node, first].append((codes[same_start], ends[same_start]))
    suspected = np.append(balance[:-1] >= _FEWEST, False)
    seen, expected = sum(
        (_endings(stratum, suspected) for stratum in strata.values()), np.zeros((2, 1))
    )
    telling = suspected & (seen >= _TIMES_AS_OFTEN * expected + _FEWEST)
    return tuple(labels[code] for code in np.flatnonzero(telling))


def _endings(parts: Sequence[tuple[Integers, Integers]], suspected: Flags) -> Floats:
    """How many trajectories end in each `suspected` label, and how many would by chance.

    Chance is the rate at which those in other labels end. Each of the `parts` is a batch's label
    indices (replicas, frames) with each trajectory's last frame. The result has the shape (2,
    labels).
    """
    size = len(suspected)
    width = max(codes.shape[1] for codes, _ in parts)
    others, ending = np.zeros((2, width))
    for codes, ends in parts:
        times = np.arange(codes.shape[1])
        elsewhere = ~suspected[codes] & (times <= ends[:, None])
        others[times] += elsewhere.sum(axis=0)
        np.add.at(ending, ends, elsewhere[np.arange(len(ends)), ends])
    rates = ending / others.clip(1)
    counts = np.zeros((2, size))
    comparable = (others > 0) & (rates < 1)
    for codes, ends in parts:
        rows, times = np.nonzero(suspected[codes] & comparable[: codes.shape[1]])
        counts[0] += np.bincount(codes[rows, times], times == ends[rows], size)
        counts[1] += np.bincount(codes[rows, times], rates[times], size)
    return counts


def _continued(sample: Sample, stops: Collection[Label], length: int) -> Sample:
    """Extends trajectories that ended in a label in `stops` to frame `length`, in that label."""
    lengths = sample.lengths()
    rows = np.arange(len(sample.frames))
    stopped = sample.trajectories.where(stops.__contains__)[rows, lengths]
    if sample.steered or not stopped.any():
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
    """The batch with other labels. Any frames beyond its own have the features of its last."""
    times = np.arange(frames.shape[1]).clip(max=sample.frames.shape[1] - 1)
    return replace(sample, trajectories=replace(sample.trajectories.at(times), frames=frames))


def _assigned(samples: Sequence[Sample]) -> int:
    return sum(int(np.count_nonzero(sample.frames != UNASSIGNED)) for sample in samples)
