"""Gathers the batches that an import adds to a run, from its sources and from other runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distopt.arrays import SAME_VALUE, Floats
from distopt.data.formats import digest
from distopt.data.frames import Frames
from distopt.data.plans import Plan, Provenance, Request
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.estimation.dataset import too_long_lag
from distopt.importing.lineage import families
from distopt.importing.pieces import Batch, batches
from distopt.importing.reading import Reading
from distopt.importing.sources import Sources
from distopt.store.run import RunStore
from distopt.study.counting import latest_round

_SAME_CONCENTRATION = 1.01
_PASSING = "Frames left out, because their parameters never held for a lag"


@dataclass
class Import:
    """The batches of trajectories that one import adds to a run with this `history`.

    Attributes:
        origins: Digests of the simulations that the run has, whether it made or imported them.
        replaced: The run's requests whose trajectories go on or recur in the new sources. They are
            cut anew together with those.
        trajectories, frames: How many the run gains.
    """

    history: History
    sources: Sources
    origins: set[str]
    batches: list[Batch] = field(default_factory=list)
    files: list[Provenance] = field(default_factory=list)
    replaced: list[str] = field(default_factory=list)
    trajectories: int = 0
    frames: int = 0

    @classmethod
    def into(cls, store: RunStore | None, reading: Reading) -> "Import":
        if store is None:
            return cls(History(), Sources(reading, [], []), set())
        history = store.history()
        known = [source for plan in history.plans for source in plan.sources]
        reading.periods = dict(source.clock for source in known if source.clock)
        origins = {_origin(store, p, r) for p in history.plans for r in p.requests}
        return cls(history, Sources(reading, known, store.imported_frames()), origins)

    def add_run(self, other: RunStore) -> None:
        """Adds all trajectories that another run's model rests on, without their snapshots."""
        history = other.history().until(latest_round(other))
        known = set(self.origins)
        kept = {frames.source.origin: frames for frames in other.imported_frames()}
        for file in (source for plan in history.plans for source in plan.sources if source.path):
            if self.sources.has(file):
                known.add(file.origin)
            elif file.origin in kept:
                self.sources.add(kept[file.origin])
            else:
                self.files.append(file)
        for plan, request in history.counted():
            if plan.kind == "verification" or (origin := _origin(other, plan, request)) in kept:
                continue
            if origin in known:
                self.sources.reading.notes.append(
                    f"The run already has some trajectories of {other.path.parent}. They count "
                    "once."
                )
                continue
            point = dict(zip(plan.parameters, request.schedule.T, strict=True))
            labelled = other.segments.trajectories(request)
            # The stream of its last segment is the highest that it has used.
            last = request.stream and request.stream + (request.segments - 1)
            details = request.fresh, origin, request.boxes, request.lengths, last
            batch = Batch(point, labelled, request.frame_time, *details)
            batch = replace(batch, concentration=request.concentration)
            if request.policy:
                batch = replace(batch, policy=request.policy, taken=other.segments.taken(request))
            self.batches.append(batch)
            self.origins.add(origin)
            self.trajectories += request.replicas
            self.frames += self.batches[-1].frames

    def cut(self, lag: float) -> None:
        """Cuts the newly read trajectories into batches that share a schedule of the parameters.

        Earlier imports that share trajectories with them are cut anew too. Call it once all sources
        are read.
        """
        kept = self.sources.kept
        new = self.sources.new
        reading = self.sources.reading
        _check_concentrations([*kept, *new], reading)
        for family in families([*kept, *new], reading):
            if old := [member for member in family.sources if member in kept]:
                if old == family.sources:
                    continue
                origins = {member.source.origin for member in old}
                self.replaced += [r.name for _, r in self.history.counted() if r.origin in origins]
                for before in families(old, replace(reading, tally=reading.tally.copy())):
                    self.trajectories -= len(before.fresh)
                    self.frames -= len(before.frames.times)
            self.batches += batches(family.frames, family.fresh, lag, reading)
            self.trajectories += len(family.fresh)
            self.frames += len(family.frames.times)
            followers = "Trajectories that continue those of another file, and so are no start"
            reading.tally[followers] += int((~family.fresh).sum())
        self.files += [frames.source for frames in new if frames.source.path]
        self.batches = [batch for batch in self.batches if batch.trajectories.states]
        self._settle_at_nodes(lag)

    def _settle_at_nodes(self, lag: float) -> None:
        """Merges constant parameter values that differ by rounding, and drops batches at no node.

        A point is a node if the run has it, or if some batch holds it for a lag.
        """
        constant = [batch for batch in self.batches if batch.is_constant]
        lasting = [batch for batch in constant if batch.duration > lag * (1 - 1e-9)]
        nodes = [node.parameters for node in self.history.nodes]
        if self.batches and len(constant) == len(self.batches) and not (lasting or nodes):
            raise too_long_lag(lag, max(batch.duration for batch in constant))
        for name in {name for batch in lasting for name in batch.values}:
            listed = [node[name] for node in nodes if name in node]
            with_parameter = [batch for batch in constant if name in batch.values]
            held = [float(b.values[name][0]) for b in lasting if name in b.values] + listed
            meant = _as_meant(
                np.array([b.values[name][0] for b in with_parameter]), np.array(held), listed
            )
            for batch, value in zip(with_parameter, meant, strict=True):
                batch.values[name] = np.array([value])
        places = {_place(batch) for batch in lasting} | {frozenset(n.items()) for n in nodes}
        passing = {id(batch) for batch in constant if _place(batch) not in places}
        frames = sum(b.frames for b in constant if id(b) in passing)
        self.sources.reading.tally[_PASSING] += frames
        self.batches = [batch for batch in self.batches if id(batch) not in passing]


