"""A run's store, in the terms of a campaign. docs/store.md gives the layout."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.config.schema import Config
from distopt.markov.labels import Label, Predicate, matcher
from distopt.markov.local import Dataset, LocalModels, Sample
from distopt.markov.refinement import states_to_refine
from distopt.store.batches import BatchStore, Saved, stored_label
from distopt.store.records import DamageError, Records
from distopt.store.rounds import Node, Outcome, Plan, Request, Trial


@dataclass(frozen=True)
class Counted:
    """The local models, and which of their states each label belongs to."""

    local: LocalModels
    state_of: dict[Label, Label]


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


class RunStore(BatchStore):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._plans: list[Plan] = []

    @classmethod
    def create(
        cls, path: Path, config: Mapping[str, Any], frame_time: float, **header: Any
    ) -> "RunStore":
        Records.create(path, {"config": config, "frame_time": frame_time, "source": "", **header})
        return cls(path)

    @property
    def header(self) -> dict[str, Any]:
        """docs/store.md lists its keys."""
        return self._records.header

    @property
    def frame_time(self) -> float:
        return self.header["frame_time"]

    def begun_with(self) -> str:
        """The description of the system that the run has simulated with; empty if it has not."""
        imported = sum(len(plan.requests) for plan in self.plans() if plan.imported)
        simulated = len(self._records.children("batches")) > imported or self.has_checks()
        return self.header["source"] if simulated else ""

    def write_source(self, source: str) -> None:
        self.write_header(source=source)

    def write_header(self, **changes: Any) -> None:
        self._records.change_header(changes)

    def is_bare(self) -> bool:
        """Whether nothing has been simulated or imported."""
        return not self._records.children("batches") and not self.has_checks()

    def has_checks(self) -> bool:
        """Whether a trial run or a verification has been simulated."""
        return bool(self._records.children("checks"))

    def repair(self) -> list[str]:
        """Drops what is damaged and can be made again, and returns its names."""
        dropped = self.drop_damaged(
            [r.name for p in self.plans() if p.imported for r in p.requests]
        )
        for name in (f"models/{child}" for child in self._records.children("models")):
            try:
                self._records.is_whole(name)
            except DamageError:
                self._records.remove(name)
                dropped.append(name)
        return dropped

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

    def frames_left(self) -> int:
        """The frames that the last plan has yet to sample, summed over trajectories."""
        return sum(
            request.replicas
            * (request.frames - sum(s["length"] for s in self.segments(request.name)))
            for request in self._kept(self.plans()[-1:])
        )

    def samples(self, last_round: int) -> list[Sample]:
        """Once the system has made starts of its own, they alone say where assembly begins."""
        plans = self.plans()[: last_round + 1]
        requests = self._kept(plans)
        own = [r for r in self._kept([p for p in plans if not p.imported]) if r.starts is None]
        fresh = {r.name for r in own or requests if r.starts is None}
        return [
            Sample(r.node, self.trajectories(r.name, r.segments), r.name in fresh) for r in requests
        ]

    def lag_frames(self, config: Config) -> int:
        return whole_steps(config.model.lag, self.frame_time, "model.lag", "the frame time")

    def dataset(self, config: Config, last_round: int, state_of: Mapping[Label, Label]) -> Dataset:
        points = self.points(last_round, list(config.controls))
        return Dataset.of(self.samples(last_round), points, self.frame_time, state_of)

    def state_of(self, config: Config, catalogue: Catalogue) -> dict[Label, Label]:
        """The state that the config's model has for each label."""
        coarse, needed = catalogue.coarse, set()
        for inside in map(catalogue.matching, config.goal.selectors):
            # A selector that takes part of a state needs that state's parts.
            outside = {state for label, state in coarse.items() if label not in inside}
            needed |= {coarse[label] for label in inside} & outside
        if config.model.refine and len(set(coarse.values())) < len(coarse):
            dataset = self.dataset(config, catalogue.round, coarse)
            needed |= states_to_refine(dataset, coarse, self.lag_frames(config))
        return {label: label if state in needed else state for label, state in coarse.items()}

    def count(self, config: Config, catalogue: Catalogue) -> Counted:
        state_of = self.state_of(config, catalogue)
        dataset = self.dataset(config, catalogue.round, state_of)
        return Counted(dataset.count(self.lag_frames(config)), state_of)

    def nodes(self, last_round: int) -> list[Node]:
        return [node for plan in self.plans()[: last_round + 1] for node in plan.nodes]

    def points(self, last_round: int, names: Sequence[str]) -> Floats:
        """The nodes' parameters, with shape (nodes, names)."""
        return np.array(
            [[node.parameters[name] for name in names] for node in self.nodes(last_round)]
        )

    def sampled_time(self, last_round: int) -> float:
        """The simulated time behind a round's model, with the earlier rounds' trial runs.

        Imported data cost nothing.
        """
        frames = sum(plan.frames for plan in self.plans()[: last_round + 1] if not plan.imported)
        trials = filter(None, map(self.trial, range(last_round)))
        return frames * self.frame_time + sum(trial.time for trial in trials)

    def saved(self, last_round: int) -> Iterator[tuple[Label, Saved]]:
        """Every restart snapshot with its label, in an order fixed by the plans."""
        for request in self._kept(self.plans()[: last_round + 1]):
            yield from self.saved_in(request.name, request.segments, request.node)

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
        if not self._records.holds(f"models/{name}", attributes, arrays):
            self._records.write(f"models/{name}", attributes, arrays)
        for other in set(self._records.children("models")) - {name}:
            self._records.remove(f"models/{other}")

    def catalogue(self) -> Catalogue | None:
        """That of the latest round that has been counted."""
        for name in reversed(self._records.children("models")):
            if found := self._records.attributes(f"models/{name}"):
                coarse = {
                    stored_label(label): stored_label(state) for label, state in found["labels"]
                }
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

    def _kept(self, plans: Sequence[Plan]) -> list[Request]:
        lost = self.losses()
        return [request for plan in plans for request in plan.requests if request.name not in lost]
