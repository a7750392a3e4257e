"""A run's store: its plans, trajectories, counts and outcomes. docs/store.md gives the layout."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from distopt.data.formats import adapter, versions
from distopt.data.frames import Frames
from distopt.data.plans import Plan, Request
from distopt.data.rounds import Counts, Format1Trial, Frozen, History, Loss, Outcome
from distopt.markov.states import LabelTable
from distopt.store import contents, format1
from distopt.store.packs import Numbered, Packs
from distopt.store.records import VERSION, DamageError, Records
from distopt.store.segments import Segments

T = TypeVar("T")

#: Stands for the device in a segment that was imported.
IMPORTED = "imported"


class Catalogue(NamedTuple):
    """The stored table of each label's state and targets, as of the last `round` that was counted.

    `mapped_by` is the value of `model.states` that the table was made with.
    """

    round: int
    table: LabelTable
    mapped_by: str | None


class RunStore:
    """A run's data on disk: its plans, trajectories, transition counts and results.

    Any process may read. Only the one that holds the writer's lock may write, migrate or repair.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._records = Records(path)
        self._is_format_1 = self.header["version"] == 1
        packs = format1.Batches(self._records) if self._is_format_1 else Packs(self._records)
        self.segments = Segments(packs, str(path))
        self._plans: list[Plan] = []
        self._verifications: dict[str, Plan] = {}
        self._losses: dict[str, Loss] = {}

    @classmethod
    def create(
        cls, path: Path, config: Mapping[str, Any], frame_time: float, **header: Any
    ) -> "RunStore":
        first = {"config": config, "frame_time": frame_time, "source": "", "versions": [versions()]}
        Records.create(path, first | header)
        return cls(path)

    @property
    def header(self) -> dict[str, Any]:
        """The metadata of the run as a whole. docs/store.md lists its keys."""
        return self._records.header

    @property
    def frame_time(self) -> float:
        return self.header["frame_time"]

    def write_header(self, changes: Mapping[str, Any]) -> None:
        self._records.change_header(changes)

    def note_versions(self) -> None:
        """Adds this process's software versions to the header's list of all that wrote the run."""
        if versions() not in (known := self.header.get("versions", [])):
            self.write_header({"versions": [*known, versions()]})

    def note_inputs(self, inputs: Mapping[str, str | None]) -> None:
        """Adds files that a sampler has used to the run's physics."""
        physics = self.header["physics"]
        self.write_header({"physics": physics | {"inputs": physics["inputs"] | dict(inputs)}})

    def has_simulated(self) -> bool:
        """Whether any of the run's trajectories was simulated for it, and not imported."""
        try:
            return any(entries[0].device != IMPORTED for entries in self.segments.index.values())
        except DamageError:  # only what was simulated can be repaired
            return True

    def has_boxes(self) -> bool:
        """Whether its frames are labelled with many clusters each."""
        return any("kinds" in e.arrays for entries in self.segments.index.values() for e in entries)

    def has_features(self) -> bool:
        return any("features" in e.arrays for own in self.segments.index.values() for e in own)

    def is_bare(self) -> bool:
        """Whether nothing has been simulated or imported."""
        return not self.has_simulated() and not self.segments.index

    def begun_with(self) -> str:
        """The description of the system that the run has simulated with; empty if it has not."""
        return self.header["source"] if self.has_simulated() else ""

    def write_plan(self, plan: Plan) -> None:
        """Stores the plan of a round, or that of a verification unless it is stored already."""
        if plan.kind in ("sampling", "import"):
            self._records.write(f"rounds/{plan.round:04d}", *contents.plan_record(plan))
            return
        name = f"verifications/{plan.requests[0].name.removeprefix('checks/')}"
        if not self._records.attributes(name):
            self._records.write(name, *contents.plan_record(plan))

    def plans(self) -> list[Plan]:
        """The plan of each round, in order. A plan lists the batches of trajectories to obtain."""
        group = "plans" if self._is_format_1 else "rounds"
        while found := self._records.attributes(name := f"{group}/{len(self._plans):04d}"):
            if self._is_format_1:
                self._plans.append(format1.read_plan(self._records, name, found, self._plans))
            else:
                self._plans.append(contents.read_plan(found, self._arrays(name, found)))
        return list(self._plans)

    def verifications(self) -> list[Plan]:
        """The plans of all verifications, except those of store format 1."""
        for name in (f"verifications/{name}" for name in self._records.children("verifications")):
            if name not in self._verifications and (found := self._records.attributes(name)):
                self._verifications[name] = contents.read_plan(found, self._arrays(name, found))
        return [plan for _, plan in sorted(self._verifications.items())]

    def history(self) -> History:
        trials = self._by_round("trials", Format1Trial)
        lost = frozenset(self.losses())
        return History(self.plans(), trials, lost, self.verifications())

    def time_left(self, history: History | None = None) -> float:
        """The simulated time that all rounds, or those of a `history`, have yet to sample."""
        lost = self.losses()
        return sum(
            self.segments.frames_left(request) * request.replicas * request.frame_time
            for plan in (history.plans if history else self.plans())
            for request in plan.requests
            if request.name not in lost
        )

    def write_segments(self, segments: Iterable[Numbered]) -> None:
        self.segments.write(segments)

    def write_frames(self, number: int, sources: Sequence[Frames]) -> None:
        """Stores the frames that round `number` imports, for later imports to continue."""
        self._records.remove(name := f"frames/{number:04d}")  # of an attempt that was killed
        if sources:
            self._records.write(name, *contents.frames_record(sources), lasting=False)

    def imported_frames(self) -> list[Frames]:
        return [
            frames
            for name in (f"frames/{plan.round:04d}" for plan in self.plans() if plan.imported)
            if (found := self._records.attributes(name))
            for frames in contents.read_frames(found, self._arrays(name, found))
        ]

    def write_loss(self, loss: Loss) -> None:
        self._records.write(f"lost/{loss.batch.replace('/', '-')}", _plain(loss), {})

    def losses(self) -> dict[str, Loss]:
        """The failure of each lost batch of trajectories, by the name of its request.

        Not even the earlier segments of such a batch are counted.
        """
        for name in self._records.children("lost"):
            if name not in self._losses and (found := self._records.attributes(f"lost/{name}")):
                self._losses[name] = adapter(Loss).validate_python(found)
        return {loss.batch: loss for _, loss in sorted(self._losses.items())}

    def write_counts(self, counts: Counts, mapped_by: str | None) -> None:
        """Stores the nodes' transition counts, and deletes the earlier ones.

        Those can be counted again from the trajectories. `mapped_by` is the value of
        `model.states`.
        """
        name = f"{counts.round:04d}-{counts.basis}"
        if not self._records.attributes(f"models/{name}"):
            self._records.write(f"models/{name}", *contents.counts_record(counts, mapped_by))
        for other in set(self._records.children("models")) - {name}:
            self._records.remove(f"models/{other}")

    def counts(self, restore: contents.Restore) -> Counts | None:
        """The nodes' transition counts that were stored last, or None.

        Those of store format 1 are ignored, and must be counted again.
        """
        for name, found in reversed(self._records.committed("models").items()):
            if "basis" in found:
                return contents.read_counts(
                    int(name[:4]), found, self._arrays(f"models/{name}", found), restore
                )
        return None

    def catalogue(self) -> Catalogue | None:
        for name, found in reversed(self._records.committed("models").items()):
            return Catalogue(
                int(name[:4]), contents.read_label_table(found), found.get("mapped_by")
            )
        return None

    def write_outcome(self, number: int, outcome: Outcome) -> None:
        """Stores what a round's optimization found. Each new optimization adds another outcome."""
        if self.outcomes(number)[-1:] != [outcome]:
            self._append("outcomes", number, outcome)

    def outcomes(self, number: int) -> list[Outcome]:
        """What a round has found, oldest first.

        There is nothing if the round is unfinished, or found no way to the target.
        """
        defaults = format1.outcome_defaults(self.header["config"])
        return [outcome for _, outcome in self._by_round("outcomes", Outcome, number, defaults)]

    def write_frozen(self, frozen: Frozen | None) -> None:
        """Stores the result as it is when its verification begins, in place of the one before.

        Given None, it only removes that one.
        """
        if frozen:
            self._records.write("frozen", _plain(frozen), {})
        else:
            self._records.remove("frozen")

    def frozen(self) -> Frozen | None:
        found = self._records.attributes("frozen")
        return adapter(Frozen).validate_python(found) if found else None

    def migrate(self, header: Mapping[str, Any] = {}) -> "RunStore":
        """Moves the store to the current format, adding this `header` if it had an older one.

        Interrupting this does no harm.
        """
        if self._is_format_1:
            for group in ("rounds", "segments"):  # of an attempt that was interrupted
                self._records.remove(group)
            Packs(self._records).write(self.segments.copies())
            for plan in self.plans():
                self.write_plan(plan)
        if self.header["version"] < VERSION:
            self.write_header({**header, "version": VERSION})
        for group in format1.GROUPS:
            self._records.remove(group)
        return RunStore(self.path) if self._is_format_1 else self

    def repair(self, thorough: bool = False) -> list[str]:
        """Sets aside what is damaged and can be made again, and returns its names."""
        imported = [request.name for request in self._imported()]
        packs = self.segments.set_damaged_aside(imported, thorough)
        others = [f"models/{child}" for child in self._records.children("models")]
        damaged = [name for name in (*others, "frozen") if not self._records.is_sound(name)]
        for name in damaged:
            self._records.set_aside(name)
        # What is simulated again need not come out the same, so it must be counted again.
        for child in self._records.children("models") if packs else ():
            self._records.remove(f"models/{child}")
        return [*packs, *damaged]

    def _imported(self) -> list[Request]:
        return [request for plan in self.plans() if plan.imported for request in plan.requests]

    def _arrays(self, name: str, attributes: Mapping[str, Any]) -> contents.Arrays:
        return partial(self._records.array, name, attributes=attributes)

    def _append(self, group: str, number: int, value: Outcome) -> None:
        count = sum(int(name[:4]) == number for name in self._records.children(group))
        self._records.write(f"{group}/{number:04d}-{count:04d}", _plain(value), {})

    def _by_round(
        self, group: str, kind: type[T], number: int | None = None, defaults: Mapping[str, Any] = {}
    ) -> list[tuple[int, T]]:
        """Reads each record of a Zarr `group` as a `kind`, paired with the number of its round.

        Given a `number`, only that round's records are read.
        """
        return [
            (int(name[:4]), adapter(kind).validate_python({**defaults, **found}))
            for name in self._records.children(group)
            if number in (None, int(name[:4]))
            and (found := self._records.attributes(f"{group}/{name}"))
        ]


def _plain(value: Frozen | Loss | Outcome) -> dict[str, Any]:
    return adapter(type(value)).dump_python(value, mode="json")