def _place(batch: Batch) -> frozenset[tuple[str, float]]:
    return frozenset((name, float(values[0])) for name, values in batch.values.items())


def _as_meant(values: Floats, held: Floats, listed: Sequence[float]) -> Floats:
    """Snaps each of a parameter's `values` to the `held` one that it equals up to rounding.

    Among such held values, a `listed` one is preferred, or else that with the fewest digits.
    """
    # What arithmetic leaves of a zero lies many decades below the next value. In single precision
    # those are fewer, but then its digits show that nobody typed it.
    sizes = np.unique(abs(held[held != 0]))
    ratios = sizes[:-1] / sizes[1:]
    noise = [x for x in sizes[:-1][ratios < SAME_VALUE].tolist() if float(f"{x:.6g}") != x]
    noise += sizes[:-1][ratios < 1e-12].tolist()
    if noise and held.min() <= 0:
        values, held = (np.where(abs(x) <= max(noise), 0.0, x) for x in (values, held))
    groups: list[list[float]] = []
    for value in np.unique(held).tolist():
        if not groups or not math.isclose(value, groups[-1][0], rel_tol=SAME_VALUE):
            groups.append([])
        groups[-1].append(value)
    meant = np.array([min(g, key=lambda v: (v not in listed, len(repr(v)))) for g in groups])
    nearest = meant[np.searchsorted((meant[1:] + meant[:-1]) / 2, values)]
    return np.where(np.isclose(values, nearest, rtol=SAME_VALUE, atol=0), nearest, values)


def _check_concentrations(sources: Sequence[Frames], reading: Reading) -> None:
    """Raises if two files have the same parameters but different concentrations.

    If their parameters differ too, those may stand for the concentration, and a note says so.
    """
    firsts: dict[bytes, Provenance] = {}
    for frames in (source for source in sources if source.source.concentrations):
        file = frames.source
        point = frames.values[frames.points[0]].astype(np.float32).tobytes()
        for other in (firsts.setdefault(point, file), next(iter(firsts.values()))):
            assert file.concentrations and other.concentrations
            lows, highs = zip(file.concentrations, other.concentrations, strict=True)
            if max(lows) > _SAME_CONCENTRATION * min(highs):
                what = f"The concentration is {lows[0]:.3g} in {file.name}"
                what += f", but {lows[1]:.3g} in {other.name}."
                fix = "Import them into separate runs, or list the concentration as a parameter."
                if other is firsts[point]:
                    raise InputError(f"{what} Their parameters are the same. {fix}")
                reading.notes.append(f"{what} The model puts that down to their parameters.")


def _origin(store: RunStore, plan: Plan, request: Request) -> str:
    """A digest that identifies a request's simulation, whichever run it is found in.

    It covers all that decides the trajectories: system, random stream, parameters and starts.
    """
    if request.origin:
        return request.origin
    assert request.stream
    values = request.schedule[0] if len(request.schedule) == 1 else request.schedule.T
    point = sorted(zip(plan.parameters, values.tolist(), strict=True))
    starts = None if request.starts is None else plan.snapshots[request.starts]
    noise = request.stream.family, request.stream.number
    if request.policy:
        point.append(("policy", digest(request.policy.courses, request.policy.chosen)))
    if request.concentration != 1:
        point.append(("concentration", request.concentration))
    return digest(store.header["source"], noise, point, request.replicas, starts)
