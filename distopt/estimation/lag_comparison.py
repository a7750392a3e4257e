"""The lag check: do the local models reproduce the trajectories that they were counted from?"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.data.lag_curves import Curves
from distopt.estimation.dataset import Dataset, Sample
from distopt.markov.labels import UNASSIGNED
from distopt.markov.local import LocalModels
from distopt.markov.model import Model
from distopt.markov.schedules import LEFT_OUT
from distopt.markov.trajectories import Trajectories

_MOST_SCHEDULES = 48  # each needs a matrix for every lag

#: Moves populations on by a lag. None stands for a window across a jump.
_Step = Callable[[Floats], Floats] | None


@dataclass(frozen=True)
class Episodes:
    """How the lag check cuts trajectories into consecutive pieces (episodes) of so many `frames`.

    Pieces that begin in one of the `start` states are followed apart from the others. Unless they
    may begin `anywhere`, that takes only the first piece of a trajectory that began where assembly
    begins.
    """

    frames: int
    start: Flags
    anywhere: bool


def longest_runs(dataset: Dataset) -> Dataset:
    """The trajectories that are at least half as long as the longest, cut to one length.

    This leaves out the short restarts. Each begins at its first assigned frame. Those that share a
    schedule begin where most do. Runs under feedback are left out too, since no forecast along
    their parameters can allow for how those were chosen.
    """
    dataset = replace(dataset, samples=tuple(s for s in dataset.samples if not s.steered))
    firsts = [(sample.frames != UNASSIGNED).argmax(axis=1) for sample in dataset.samples]
    for sample, first in zip(dataset.samples, firsts, strict=True):
        if sample.schedule:
            first[:] = np.median(first)
    spans = [
        sample.lengths() - first for sample, first in zip(dataset.samples, firsts, strict=True)
    ]
    all_spans = np.concatenate(spans)
    length = all_spans[2 * all_spans >= all_spans.max()].min()
    samples = []
    for sample, first, span in zip(dataset.samples, firsts, spans, strict=True):
        if len(rows := np.flatnonzero(span >= length)):
            frames = sample.frames[rows[:, None], first[rows, None] + np.arange(length + 1)]
            schedule = sample.schedule and replace(
                sample.schedule, clock=sample.schedule.clock[first[0] :][: length + 1]
            )
            cut = Trajectories(dataset.states, frames)
            boxes = sample.groups[rows]
            samples.append(Sample(sample.node, cut, sample.fresh, boxes=boxes, schedule=schedule))
    return replace(dataset, samples=tuple(samples))


def compare(
    dataset: Dataset,
    local: LocalModels,
    sets: Sequence[Flags],
    episodes: Episodes,
    model: Model | None = None,
    regions: Floats | None = None,
) -> Curves:
    """The populations of some `sets` of states, as sampled and as the local models predict them.

    Trajectories are cut into pieces as `episodes` says, and each node's model propagates the first
    frames of its pieces. The `local` models are those of the `dataset`, whose trajectories are
    equally long. Pieces under changing parameters need an interpolating `model`, and are pooled,
    or else grouped by the nearest of the points `regions` to their mean parameters.
    """
    lag = local.lag_frames
    members = np.array([*sets, np.ones(len(dataset.states))], float).T
    constant = [sample for sample in dataset.samples if not sample.schedule]
    totals = defaultdict[tuple[int, bool], Any](int)
    is_all = len(constant) == len(dataset.samples)
    at_nodes = local if is_all else replace(dataset, samples=tuple(constant)).count(lag)
    for node, matrix in enumerate(at_nodes.matrices(at_nodes.shares) if constant else ()):
        parts = [_cut(sample, lag, episodes) for sample in constant if sample.node == node]
        absorbing = sparse.diags_array((matrix.sum(axis=1) == 0).astype(float))
        step = (matrix + absorbing).T.dot
        for kind in (True, False) if parts else ():
            frames = np.concatenate([pieces[kinds == kind] for pieces, kinds in parts])
            totals[node, kind] = _follow(frames, members, [step] * (frames.shape[1] - 1))
    pairs = zip(dataset.samples, dataset.placed(lag)[1], strict=True)
    along = [
        pair for pair in pairs if pair[0].schedule and model and (pair[1][::lag] != LEFT_OUT).any()
    ]
    for sample, nodes in along[:: 1 + len(along) // _MOST_SCHEDULES]:
        pieces, kinds = _cut(sample, lag, episodes)
        assert model
        steps = _steps(model, local.nodes, nodes[::lag], pieces.shape[2] - 1)
        region = LEFT_OUT
        if regions is not None and sample.schedule and dataset.lattice:
            cells = dataset.lattice.to_cells
            gaps = cells(regions) - cells(sample.schedule.values).mean(axis=0)
            region -= int(np.linalg.norm(gaps, axis=1).argmin())
        for number, kind in itertools.product(range(pieces.shape[1]), (True, False)):
            frames = pieces[kinds[:, number] == kind, number]
            totals[region, kind] += _follow(frames, members, steps[number])
    groups = []
    places = np.vstack([dataset.nodes, dataset.nodes[:1] if regions is None else regions[::-1]])
    for (node, kind), (sampled, predicted) in totals.items():
        if (counts := sampled[:, -1])[0]:
            shares = (
                curve[:, :-1] / np.maximum(counts, 1)[:, None] for curve in (sampled, predicted)
            )
            groups.append((*shares, counts, kind, places[node]))
    return Curves(lag, *map(np.array, zip(*groups, strict=True)))


def _cut(sample: Sample, lag_frames: int, episodes: Episodes) -> tuple[Integers, Flags]:
    """Cuts a batch of trajectories into pieces, and marks those that begin in a starting state.

    The pieces hold state indices one lag apart, with shape (replicas, pieces, lags + 1).
    """
    frames = sample.frames[:, ::lag_frames]
    lags = min(frames.shape[1] - 1, max(1, episodes.frames // lag_frames))
    pieces = np.lib.stride_tricks.sliding_window_view(frames, lags + 1, axis=1)[:, ::lags]
    allowed = episodes.anywhere | (sample.fresh & (np.arange(pieces.shape[1]) == 0))
    return pieces, episodes.start[pieces[..., 0]] & allowed


def _steps(model: Model, points: Floats, nodes: Integers, lags: int) -> list[list[_Step]]:
    """For each piece of a trajectory, the functions that advance the populations by each lag.

    A piece lasts so many `lags`. `nodes` gives each consecutive window's row in the parameter
    `points`, and a window that is not counted gets None.
    """
    used = np.unique(nodes[nodes != LEFT_OUT])
    matrices = model.batched_steps(points[used]) or map(model.matrices, points[used])
    steps = {node: step.forward for node, step in zip(used, matrices, strict=True)}
    by_window: list[_Step] = [*map(steps.get, nodes)]
    return [by_window[first : first + lags] for first in range(0, len(by_window), lags)]


def _follow(frames: Integers, members: Floats, steps: Sequence[_Step]) -> Floats:
    """How many pieces of trajectory are in each set of states over time, sampled and predicted.

    `frames` (pieces, times) holds state indices, `steps` advance the populations by each lag, and
    `members` (states, sets) marks the sets, of which the last holds all states. Where a step is
    None, the parameters jump and the prediction begins anew from the data. The result has the shape
    (2, times, sets).
    """
    frames = frames[frames[:, 0] != UNASSIGNED]
    counts = np.zeros((2, frames.shape[1], members.shape[1]))
    shares: Floats = np.zeros(0)
    for n, step in enumerate([None, *steps] if len(frames) else ()):
        codes = frames[frames[:, n] != UNASSIGNED, n]
        if step:
            shares = step(shares)
        else:
            shares = np.bincount(codes, minlength=len(members)) / max(len(codes), 1)
        counts[:, n] = members[codes].sum(axis=0), len(codes) * (shares @ members)
    return counts
