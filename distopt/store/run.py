"""A run's store, in the terms of a campaign. docs/store.md gives the layout."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.config.schema import Config
from distopt.errors import DistoptError
from distopt.markov.counts import Trajectories, join_segments
from distopt.markov.labels import Label, Predicate, as_label, matcher
from distopt.markov.local import Dataset, LocalModels, Sample
from distopt.markov.refinement import refined_dataset
from distopt.store.records import Records
from distopt.store.rounds import Node, Outcome, Plan, Request, Trial
from distopt.systems.base import Replicas
from distopt.systems.sampling import Stretch

_CACHED_SEGMENTS = 256  # whose snapshots stay in memory; each has 4 MB at most


class Saved(NamedTuple):
    """Where a restart snapshot was made, and where it is kept."""

    node: int
    segment: str
    row: int


@dataclass(frozen=True)
class Catalogue:
    """What the system said of the labels seen up to `round`, so that models need no system."""

    round: int
    coarse: dict[Label, Label]
    targets: dict[str, frozenset[Label]]

    def matching(self, selector: str) -> frozenset[Label]:
        if selector in self.targets:
            return self.targets[selector]
        return frozenset(filter(matcher([selector], {}, self.coarse.__getitem__), self.coarse))

    def named_sets(
        self, state_of: Mapping[Label, Label], selectors: Sequence[str]
    ) -> dict[str, Predicate]:
        """The system's targets, and those `selectors` that match any label, as sets of states."""
        names = [*self.targets, *(text for text in selectors if self.matching(text))]
        return {
            name: {state_of[label] for label in self.matching(name)}.__contains__ for name in names
        }


