"""Frames that are missing from trajectories, and would take arrivals with them.

Windows with a missing frame are not counted. That is right as long as frames go missing by chance.
It is wrong if they are missing because of what happened there, which has two common causes: states
that are cores with unassigned frames between them, and runs that stop once they reach some state.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.markov.counts import Trajectories
from distopt.markov.datasets import Sample
from distopt.markov.labels import UNASSIGNED, Label, label_text, sort_labels

_STANDARD_ERRORS = 4.0
_FALSE_ALARM = 1e-3


def completed(samples: Sequence[Sample]) -> tuple[list[Sample], list[str]]:
    """The samples with the frames filled in that are not missing by chance, and notes on that."""
    whole, notes = list(samples), []
    if _gaps_follow_the_dynamics(whole):
        filled = [_with_frames(sample, _filled(sample)) for sample in whole]
        share = 1 - _assigned(whole) / _assigned(filled)
        notes.append(
            f"{share:.1%} of the frames are unassigned, and not by chance. Each counts as the last "
            "state before it, as with core sets, and so it does in a predicted yield."
        )
        whole = filled
    longest: defaultdict[int | None, int] = defaultdict(int)
    for sample in whole:
        longest[sample.node] = max(longest[sample.node], int(sample.lengths().max()))
    if stops := _stopping_labels(whole, longest):
        whole = [_continued(sample, stops, longest[sample.node]) for sample in whole]
        notes.append(
            f"Trajectories stop once they reach {' or '.join(map(repr, map(label_text, stops)))}. "
            "They count as staying there, so the model cannot know whether that state would last."
        )
    return whole, notes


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


def _stopping_labels(
    samples: Sequence[Sample], longest: Mapping[int | None, int]
) -> tuple[Label, ...]:
    """Those that are never left, and end trajectories early, always equally soon after arrival.

    `longest` is the length of each node's longest trajectory.
    """
    left, longest_stay, frames = set[Label](), Counter[Label](), 0
    early_stays: defaultdict[Label, list[int]] = defaultdict(list)
    for sample in samples:
        codes, lengths, labels = sample.frames, sample.lengths(), sample.trajectories.states
        ends = codes[np.arange(len(codes)), lengths]
        moves = (codes[:, :-1] != codes[:, 1:]) & (codes[:, 1:] != UNASSIGNED)
        left.update(labels[code] for code in np.unique(codes[:, :-1][moves]) if code != UNASSIGNED)
        frames += int(lengths.sum()) + len(lengths)
        stays = (codes == ends[:, None]).sum(axis=1)
        for end, stay, length in zip(ends.tolist(), stays.tolist(), lengths.tolist(), strict=True):
            if end != UNASSIGNED:
                longest_stay[labels[end]] = max(longest_stay[labels[end]], stay)
                if stay <= length < longest[sample.node]:
                    early_stays[labels[end]].append(stay)
    last_share = sum(len(sample.frames) for sample in samples) / max(frames, 1)
    return sort_labels(
        label
        for label, stays in early_stays.items()
        if label not in left
        and min(stays) == longest_stay[label]
        # A rare label may turn up only in last frames by chance.
        and min(1, last_share * stays[0]) ** len(stays) * len(longest_stay) < _FALSE_ALARM
    )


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
    return _with_frames(sample, np.where(after, frames[rows, lengths][:, None], frames))


def _with_frames(sample: Sample, frames: Integers) -> Sample:
    return replace(sample, trajectories=Trajectories(sample.trajectories.states, frames))


def _assigned(samples: Sequence[Sample]) -> int:
    return sum(int(np.count_nonzero(sample.frames != UNASSIGNED)) for sample in samples)
