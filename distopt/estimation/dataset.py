"""Labelled trajectories with their parameters: all that local models are counted from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.errors import MissingDataError
from distopt.estimation.grouped_counts import GROUPS, GroupedCounts
from distopt.markov.labels import UNASSIGNED, Label, part_of, sort_labels
from distopt.markov.local import LocalModels
from distopt.markov.schedules import LEFT_OUT, FineLattice, Schedule, Steered
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories
from distopt.markov.windows import Block, count_windows


@dataclass(frozen=True)
class Sample:
    """A batch of trajectories that ran at one `node`, under one `schedule`, or were `steered`.

    `fresh` ones began where assembly begins. The independent unit of the statistics is the
    simulation box, and by default each trajectory had its own; otherwise `boxes` numbers each one's
    box, and batches with the same `origin` share those numbers. A trajectory was watched up to its
    frame in `ends`, and by default up to the last.
    """

    node: int | None
    trajectories: Trajectories
    fresh: bool
    origin: str = ""
    boxes: Integers | None = None
    schedule: Schedule | None = None
    ends: Integers | None = None
    steered: Steered | None = None
    #: Of a box, as a factor of the system's own.
    concentration: float = 1.0

    @property
    def frames(self) -> Integers:
        return self.trajectories.frames

    @property
    def groups(self) -> Integers:
        """For each trajectory, the index of the group with which the bootstrap reweights it."""
        return (np.arange(len(self.frames)) if self.boxes is None else self.boxes) % GROUPS

    def schedules(self, lag_frames: int) -> list[tuple[Schedule, Integers]]:
        """The schedules that it ran under, each with the number of trajectories in each window."""
        if self.steered:
            taken = self.steered.by_window(lag_frames)
            return [(c, (taken == n).sum(axis=0)) for n, c in enumerate(self.steered.courses)]
        if self.schedule:
            windows = len(self.schedule.clock[lag_frames:])
            return [(self.schedule, np.full(windows, len(self.frames)))]
        return []

    def places(self, by_schedule: Sequence[Integers], lag_frames: int) -> Integers:
        """The nodes of its windows, as `Dataset.placed` has them, from those of its `schedules`."""
        if not self.steered:
            return by_schedule[0] if self.schedule else np.array([self.node])
        taken = self.steered.by_window(lag_frames)
        nodes = np.array(by_schedule)[taken, np.arange(taken.shape[1])]
        return np.where(taken == LEFT_OUT, LEFT_OUT, nodes)

    def lengths(self) -> Integers:
        """The length of each trajectory in frames, without the padding of imported ones."""
        last = self.frames.shape[1] - 1
        if (self.frames[:, -1] != UNASSIGNED).all():
            return np.full(len(self.frames), last)
        assigned = self.frames[:, ::-1] != UNASSIGNED
        return (last - assigned.argmax(axis=1)) * assigned.any(axis=1)


def too_long_lag(lag: float, longest: float) -> MissingDataError:
    return MissingDataError(
        f"The lag is {lag:g}, but the longest trajectory lasts only {longest:g} without a jump of "
        "the parameters. Choose a shorter lag, or sample for longer."
    )


@dataclass(frozen=True)
class Dataset:
    """All trajectories that a model is counted from, in batches (`samples`).

    Their frames all index the same `states`, and their simulation boxes are numbered throughout.
    `nodes` are those that the run planned. Windows under changing parameters add points of the fine
    `lattice` to them.
    """

    states: tuple[Label, ...]
    nodes: Floats
    frame_time: float
    samples: tuple[Sample, ...]
    lattice: FineLattice | None = None
    _placed: dict[int, tuple[Floats, list[Integers]]] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        samples: Sequence[Sample],
        nodes: Floats,
        frame_time: float,
        state_of: Mapping[Label, Label] = {},
        lattice: FineLattice | None = None,
    ) -> "Dataset":
        """Builds a dataset from batches of trajectories, recoding their labels as common states.

        `state_of` maps labels to states, and a label that it leaves out is a state of its own.
        """
        renamed = [[state_of.get(label, label) for label in s.trajectories.states] for s in samples]
        states = sort_labels([*state_of.values(), *(s for labels in renamed for s in labels)])
        index = {state: i for i, state in enumerate(states)}
        recoded = []
        numbered = 0
        first_box = dict[str, int]()
        for sample, labels in zip(samples, renamed, strict=True):
            codes = np.array([*map(index.__getitem__, labels), UNASSIGNED], np.int32)
            if sample.boxes is None:
                boxes: Integers = numbered + np.arange(len(sample.frames))
            else:
                boxes = first_box.setdefault(sample.origin, numbered) + sample.boxes
            numbered = max(numbered, int(boxes.max()) + 1)
            trajectories = replace(sample.trajectories, states=states, frames=codes[sample.frames])
            recoded.append(replace(sample, trajectories=trajectories, origin="", boxes=boxes))
        return cls(states, nodes, frame_time, tuple(recoded), lattice)

    def only_at(self, nodes: Sequence[int]) -> "Dataset":
        """A dataset of only the runs at these nodes, which are numbered anew."""
        numbers: dict[int | None, int] = {node: k for k, node in enumerate(nodes)}
        kept = [replace(s, node=numbers[s.node]) for s in self.samples if s.node in numbers]
        return Dataset(self.states, self.nodes[nodes], self.frame_time, tuple(kept))

    def placed(self, lag_frames: int) -> tuple[Floats, list[Integers]]:
        """Assigns every window of `lag_frames` frames to the node at which it is counted.

        Returns the parameter values of the nodes, including added lattice points, and an array for
        each batch of trajectories. That holds the node index of the window that begins at each
        frame, or a single index if the batch ran at one node. Under feedback, it has a row for each
        trajectory.
        """
        if lag_frames not in self._placed:
            nodes = self.nodes
            along = list[Integers]()
            by_sample = [sample.schedules(lag_frames) for sample in self.samples]
            if pairs := [pair for own in by_sample for pair in own]:
                assert self.lattice
                schedules, sizes = zip(*pairs, strict=True)
                nodes, along = self.lattice.place(nodes, schedules, sizes, lag_frames)
            rest = iter(along)
            places = [
                sample.places([next(rest) for _ in own], lag_frames)
                for sample, own in zip(self.samples, by_sample, strict=True)
            ]
            self._placed[lag_frames] = nodes, places
        return self._placed[lag_frames]

    def count(self, lag_frames: int, skip: int = 0) -> LocalModels:
        """Counts the transitions at each node, without the first `skip` trajectory batches."""
        return self._count(lag_frames, skip, 1)[0]

    def count_by_group(self, lag_frames: int) -> GroupedCounts:
        return GroupedCounts.of(*self._count(lag_frames, 0, GROUPS))

    def _count(self, lag_frames: int, skip: int, groups: int) -> tuple[LocalModels, Floats]:
        """Counts the transitions at a lag, apart for each of so many `groups` of trajectories.

        Group g at node k is counted under the node index `k * groups + g`, and the first `skip`
        batches are left out. Also returns how many trajectories began assembly in each state, as
        (groups, states).
        """
        (nodes, places) = self.placed(lag_frames)
        blocks = []
        first = np.zeros((groups, len(self.states) + 1))
        for sample, own in zip(self.samples[skip:], places[skip:], strict=True):
            blocks.append(Block(sample.frames, own * groups, sample.groups % groups))
            if sample.fresh:
                np.add.at(first, (blocks[-1].offsets, sample.frames[:, 0] - UNASSIGNED), 1)
        begun = zip(self.states, first.sum(axis=0)[1:].tolist(), strict=True)
        tally = count_windows(blocks, lag_frames)
        lag = lag_frames * self.frame_time
        rest = lag, lag_frames, tally, {state: count for state, count in begun if count}
        return LocalModels(self.states, nodes, len(self.nodes), *rest), first[:, 1:]

    def window_means(self, sample: Sample, times: Integers) -> Floats:
        """The mean parameters of a batch from each of the frames `times` to the next of them.

        The batch must not have run under feedback.
        """
        schedule = sample.schedule
        lattice = self.lattice
        if not (schedule and lattice):
            return np.tile(self.nodes[sample.node], (len(times) - 1, 1))
        cells = lattice.to_cells(schedule.values)
        sums = np.cumsum(np.vstack([0 * cells[:1], cells]), axis=0)[schedule.clock[times]]
        spans = np.diff(schedule.clock[times]).clip(1)[:, None]
        return lattice.from_cells(np.diff(sums, axis=0) / spans)

    def first_populations(self, sample: Sample) -> Floats:
        """The populations in a batch's first frame, summed over its trajectories."""
        return np.bincount(sample.frames[:, 0] + 1, minlength=len(self.states) + 1)[1:] * 1.0

    def final_share(self, sample: Sample, worth: Floats) -> Floats:
        """The final yield of each trajectory of a batch, given what each state is `worth`."""
        return np.append(worth, 0.0)[sample.frames[:, -1]]

    def followed(
        self, run: Trajectories, states: StateMap
    ) -> tuple[Integers, list[tuple[Label, Label]]]:
        """Follows each structure through new trajectories (`run`), as integer codes over time.

        Returns the codes as (structures, frames), and the pair of state and label that each code
        stands for.
        """
        wholes = [*map(states.state, run.states)]
        if not states.learned:
            return run.frames, [*zip(wholes, run.states, strict=True)]
        numbers = states.learned.numbers(wholes, run.frames, run.features)
        keys, codes = np.unique(numbers * len(wholes) + run.frames.clip(0), return_inverse=True)
        pairs = (divmod(key, len(wholes)) for key in keys.tolist())
        codes = np.where(run.frames == UNASSIGNED, UNASSIGNED, codes)
        return codes, [(part_of(wholes[code], number), run.states[code]) for number, code in pairs]

    def check_lag(self, lag_frames: int) -> None:
        """Raises unless some trajectory lasts a lag without a jump of the parameters."""
        if not any((sample.lengths() >= lag_frames).any() for sample in self.samples):
            longest = max((int(sample.lengths().max()) for sample in self.samples), default=0)
            raise too_long_lag(lag_frames * self.frame_time, longest * self.frame_time)
        if all((places == LEFT_OUT).all() for places in self.placed(lag_frames)[1]):
            raise MissingDataError(
                f"The lag is {lag_frames * self.frame_time:g}, and the parameters jump within "
                "every window of that length. Choose a shorter lag, or a larger `spacing`."
            )

    def too_short(self, lag_frames: int) -> int:
        """How many trajectories are shorter than the lag, and so give no count."""
        return sum(int((sample.lengths() < lag_frames).sum()) for sample in self.samples)

    def across_jumps(self, lag_frames: int) -> Integers:
        """For each batch of trajectories, how many windows are lost to jumps of the parameters."""
        pairs = zip(self.samples, self.placed(lag_frames)[1], strict=True)
        return np.array(
            [len(s.frames) * (own == LEFT_OUT).sum() * (not s.steered) for s, own in pairs]
        )

    def trajectories(self) -> Floats:
        """The number of trajectories that ran at constant parameters at each of the `nodes`."""
        counts = np.zeros(len(self.nodes))
        for sample in self.samples:
            if sample.node is not None:
                counts[sample.node] += len(sample.frames)
        return counts