class RunStore:
    """Any process may read. Only the aggregator calls the `write_` methods."""

    def __init__(self, path: Path) -> None:
        self.path, self._records = path, Records(path)
        # Committed plans and segments never change.
        self._plans: list[Plan] = []
        self._segments: dict[str, dict[str, Any]] = {}
        self._trajectories: dict[str, Trajectories] = {}
        self._saved = lru_cache(_CACHED_SEGMENTS)(lambda name: self._array(name, "saved"))

    @classmethod
    def create(
        cls, path: Path, config: Mapping[str, Any], frame_time: float, source: str = ""
    ) -> "RunStore":
        Records.create(path, {"config": config, "frame_time": frame_time, "source": source})
        return cls(path)

    @property
    def frame_time(self) -> float:
        return self._records.header["frame_time"]

    @property
    def source(self) -> str:
        """What simulates for this run, in the system's words."""
        return self._records.header["source"]

    @property
    def config(self) -> dict[str, Any]:
        """The config that the run began with."""
        return self._records.header["config"]

    def write_plan(self, plan: Plan) -> None:
        attributes = {
            "nodes": [asdict(node) for node in plan.nodes],
            "requests": [asdict(request) for request in plan.requests],
        }
        self._records.write(f"plans/{plan.round:04d}", attributes, {"snapshots": plan.snapshots})

    def plans(self) -> list[Plan]:
        while found := self._records.attributes(name := f"plans/{len(self._plans):04d}"):
            plan = Plan(
                round=len(self._plans),
                nodes=[Node(**node) for node in found["nodes"]],
                requests=[Request(**request) for request in found["requests"]],
                snapshots=self._records.array(name, "snapshots", found),
            )
            self._plans.append(plan)
        return list(self._plans)

    def write_segment(self, batch: str, number: int, stretch: Stretch) -> None:
        attributes = {
            "labels": stretch.trajectories.states,
            "saved_labels": stretch.saved_labels,
            "length": stretch.trajectories.frames.shape[1] - 1,
            "seconds": stretch.seconds,
        }
        arrays = {
            "frames": stretch.trajectories.frames,
            "final": stretch.final,
            "saved": stretch.saved,
        }
        filled = {key: array for key, array in arrays.items() if len(array)}
        self._records.write(_segment(batch, number), attributes, filled)

    def segments_done(self, batch: str) -> int:
        done = 0
        while self._committed(_segment(batch, done)):
            done += 1
        return done

    def frames_left(self) -> int:
        """The frames that the last plan has yet to sample, summed over trajectories."""
        left = 0
        for plan in self.plans()[-1:]:
            for request in plan.requests:
                names = [_segment(request.name, k) for k in range(self.segments_done(request.name))]
                done = sum(self._segments[name]["length"] for name in names)
                left += request.replicas * (request.frames - done)
        return left

    def final(self, batch: str, number: int) -> Replicas:
        """The replicas at the end of a segment."""
        return self._array(_segment(batch, number), "final")

    def trajectories(self, batch: str, segments: int) -> Trajectories:
        if batch not in self._trajectories:
            parts = []
            for name in (_segment(batch, number) for number in range(segments)):
                frames = self._array(name, "frames")
                parts.append(
                    Trajectories(tuple(map(as_label, self._segments[name]["labels"])), frames)
                )
            self._trajectories[batch] = join_segments(parts)
        return self._trajectories[batch]

    def samples(self, last_round: int) -> list[Sample]:
        return [
            Sample(r.node, self.trajectories(r.name, r.segments), fresh=r.starts is None)
            for r in self._requests(last_round)
        ]

    def lag_frames(self, config: Config) -> int:
        return whole_steps(config.model.lag, self.frame_time, "model.lag", "the frame time")

    def dataset(self, config: Config, catalogue: Catalogue) -> tuple[Dataset, dict[Label, Label]]:
        """The samples over the states that the config's model has, and the state of each label."""
        needed: set[Label] = set()
        for inside in map(catalogue.matching, config.goal.selectors):
            # A selector that takes part of a state needs that state's parts.
            outside = {state for label, state in catalogue.coarse.items() if label not in inside}
            needed |= {catalogue.coarse[label] for label in inside} & outside
        return refined_dataset(
            self.samples(catalogue.round),
            self.points(catalogue.round, list(config.controls)),
            self.frame_time,
            catalogue.coarse,
            self.lag_frames(config),
            config.model.refine,
            needed,
        )

    def nodes(self, last_round: int) -> list[Node]:
        return [node for plan in self.plans()[: last_round + 1] for node in plan.nodes]

    def points(self, last_round: int, names: Sequence[str]) -> Floats:
        """The nodes' parameters, with shape (nodes, names)."""
        return np.array(
            [[node.parameters[name] for name in names] for node in self.nodes(last_round)]
        )

    def sampled_time(self, last_round: int) -> float:
        """The simulated time behind a round's model, with the earlier rounds' trial runs."""
        frames = sum(plan.frames for plan in self.plans()[: last_round + 1])
        trials = filter(None, map(self.trial, range(last_round)))
        return frames * self.frame_time + sum(trial.time for trial in trials)

    def saved(self, last_round: int) -> Iterator[tuple[Label, Saved]]:
        """Every restart snapshot with its label, in an order fixed by the plans."""
        for request in self._requests(last_round):
            for name in (_segment(request.name, number) for number in range(request.segments)):
                for index, label in enumerate(self._required(name)["saved_labels"]):
                    yield (
                        (label if isinstance(label, str) else tuple(label)),
                        Saved(request.node, name, index),
                    )

    def snapshots(self, wanted: Sequence[Saved]) -> Replicas:
        return np.array([self._saved(saved.segment)[saved.row] for saved in wanted])

    def write_models(self, local: LocalModels, catalogue: Catalogue) -> None:
        """Replaces the earlier rounds' local models, which the trajectories can give again."""
        counts = [matrix.tocoo() for matrix in local.counts]
        arrays = {
            "nodes": local.nodes,
            "entries": np.concatenate(
                [np.column_stack([np.full(m.nnz, k), m.row, m.col]) for k, m in enumerate(counts)]
            ).astype(np.int32),
            "counts": np.concatenate([matrix.data for matrix in counts]),
            "probabilities": np.concatenate([matrix.data for matrix in local.probabilities()]),
        }
        index = {label: i for i, label in enumerate(catalogue.coarse)}
        attributes = {
            "states": local.states,
            "lag": local.lag,
            "labels": list(catalogue.coarse.items()),
            "targets": {
                key: sorted(index[label] for label in some)
                for key, some in catalogue.targets.items()
            },
        }
        name = f"{catalogue.round:04d}"
        if not self._records.attributes(f"models/{name}"):
            self._records.write(f"models/{name}", attributes, arrays)
        for other in set(self._records.children("models")) - {name}:
            self._records.remove(f"models/{other}")

    def catalogue(self) -> Catalogue | None:
        """That of the latest round that has been counted."""
        for name in reversed(self._records.children("models")):
            if found := self._records.attributes(f"models/{name}"):
                coarse = {as_label(label): as_label(state) for label, state in found["labels"]}
                labels, targets = list(coarse), found["targets"].items()
                named = {key: frozenset(labels[i] for i in some) for key, some in targets}
                return Catalogue(int(name), coarse, named)
        return None

    def write_outcome(self, number: int, outcome: Outcome) -> None:
        attributes = {key: np.asarray(value).tolist() for key, value in asdict(outcome).items()}
        self._records.write(f"outcomes/{number:04d}", attributes, {})

    def outcome(self, number: int) -> Outcome | None:
        """None if the round is unfinished, or found no way to the target."""
        found = self._records.attributes(f"outcomes/{number:04d}")
        if found is None:
            return None
        protocol, constant = np.array(found["protocol"]), np.array(found["constant"])
        return Outcome(protocol, found["predicted"], constant, found["constant_predicted"])

    def write_trial(self, number: int, trial: Trial) -> None:
        self._records.write(f"trials/{number:04d}", asdict(trial), {})

    def trial(self, number: int) -> Trial | None:
        found = self._records.attributes(f"trials/{number:04d}")
        return Trial(found["replicas"], found["time"], found["observed"]) if found else None

    def _requests(self, last_round: int) -> list[Request]:
        return [request for plan in self.plans()[: last_round + 1] for request in plan.requests]

    def _committed(self, name: str) -> bool:
        if name not in self._segments and (found := self._records.attributes(name)):
            self._segments[name] = found
        return name in self._segments

    def _required(self, name: str) -> dict[str, Any]:
        if not self._committed(name):
            raise DistoptError(
                f"{self.path / name} is missing. Resume the run to simulate it again."
            )
        return self._segments[name]

    def _array(self, name: str, key: str) -> np.ndarray:
        return self._records.array(name, key, self._required(name))


def _segment(batch: str, number: int) -> str:
    return f"{batch}-{number:04d}"
