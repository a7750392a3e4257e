"""Short runs that show a system's faults before a campaign is spent on it."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distopt.actors.samplers import Samplers
from distopt.arrays import Floats, tidy_time
from distopt.campaign.costs import estimate_costs, feature_bytes
from distopt.config import build
from distopt.data.checks import Check
from distopt.errors import SimulationError, users_code
from distopt.markov.labels import UNASSIGNED, Label, label_text, nearest_labels, sort_labels
from distopt.planning.scheduler import Scheduler
from distopt.sampling.simulator import Progress
from distopt.store.run import RunStore
from distopt.study.variants import kind_of
from distopt.systems.base import Replicas, Segment, Stream
from distopt.systems.jobs import Failure, Job, SampledSegment

_LEAST_RESTORED = 8
_TRIES = 4  # before two runs that should differ count as equal


class Probes:
    """The short test simulations of `distopt check`.

    They go through real samplers, so that a crash or a missing module shows too.
    """

    def __init__(self, scheduler: Scheduler, store: RunStore | None) -> None:
        config = scheduler.config
        system = scheduler.system
        self._scheduler = scheduler
        self._config = config
        self._system = system
        has_begun = bool(store and store.plans())
        self._first = (
            None if has_begun or config.imported or config.model.name else scheduler.first()
        )
        self._bounds = build.bounds(config)
        self._states = scheduler.own_starts.states
        self._centre = self._bounds.centre
        self._stream = Stream(config.seed, "probe")
        self._frames = 1
        self._count = build.batch_slices(build.node_trajectories(config, 8), config, system)[0].stop
        self._start: Replicas | None = None
        if config.goal.start and not (has_begun or config.imported):
            rng = self._stream.generator(3)
            self._start = scheduler.own_starts.draw(config.goal.start, self._count, rng)

    def run(self, samplers: Samplers, seconds: float, progress: Progress) -> Check:
        self._samplers = samplers
        source = samplers.system.describe()
        try:
            progress("Timing", 0, 1)
            self._lengthen(seconds)
            job = replace(self._job(self._centre), snapshots=self._config.sampling.snapshots)
            sample, again = self._need([job, job])
            progress("Trying the corners of the bounds", 0, 1)
            problems, corners = self._corners()
            progress("Trying the parameters and the restarts", 0, 1)
            runs = [sample, again, *corners]
            with users_code("The system's coarsen() or targets"):
                labels = {label for run in runs for label in run.trajectories.states}
                states = {self._states.coarse(label) for label in labels}
                self._states.tabulate(labels)
                warnings = list(self._odd_labels([sample, *corners], len(states)))
            if _same(sample, again):
                problems += self._ignored(sample, corners) if not problems else ()
            else:
                advice = " Take all randomness from distopt's generator."
                warnings.append(
                    "The same random stream gave two different runs, so a parameter without effect "
                    "cannot be detected, and a resumed run will not repeat exactly."
                    + (advice if sample.device == "cpu" else "")
                )
            problems += self._relabelled(sample)
            lag = None if problems else self._proposed_lag([sample, *corners])
        except SimulationError as error:
            return Check(source, [str(error)], [])
        rate = float(np.median([run.seconds for run in runs])) / (self._count * self._frames)
        if self._first and math.isinf(self._config.budget_time):
            warnings.append("Later rounds are not in the estimate. Set a budget to bound them.")
        costs = estimate_costs(self._scheduler, self._first, sample, rate)
        found = Check(source, problems, warnings, sample.device, self._time, len(states), costs)
        features = sample.trajectories.features
        frames = sum(cost.simulated_time for cost in costs) / self._scheduler.lengths.frame_time
        return replace(
            found,
            proposed_lag=lag,
            unseen_target=self._unseen_target(labels),
            labels=_label_counts([sample, *corners]),
            features=0 if features is None else features.shape[2],
            features_time=min(run.feature_seconds / run.seconds for run in (sample, again)),
            features_mb=frames * feature_bytes(sample) / 1e6,
        )

    def _proposed_lag(self, runs: Sequence[SampledSegment]) -> float | None:
        """The lag that the test runs at the centre and the corners of the bounds suggest, if any.

        They are repeated if their frame time is not the one for trials, so that the proposal does
        not depend on the config's lag.
        """
        frame_time = build.trial_frame_time(self._config, self._system)
        if not math.isclose(frame_time, self._scheduler.lengths.frame_time):
            frames = max(1, round(self._time / frame_time))
            jobs = map(self._job, [self._centre, *self._bounds.spread(1)])
            runs = self._need(
                [
                    replace(
                        job,
                        segment=Segment(
                            job.segment.schedule[[0] * frames], frame_time, self._stream + n
                        ),
                    )
                    for n, job in enumerate(jobs)
                ]
            )
        labelled = [run.trajectories for run in runs]
        duration = round(self._config.goal.duration / frame_time)
        with users_code("The system's coarsen()"):
            lag = kind_of(labelled).propose_lag(labelled, self._states, duration)
        return lag and tidy_time(lag * frame_time)

    def _unseen_target(self, labels: set[Label]) -> str | None:
        missing = [x for x in self._config.goal.products if not self._states.matching([x], labels)]
        if not missing:
            return None
        nearest = nearest_labels(missing[0], sort_labels(labels), [])
        return f"No run reached the target {missing[0]!r}, so see that it is spelt right. {nearest}"

    @property
    def _time(self) -> float:
        return tidy_time(self._frames * self._scheduler.lengths.frame_time)

    def _lengthen(self, seconds: float) -> None:
        """Lengthens the runs to a whole trajectory, or to what fits into so many `seconds`."""
        while self._frames < (most := max(2, self._scheduler.lengths.whole)):
            took = min(run.seconds for run in self._need([self._job(self._centre)] * 2))
            if self._frames == 1:
                took = min(took, self._need([self._job(self._centre)])[0].seconds)
            growth = min(seconds / max(took, 1e-6), 16)
            self._frames = min(most, max(2, self._frames, int(self._frames * growth)))
            if growth < 4:
                break

    def _job(self, point: Floats, replicas: Replicas | None = None, stream: int = 0) -> Job:
        """A sampler's job at a `point` or under a schedule, from some replicas or the start."""
        rows = np.broadcast_to(point, (self._frames, len(self._centre)))
        schedule = build.complete(self._config, self._system.parameters, rows)
        segment = Segment(schedule, self._scheduler.lengths.frame_time, self._stream + stream)
        describe = self._config.model.learn is not False
        if replicas is None:
            return Job(self._count, self._start, segment, refresh=True, describe=describe)
        return Job(len(replicas), replicas, segment, describe=describe)

    def _try(self, jobs: Sequence[Job]) -> list[SampledSegment | Failure]:
        for number, job in enumerate(jobs):
            self._samplers.submit(number, job)
        answers = {number: answer for number, _, answer in self._samplers.outcomes()}
        return [answers[number] for number in range(len(jobs))]

    def _need(self, jobs: Sequence[Job]) -> list[SampledSegment]:
        return list(map(self._samplers.required, jobs, self._try(jobs)))

    def _corners(self) -> tuple[list[str], list[SampledSegment]]:
        """Runs at each corner of the bounds, and returns the problems and the runs.

        Each then jumps as far towards the opposite corner as a protocol may.
        """
        corners = self._bounds.spread(1)
        describe = self._bounds.describe
        rise, fall = build.step_limits(self._config)
        ends = corners + (corners[::-1] - corners).clip(-fall, rise)
        faults: dict[str, str] = {}  # where each cause first showed
        runs = []
        jumps = []
        jobs = [self._job(corner, stream=1 + k) for k, corner in enumerate(corners)]
        for k, (job, answer) in enumerate(zip(jobs, self._try(jobs), strict=True)):
            if isinstance(answer, Failure):
                cause: str | None = f"The simulation failed. {answer.cause}"
            else:
                runs.append(answer)
                jumps.append((k, self._job(ends[k], answer.final, 100 + k)))
                with users_code("The system's diagnose()"):
                    cause = self._system.diagnose(np.array(answer.final[0]), job.segment)
            if cause:
                faults.setdefault(cause[:24], f"At {describe(corners[k])}: {cause}")
        if faults:
            return list(faults.values()), runs
        return [
            f"After a jump from {describe(corners[k])} to {describe(ends[k])}: The "
            f"simulation failed. {answer.cause} Or limit the jump, with max_rise and max_fall."
            for (k, _), answer in zip(jumps, self._try([job for _, job in jumps]), strict=True)
            if isinstance(answer, Failure)
        ][:1], runs

    def _ignored(self, sample: SampledSegment, corners: Sequence[SampledSegment]) -> Iterator[str]:
        """Yields a message for each parameter, or the random stream, that has no effect."""
        starts = [None, sample.final, *(run.final for run in corners[::-1])]
        starts = (starts * _TRIES)[:_TRIES]
        for j, name in enumerate(self._bounds.names):
            # The change comes during the run, since a system may read a value only at the start.
            low, high = np.tile(self._centre, (2, self._frames, 1))
            rise, fall = build.step_limits(self._config)[:, j]
            if rise or fall:
                low[1:, j] = max(self._bounds.lower[j], self._centre[j] - fall)
                high[1:, j] = min(self._bounds.upper[j], self._centre[j] + rise)
            else:  # it may never change
                low[:, j] = self._bounds.lower[j]
                high[:, j] = self._bounds.upper[j]
            if low[-1, j] < high[-1, j] and all(
                _same(*self._need([self._job(low, start, n), self._job(high, start, n)]))
                for n, start in enumerate(starts)
            ):
                yield (
                    f"{name} has no effect: runs that change it to {low[-1, j]:g} and to "
                    f"{high[-1, j]:g} stay identical for a time of {self._time:g}. Set it on the "
                    "object that the running simulation uses. If it acts only later, raise "
                    "--seconds."
                )
        # Restarts from one snapshot have nothing but the stream to tell them apart.
        (fresh,) = self._need([replace(self._job(self._centre), advance=False)])
        origins = [fresh.final, *starts[1:]] if self._config.sampling.restarts else [None] * _TRIES

        def restart(start: Replicas | None, stream: int) -> Job:
            return replace(self._job(self._centre, start, stream), refresh=True)

        if all(
            _same(*self._need([restart(start, 200 + n + k) for k in (0, _TRIES)]))
            for n, start in enumerate(origins)
        ):
            yield (
                "Different random streams give the same run, so copies would count as independent "
                "samples. Take all noise from distopt's stream. For dynamics without noise, use "
                "random starts and set sampling.restarts = 0."
            )

    def _relabelled(self, sample: SampledSegment) -> Iterator[str]:
        """Yields a message if a restored snapshot has another label than when it was saved.

        They are restored in reverse order, which also shows a label that remembers the frame
        before.
        """
        most = max(self._count, _LEAST_RESTORED)
        saved = sample.saved[:most][::-1]
        labels = sample.saved_labels[:most][::-1]
        if not len(saved):
            return
        job = replace(self._job(self._centre, saved, 300), refresh=True, advance=False)
        restored = self._need([job])[0].trajectories
        for before, code in zip(labels, restored.frames[:, 0], strict=True):
            if before != (after := (*restored.states, "unassigned")[code]):
                yield (
                    f"A snapshot had the label {label_text(before)!r}, but {label_text(after)!r} "
                    "once restored. Make the label depend on the frame alone, and keep a restart "
                    "from changing it."
                )
                return

    def _odd_labels(self, runs: Sequence[SampledSegment], states: int) -> Iterator[str]:
        frames = np.concatenate([run.trajectories.frames.ravel() for run in runs])
        if (share := (frames == UNASSIGNED).mean()) > 0.2:
            yield (
                f"{share:.0%} of the frames have no state, and trajectories split at each. "
                "Label more of them."
            )
        first = (self._config.sampling.trajectories or 0) if self._first else 0
        yield from kind_of([runs[0].trajectories]).probe_warnings(len(frames), states, first)


def _same(first: SampledSegment, second: SampledSegment) -> bool:
    return np.array_equal(first.final, second.final) and np.array_equal(
        first.trajectories.frames, second.trajectories.frames
    )


def _label_counts(runs: Sequence[SampledSegment]) -> dict[str, int]:
    counts = Counter[str]()
    for own in (run.trajectories for run in runs):
        if own.clusters:
            for kind, mass in zip(
                own.clusters.kinds, own.clusters.masses.sum(axis=(0, 1)), strict=True
            ):
                counts[label_text(kind.label)] += int(mass) // kind.size
        else:
            counts.update(label_text(own.states[code]) for code in own.frames[own.frames >= 0])
    return dict(counts.most_common())
