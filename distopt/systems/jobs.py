"""The unit of work of a sampler: one segment of one request, labelled where it is simulated."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.errors import BlowUpError, DistoptError, SimulationError, blame
from distopt.markov.clusters import Clusters
from distopt.markov.labels import BLOWN_UP, UNASSIGNED, Label
from distopt.markov.trajectories import Numbering, Observed, Trajectories, as_observed
from distopt.systems.base import Replicas, Segment, System, join_replicas
from distopt.systems.beginnings import begin
from distopt.systems.blowups import check_replicas, survivors
from distopt.systems.controller import Controller
from distopt.systems.inputs import files_used
from distopt.systems.reservoir import Reservoir

_MAX_SAVED_BYTES = 4e6
_SAVED_BOXES = 4


@dataclass(frozen=True)
class Job:
    """A sampler's task: to advance `count` replicas through one segment.

    It saves up to `snapshots` restart snapshots. `replicas` is None for the system's own start.
    `refresh` marks saved or loaded ones that begin a new trajectory. Without `advance`, the
    replicas are only prepared and labelled. Every frame of the first `record` replicas is kept.

    `blown_up` lists the replicas that have blown up before. If it is None, a blow-up fails the job.
    A `controller` sets the parameters by feedback, in place of the segment's schedule. With
    `describe`, the frames get the system's features too.
    """

    count: int
    replicas: Replicas | None
    segment: Segment
    refresh: bool = False
    snapshots: int = 0
    advance: bool = True
    record: int = 0
    blown_up: tuple[int, ...] | None = None
    controller: Controller | None = None
    describe: bool = False
    concentration: float = 1.0


@dataclass(frozen=True)
class SampledSegment:
    """The result of a job. `trajectories` and `movie` include the frame that it started from.

    `movie` holds the recorded replicas, by replica and then by frame. `blown_up` lists all that
    have blown up by its end, and `files` are those that the system used, as `files_used` has them.
    Under feedback, `taken` (replicas, frames) has the course of the policy that each one followed.
    """

    trajectories: Trajectories
    final: Replicas
    saved: Replicas
    saved_labels: tuple[Label, ...]
    seconds: float
    movie: Replicas
    device: str = "cpu"
    blown_up: tuple[int, ...] = ()
    files: dict[str, str | None] = field(default_factory=dict)
    taken: Integers = field(default_factory=lambda: np.zeros(0, int))
    saved_features: Floats = field(default_factory=lambda: np.zeros(0))
    feature_seconds: float = 0.0


@dataclass(frozen=True)
class Failure:
    """The reason why a job failed. A crash is worth a `retry`; a blow-up would only repeat."""

    cause: str
    retry: bool


def attempt(system: System, job: Job) -> SampledSegment | Failure:
    try:
        with files_used() as files:
            sampled = run_job(system, job)
        return replace(sampled, files=files)
    except DistoptError as error:
        return Failure(str(error), retry=False)
    except (Exception, SystemExit) as error:
        return Failure(blame(error), retry=True)


def labels_of(system: System, replicas: Replicas) -> list[Observed]:
    check_replicas(replicas, len(replicas))
    return [*map(as_observed, _label(system, _finite(replicas)))]


def features_of(system: System, replicas: Replicas, count: int | None = None) -> Floats | None:
    """The system's features of some replicas, checked. There must be `count`, if that is given."""
    given = system.features(replicas)
    if given is None and count is None:
        return None
    features = np.array(given, np.float32)
    if features.ndim != 2 or features.shape != (len(replicas), count or features.shape[1] or 1):
        raise SimulationError(
            f"features() gave the shape {features.shape} for {len(replicas)} replicas. It must "
            "have a row for each, and always equally many numbers."
        )
    if not np.isfinite(features).all():
        raise SimulationError("features() gave NaN or infinity. Give a finite number in its place.")
    return features


