"""Drives direct simulation by a feedback policy, and learns from what that shows."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.campaign.verification import Verifier
from distopt.config import build
from distopt.control.protocol import Protocol
from distopt.data.formats import digest
from distopt.data.plans import Plan, Request
from distopt.data.rounds import PolicyProgress
from distopt.data.studies import Policy
from distopt.estimation.dataset import Sample
from distopt.markov.labels import BLOWN_UP, UNASSIGNED, Label
from distopt.markov.schedules import Schedule
from distopt.markov.trajectories import Trajectories
from distopt.sampling.simulator import Simulator
from distopt.store.run import RunStore
from distopt.study.study import Study
from distopt.systems.base import Replicas, Stream, join_replicas

_SHARE_FOR_STORING = 0.2  # of the time


@dataclass(frozen=True)
class PolicyRuns:
    """Replicas under a policy, with a frame after each lag.

    Attributes:
        rows: The frames as indices into the policy's states. One that it lacks is unassigned.
        actions: The parameters that were applied, with shape (replicas, intervals, parameters).
    """

    trajectories: Trajectories
    rows: Integers
    actions: Floats

    @property
    def unknown(self) -> float:
        """The share of the observations that found a state unknown to the policy."""
        return float((self.rows[:, :-1] == UNASSIGNED).mean())


def simulate_policy(
    study: Study, policy: Policy, verifier: Verifier, simulator: Simulator, stage: str
) -> PolicyRuns:
    """Simulates the verifier's replicas under a policy. `stage` names that in the progress display.

    A run keeps them as they go, so the same call goes on from where it was stopped.
    """
    protocol = policy.otherwise
    count = verifier.config.replicas
    stream = verifier.stream(policy.values, protocol.interval, count)
    ensemble = _Ensemble(verifier, simulator, stream, protocol)
    name = f"{stream.purpose}-{digest(stream.seed, verifier.basis, study.question())}"
    index = {state: i for i, state in enumerate(policy.states)}
    state_of = study.state_of(verifier.system)

    def observe(labels: list[Label | None]) -> Integers:
        row_of = {x: index.get(state_of(x), UNASSIGNED) for x in set(labels) if x is not None}
        return np.array([UNASSIGNED if x is None else row_of[x] for x in labels], np.int32)

    with ensemble.kept_as(name) as checkpoint:
        for n in range(len(ensemble.actions), len(protocol.values)):
            simulator.progress(stage, n, len(protocol.values))
            rows = observe(ensemble.frames[n])
            is_unknown = rows[:, None] == UNASSIGNED
            ensemble.step(np.where(is_unknown, protocol.values[n], policy.values[n, rows]))
            checkpoint()
    progress = ensemble.progress
    rows = np.stack([*map(observe, ensemble.frames)], axis=1)
    return PolicyRuns(progress.trajectories, rows, progress.actions)


def learn_from(runs: PolicyRuns, study: Study) -> Study:
    """The study, refitted with the transitions of runs under a feedback policy as further data.

    A policy enters states by ways that no protocol does, such as melting and refolding at once.
    Where states have memory, they are then left at other rates than a campaign has seen.
    """
    fit = study.sampled_fit
    samples = []
    # Frames are repeated as a verification's are, so that a lag has as many windows as elsewhere.
    clock = np.arange(2 * fit.local.lag_frames) // fit.local.lag_frames
    for point in np.unique(runs.actions.reshape(-1, runs.actions.shape[2]), axis=0):
        replicas, intervals = np.nonzero((runs.actions == point).all(axis=2))
        frames = runs.rows[replicas[:, None], intervals[:, None] + clock]
        schedule = Schedule(point[None], clock, fit.local.listed)
        labelled = Trajectories(fit.local.states, frames)
        samples.append(Sample(None, labelled, False, "policy", replicas, schedule))
    return replace(study, fit=fit.including(samples))


class _Ensemble:
    """Replicas that each follow parameters of their own, one of a protocol's intervals at a time.

    `frames` holds their labels so far, and `actions` the parameters of each step.
    """

    def __init__(
        self, verifier: Verifier, simulator: Simulator, stream: Stream, protocol: Protocol
    ) -> None:
        self._verifier = verifier
        self._simulator = simulator
        self._stream = stream
        self._protocol = protocol
        self._count = verifier.config.replicas
        self._replicas: Replicas | None = None
        self.frames: list[list[Label | None]] = []
        self.actions: list[Floats] = []

    @property
    def progress(self) -> PolicyProgress:
        assert self._replicas is not None
        names = self._protocol.names
        actions = np.reshape(self.actions, (-1, self._count, len(names))).swapaxes(0, 1)
        is_finished = len(self.actions) == len(self._protocol.values)
        replicas = np.zeros(0) if is_finished else self._replicas
        labelled = Trajectories.from_labels(self.frames)
        return PolicyProgress(labelled, tuple(names), actions, replicas, self._stream.number)

    @contextmanager
    def kept_as(self, name: str) -> Iterator[Callable[[], None]]:
        """Resumes the replicas that the run has stored under `name`, or else creates them.

        It gives a function to call after each step, which stores them unless that would take much
        of the time. They are stored at the end of the block too, however it ends.
        """
        archive = self._simulator.archive
        due = 0.0

        def store() -> None:
            nonlocal due
            if archive and (began := time.monotonic()) >= due:
                archive.writer.call(RunStore.write_policy_progress, name, self.progress)
                due = began + (time.monotonic() - began) / _SHARE_FOR_STORING

        if stored := archive and archive.store.policy_progress(name):
            self._resume(stored)
        else:
            self._replicas = self._verifier.origins(self._stream, self._count)
            self._advance(np.tile(self._protocol.values[0], (self._count, 1)), frames=0)
        try:
            yield store
        finally:
            due = 0.0
            store()

    def step(self, actions: Floats) -> None:
        """Advances each replica under its row of `actions`."""
        self._advance(actions, frames=1)

    def _resume(self, stored: PolicyProgress) -> None:
        labels = (*stored.trajectories.states, None)
        self.frames = [[labels[code] for code in frame] for frame in stored.trajectories.frames.T]
        self.actions = [*stored.actions.swapaxes(0, 1)]
        self._replicas = stored.replicas
        self._stream = replace(self._stream, number=stored.streams)

    def _advance(self, actions: Floats, frames: int) -> None:
        """Simulates each replica for `frames` frames under its own row of parameters in `actions`.

        The replicas of a batch share their parameters, so they are regrouped for every step.
        """
        config = self._verifier.config
        system = self._verifier.system
        labels: list[Label | None] = list(self.frames[-1] if self.frames else [None] * self._count)
        is_sound = np.array([label != BLOWN_UP for label in labels])
        batches: list[Integers] = []
        for point in np.unique(actions[is_sound], axis=0):
            members = np.flatnonzero(is_sound & (actions == point).all(axis=1))
            batches += [members[part] for part in build.batch_slices(len(members), config, system)]
        requests = [
            self._request(batch, actions[batch[0]], frames, number)
            for number, batch in enumerate(batches, 1)
        ]
        snapshots = np.zeros(0) if self._replicas is None else self._replicas
        plan = Plan("verification", tuple(system.parameters), requests, snapshots)
        segments = self._simulator.advance(plan)
        for batch, segment in zip(batches, segments, strict=True):
            own = (*segment.trajectories.states, None)
            for member, code in zip(batch, segment.trajectories.frames[:, -1], strict=True):
                labels[member] = own[code]
        finals = [segment.final for segment in segments]
        if not is_sound.all():
            finals.append(snapshots[~is_sound])
        order = np.argsort(np.concatenate([*batches, np.flatnonzero(~is_sound)]))
        # Nothing has changed until here, so an interruption leaves the last step whole.
        self._replicas = join_replicas(finals)[order]
        self._stream += len(requests)
        self.frames.append(labels)
        self.actions += [actions] * frames

    def _request(self, members: Integers, point: Floats, frames: int, number: int) -> Request:
        config = self._verifier.config
        system = self._verifier.system
        return Request(
            name=f"feedback/{self._stream.number + number}",
            replicas=len(members),
            frames=frames,
            frame_time=self._protocol.interval,
            schedule=build.complete(config, system.parameters, point[None]),
            stream=self._stream + number,
            segment_frames=1,
            starts=None if self._replicas is None else members,
            refresh=frames == 0,
        )
