"""Counts the reactions in boxes of clusters, by the parameters and by the free subunits left."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.boxes.cluster_tracking import ALONE, DISSOLVED, list_reactions
from distopt.boxes.network import BoxModels, Network
from distopt.control.problem import Beginnings
from distopt.errors import MissingDataError
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.grouped_counts import GROUPS, GroupedCounts
from distopt.markov.clusters import Kind
from distopt.markov.labels import UNASSIGNED, Label, sort_labels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories, as_boxes
from distopt.markov.windows import Tally

_BIN = 0.25  # the width of a node in the logarithm of a free share
_AT_ONCE = 1_000_000  # windows times rows
_NEVER_FREE = "free subunit"


class Box(NamedTuple):
    """One simulated box of clusters: the trajectory number `replica` in the batch `sample`.

    By frame and subunit, `members` identifies the subunit's cluster and `codes` that cluster's
    kind. `states` gives each code's state. `masses` (frames, states) counts the subunits in each
    state.
    """

    sample: Sample
    replica: int
    members: Integers
    codes: Integers
    states: Integers
    masses: Floats

    @property
    def assigned(self) -> Integers:
        """The indices of the box's frames that have labels."""
        return np.flatnonzero(self.masses.any(axis=1))

    @property
    def populations(self) -> Floats:
        return self.masses / self.members.shape[1]