def most_saved(wanted: int, replicas: Replicas, boxes: bool) -> int:
    """The most restart snapshots that one job saves, given how large these `replicas` are.

    Boxes of clusters get only a few, since theirs serve only for pictures.
    """
    wanted = min(wanted, _SAVED_BOXES) if boxes else wanted
    return min(wanted, max(1, int(_MAX_SAVED_BYTES // replicas[:1].nbytes)))


def run_job(system: System, job: Job) -> SampledSegment:
    began = time.perf_counter()
    segment = job.segment
    if job.replicas is None:
        values = dict(zip(system.parameters, segment.schedule[0].tolist(), strict=True))
        rng = segment.stream.generator(1)
        replicas = begin(
            system.initial, job.count, rng, values=values, concentration=job.concentration
        )
    else:
        replicas = np.array(job.replicas)  # Ray hands over read-only arrays
        replicas = system.refresh(replicas, segment) if job.refresh else replicas
    check_replicas(replicas, job.count)
    sound = ~np.isin(np.arange(job.count), job.blown_up or ())
    first = _label(system, _finite(replicas))
    # A box that has blown up has no clusters, so it cannot have a label either.
    failed = None if any(isinstance(label, Clusters) for label in first) else BLOWN_UP
    numbering = Numbering()
    labels = _among(sound, [*compress(first, sound.tolist())], failed)
    frames = [numbering.of(labels)]
    most = most_saved(job.snapshots, replicas, numbering.has_boxes)
    movie = [replicas[: job.record].copy()]
    described = _Descriptions(system, job.describe and not numbering.has_boxes)
    described.add(replicas)
    reservoir = Reservoir(most, replicas[:0], segment.stream.generator(2))
    if job.replicas is None:  # any other first frame was made elsewhere
        reservoir.offer(replicas, frames[0], 0)
    taken: list[Integers] = []
    steps = _frames(system, replicas, job, sound)
    if job.controller and job.advance:
        steps = job.controller.run(
            system, replicas, segment, sound, lambda: (labels, described.latest), taken
        )
    for later, still_sound in steps:
        replicas = later
        sound = still_sound
        labels = _among(sound, _label(system, replicas if sound.all() else replicas[sound]), failed)
        frames.append(numbering.of(labels))
        described.add(replicas)
        reservoir.offer(replicas, np.where(sound, frames[-1], UNASSIGNED), len(frames) - 1)
        movie.append(replicas[: job.record].copy())
    if job.advance and len(frames) != len(segment.schedule) + 1:
        raise SimulationError(
            f"advance() yielded {len(frames) - 1} frames for a schedule of {len(segment.schedule)}."
        )
    saved, numbers, places = reservoir.thin()
    labelled = numbering.trajectories(frames)
    saved_features: Floats = np.zeros(0)
    if described.frames and not numbering.has_boxes:
        labelled = replace(labelled, features=np.stack(described.frames, axis=1))
        saved_features = np.vstack(described.frames)[places]
    seen = numbering.labels()
    recorded = join_replicas(movie)
    return SampledSegment(
        labelled,
        replicas,
        saved,
        tuple(seen[number] for number in numbers.tolist()),
        time.perf_counter() - began,
        recorded.reshape(len(movie), len(movie[0]), *recorded.shape[1:]).swapaxes(0, 1),
        segment.device,
        tuple(np.flatnonzero(~sound).tolist()),
        taken=np.transpose(taken),
        saved_features=saved_features,
        feature_seconds=described.seconds,
    )


def _frames(
    system: System, replicas: Replicas, job: Job, sound: Flags
) -> Iterator[tuple[Replicas, Flags]]:
    """Runs a job, and yields after each frame the replicas and a mask of those not blown up."""
    if job.advance and job.blown_up is not None:
        yield from survivors(system, replicas, job.segment, sound)
    elif job.advance:
        for later in system.advance(replicas, job.segment):
            check_replicas(later, job.count)
            yield _finite(later), sound


def _finite(replicas: Replicas) -> Replicas:
    if not np.isfinite(replicas).all():
        raise BlowUpError("It blew up: a replica holds NaN or infinity. Try a shorter time step.")
    return replicas


def _among(sound: Flags, labels: Sequence[Observed], failed: Observed) -> Sequence[Observed]:
    """The labels of all replicas: `labels` for the `sound` ones, and `failed` for the others."""
    if len(labels) == len(sound):
        return labels
    sound_labels = iter(labels)
    return [next(sound_labels) if is_sound else failed for is_sound in sound.tolist()]


def _label(system: System, replicas: Replicas) -> Sequence[Observed]:
    given = system.label(replicas) if len(replicas) else []
    if isinstance(given, Clusters):
        raise SimulationError("label() must return a list, with one Clusters for each replica.")
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if len(given) != len(replicas):
        raise SimulationError(f"label() gave {len(given)} labels for {len(replicas)} replicas.")
    if any(issubclass(kind, list) for kind in set(map(type, given))):
        return [tuple(label) if isinstance(label, list) else label for label in given]
    return given


class _Descriptions:
    """The features of a job's `frames` so far, and the `seconds` that they took."""

    def __init__(self, system: System, wanted: bool) -> None:
        self._system = system
        self._wanted = wanted
        self.frames: list[Floats] = []
        self.latest: Floats | None = None
        self.seconds = 0.0

    def add(self, replicas: Replicas) -> None:
        if self._wanted:
            began = time.perf_counter()
            count = None if self.latest is None else self.latest.shape[1]
            self.latest = features_of(self._system, replicas, count)
            self._wanted = self.latest is not None
            self.frames += [] if self.latest is None else [self.latest]
            self.seconds += time.perf_counter() - began