@dataclass(frozen=True)
class BoxDataset(Dataset):
    """Trajectories of boxes of clusters. `state_of` gives a cluster's state by label and size."""

    state_of: Mapping[Kind, int] = field(default_factory=dict)
    wholes: tuple[Label, ...] = ()
    _counted: dict[int, GroupedCounts] = field(default_factory=dict, init=False)

    @classmethod
    def of_clusters(cls, dataset: Dataset, whole_of: Mapping[Label, Label]) -> "BoxDataset":
        """Makes a dataset of boxes from a plain one.

        `whole_of` gives each label's state, and a state that holds several sizes is split by size.
        """
        kinds = {kind for sample in dataset.samples for kind in as_boxes(sample.trajectories).kinds}
        sizes = defaultdict(set)
        for label, size in kinds:
            sizes[whole_of[label]].add(size)
        if not any(size == 1 for _, size in kinds):  # reactions balance their subunits through one
            kinds.add(Kind(_NEVER_FREE, 1))
        wholes = {kind: whole_of.get(kind.label, kind.label) for kind in kinds}
        names = {
            kind: Kind(whole, kind.size).name if len(sizes[whole]) > 1 else whole
            for kind, whole in wholes.items()
        }
        states = sort_labels(names.values())
        index = {state: i for i, state in enumerate(states)}
        state_of = {kind: index[name] for kind, name in names.items()}
        samples = []
        for sample in dataset.samples:
            labelled = Trajectories.of_clusters(as_boxes(sample.trajectories), state_of, states)
            samples.append(replace(sample, trajectories=labelled))
        by_name = {names[kind]: whole for kind, whole in wholes.items()}
        rest = dataset.nodes, dataset.frame_time, tuple(samples), dataset.lattice
        return cls(states, *rest, state_of, tuple(map(by_name.__getitem__, states)))

    def count(self, lag_frames: int, skip: int = 0) -> BoxModels:
        assert not skip, "a new kind of merge needs the chances of the earlier samples too"
        return cast(BoxModels, self.count_by_group(lag_frames).weighted(np.ones(GROUPS)))

    def count_by_group(self, lag_frames: int) -> GroupedCounts:
        if lag_frames not in self._counted:
            self._counted[lag_frames] = self._count_reactions(lag_frames)
        return self._counted[lag_frames]

    def boxes(self) -> Iterator[Box]:
        """Each box of the dataset that has a frame with labels."""
        for sample in self.samples:
            clusters = as_boxes(sample.trajectories)
            states = np.array([*map(self.state_of.__getitem__, clusters.kinds), UNASSIGNED])
            lumping = sparse.eye_array(len(self.states), format="csr")[states[:-1]]
            for replica, size in enumerate(clusters.subunits.tolist()):
                if size:
                    masses = clusters.masses[replica] @ lumping
                    own = replica, slice(None), slice(size)
                    yield Box(
                        sample, replica, clusters.members[own], clusters.codes[own], states, masses
                    )

    def first_populations(self, sample: Sample) -> Floats:
        return self._populations(sample, 0).sum(axis=0)

    def final_share(self, sample: Sample, worth: Floats) -> Floats:
        return self._populations(sample, -1) @ worth

    def _populations(self, sample: Sample, frame: int) -> Floats:
        """The shares of the subunits in one frame, by box and state."""
        boxes = as_boxes(sample.trajectories)
        states = [*map(self.state_of.__getitem__, boxes.kinds)]
        lumping = sparse.eye_array(len(self.states), format="csr")[states]
        return boxes.masses[:, frame] @ lumping / boxes.subunits.clip(1)[:, None]

    def state_name(self, kind: Kind) -> Label:
        """The state of a kind of cluster, or a name for it if these data have no such cluster."""
        return self.states[self.state_of[kind]] if kind in self.state_of else kind.name

    def followed(
        self, run: Trajectories, states: StateMap
    ) -> tuple[Integers, list[tuple[Label, Label]]]:
        """The trajectory of each subunit in some boxes, as codes for the kind of its cluster.

        It returns the codes, with shape (subunits, frames), and each code's state and label.
        """
        boxes = as_boxes(run)
        rows = [box.T[:size] for box, size in zip(boxes.codes, boxes.subunits, strict=True)]
        return np.vstack(rows), [(self.state_name(kind), kind.label) for kind in boxes.kinds]

    def check_lag(self, lag_frames: int) -> None:
        super().check_lag(lag_frames)
        if not any(np.isin(box.assigned + lag_frames, box.assigned).any() for box in self.boxes()):
            raise MissingDataError(
                f"No two frames with labels are a lag ({lag_frames * self.frame_time:g}) apart. "
                "Label every frame, or choose another lag."
            )

    @cached_property
    def beginnings(self) -> Beginnings:
        """The initial populations of the boxes that began at the start, weighted equally."""
        firsts = [box.populations[box.assigned[0]] for box in self.boxes() if box.sample.fresh]
        return Beginnings(np.array(firsts), np.ones(len(firsts)) / max(len(firsts), 1))

    @cached_property
    def box_sizes(self) -> Counter[int]:
        """The number of boxes with each number of subunits.

        Only boxes that began at the system's start count, if there are any.
        """
        samples = [sample for sample in self.samples if sample.fresh] or self.samples
        return Counter(
            n for sample in samples for n in as_boxes(sample.trajectories).subunits.tolist() if n
        )

    @cached_property
    def _species(self) -> Network:
        """The reaction network with only the clusters' states, without merges and fragments."""
        sizes = np.zeros(len(self.states), int)
        sizes[[*self.state_of.values()]] = [kind.size for kind in self.state_of]
        ((subunits, _),) = self.box_sizes.most_common(1)
        return Network(self.wholes, sizes, self._contents(sizes), np.zeros((0, 2), int), subunits)

    def _contents(self, sizes: Integers) -> Floats:
        """The composition of each state's cluster, as numbers of subunits of each unbound state.

        A bound subunit counts under the unbound state that it had last, or else will have.
        """
        free = np.flatnonzero(sizes == 1)
        seen = np.zeros((len(sizes), len(free)))
        place = np.append(np.where(sizes == 1, np.cumsum(sizes == 1) - 1, -1), -1)
        for box in self.boxes() if len(free) > 1 else ():
            states = box.states[box.codes[box.assigned]]
            places = place[states]
            times = np.arange(len(states))[:, None]
            last = np.maximum.accumulate(times * (places >= 0), axis=0)
            own = np.take_along_axis(places, np.maximum(last, (places >= 0).argmax(axis=0)), axis=0)
            codes = (states * len(free) + own)[own >= 0]
            seen += np.bincount(codes, minlength=seen.size).reshape(seen.shape)
        seen[~seen.any(axis=1)] = seen.sum(axis=0) + 1e-9
        return sizes[:, None] * seen / seen.sum(axis=1, keepdims=True)

    def _count_reactions(self, lag: int) -> GroupedCounts:
        species = self._species
        size = len(self.states)
        nodes, depletion, found = self._windows(lag)
        reactions = [
            list_reactions(np.array(box.members), box.states[box.codes], starts, lag)
            for box, starts, _ in found
        ]
        pairs = np.concatenate([own[own[:, 2] != ALONE, 1:3] for own in reactions])
        network = replace(species, sources=np.unique(pairs, axis=0))
        count = len(network.reactants)
        row_of = np.zeros((size, size + 2), np.int64)  # ALONE and FRAGMENT count from the end
        row_of[*network.reactants.T] = np.arange(count)
        keys = []
        groups = []
        amounts = []
        beginnings = np.zeros((GROUPS, size))
        for (box, starts, places), own in zip(found, reactions, strict=True):
            windows = own[:, 0]
            rows = row_of[own[:, 1], own[:, 2]]
            columns = np.where(own[:, 3] == DISSOLVED, network.free[0], own[:, 3])
            events, repeats = np.unique(
                (rows * count + columns) * len(nodes) + places[windows], return_counts=True
            )
            used, at = np.unique(places, return_inverse=True)
            idle = np.zeros((len(used), count))
            diluted = network.at(box.sample.concentration)
            for part in np.array_split(np.arange(len(at)), 1 + len(at) * count // _AT_ONCE):
                np.add.at(idle, at[part], diluted.exposures(box.masses[starts[part]]))
            np.subtract.at(idle, (at[windows], rows), 1)
            where, idle_rows = np.nonzero(idle > 1e-9)
            keys += [events, idle_rows * (count + 1) * len(nodes) + used[where]]
            amounts += [repeats, idle[where, idle_rows]]
            group = box.sample.groups[box.replica]
            groups.append(np.full(len(events) + len(where), group))
            if box.sample.fresh:
                beginnings[group] += box.populations[box.assigned[0]]
        distinct, which = np.unique(np.concatenate(keys), return_inverse=True)
        entries = np.column_stack(np.unravel_index(distinct, (count, count, len(nodes))))
        by_group = sparse.csr_array(
            (np.concatenate(amounts), (which, np.concatenate(groups))), (len(distinct), GROUPS)
        )
        models = BoxModels(
            states=self.states,
            nodes=nodes,
            listed=len(self.nodes),
            lag=lag * self.frame_time,
            lag_frames=lag,
            tally=Tally(entries.astype(np.int32), np.zeros((len(entries), 2))),
            beginnings={},
            network=network,
            depletion=depletion,
        )
        return GroupedCounts(models, by_group, sparse.csr_array(by_group.shape), beginnings)

    def _windows(self, lag: int) -> tuple[Floats, Floats, Sequence[tuple[Box, Integers, Integers]]]:
        """Assigns each window to a node, by its parameters and its binned free shares.

        It returns the nodes' parameters, their log free shares, and for each box its windows' first
        frames and nodes. A node lies at the mean log free shares of its windows.
        """
        (points, places) = self.placed(lag)
        listed = len(self.nodes)
        place_of = {id(sample): own for sample, own in zip(self.samples, places, strict=True)}
        boxes = list(self.boxes())
        starts = []
        at = []
        depletions = []
        for box in boxes:
            labelled = box.masses.any(axis=1)
            own = np.broadcast_to(place_of[id(box.sample)], max(len(labelled) - lag, 0))
            starts.append(np.flatnonzero(labelled[:-lag] & labelled[lag:] & (own >= 0)))
            at.append(own[starts[-1]])
            species = self._species.at(box.sample.concentration)
            depletions.append(species.depletion(box.populations[starts[-1]]))
        every = np.concatenate(depletions)
        cells = np.column_stack([np.concatenate(at), np.floor(every / _BIN)]).astype(int)
        distinct, which = np.unique(cells, axis=0, return_inverse=True)
        means = np.transpose([np.bincount(which, pool) / np.bincount(which) for pool in every.T])
        highest = every.max(axis=0, initial=np.log(self._species.floor))
        nodes = np.split(listed + which, np.cumsum([*map(len, starts)])[:-1])
        return (
            np.vstack([self.nodes, points[distinct[:, 0]]]),
            np.vstack([np.tile(highest, (listed, 1)), means.reshape(-1, len(highest))]),
            list(zip(boxes, starts, nodes, strict=True)),
        )
