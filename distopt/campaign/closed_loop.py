"""Drives direct simulation by a feedback policy, and learns from what that shows."""

from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.campaign.study import Study
from distopt.campaign.verification import Verifier
from distopt.config import build
from distopt.data.plans import Plan, Request
from distopt.data.studies import Policy
from distopt.markov.counts import Trajectories
from distopt.markov.datasets import Sample
from distopt.markov.labels import UNASSIGNED, Label
from distopt.markov.schedules import Schedule
from distopt.sampling.simulator import Simulator
from distopt.systems.base import Replicas, Stream, join_replicas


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
    """With the verifier's number of replicas. `stage` names the work in the progress display."""
    protocol, count = policy.otherwise, verifier.config.verification.replicas
    stream = verifier.stream(policy.values, protocol.interval, count)
    ensemble = _Ensemble(verifier, simulator, stream, protocol.interval)
    index = {state: i for i, state in enumerate(policy.states)}
    state_of = study.state_of(verifier.system)

    def observe(labels: list[Label | None]) -> Integers:
        row_of = {x: index.get(state_of(x), UNASSIGNED) for x in set(labels) if x is not None}
        return np.array([UNASSIGNED if x is None else row_of[x] for x in labels], np.int32)

    # The first step only makes the replicas, so that they can be observed.
    frames = [ensemble.step(np.tile(protocol.values[0], (count, 1)), frames=0)]
    rows, actions = [observe(frames[0])], []
    for n, otherwise in enumerate(protocol.values):
        simulator.progress(stage, n, len(protocol.values))
        unknown = rows[n][:, None] == UNASSIGNED
        actions.append(np.where(unknown, otherwise, policy.values[n, rows[n]]))
        frames.append(ensemble.step(actions[n]))
        rows.append(observe(frames[-1]))
    return PolicyRuns(Trajectories.from_labels(frames), np.stack(rows, 1), np.stack(actions, 1))


def learn_from(runs: PolicyRuns, study: Study) -> Study:
    """The study, with each lag of the runs counted at the parameters that it had.

    A policy enters states by ways that no protocol does, such as melting and refolding at once.
    Where states have memory, they are then left at other rates than a campaign has seen.
    """
    fit, samples = study.sampled_fit, []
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
    """Replicas that each follow parameters of their own, one interval at a time."""

    def __init__(
        self, verifier: Verifier, simulator: Simulator, stream: Stream, interval: float
    ) -> None:
        self._config, self._system, self._simulator = verifier.config, verifier.system, simulator
        self._stream, self._interval = stream, interval
        self._replicas: Replicas | None = verifier.origins(
            stream, self._config.verification.replicas
        )

    def step(self, actions: Floats, frames: int = 1) -> list[Label | None]:
        """Advances each replica under its row of `actions`, and returns its label then.

        The replicas of a batch share their parameters, so they are regrouped for every step.
        """
        batches: list[Integers] = []
        for point in np.unique(actions, axis=0):
            members = np.flatnonzero((actions == point).all(axis=1))
            parts = build.batch_slices(len(members), self._config, self._system)
            batches += [members[part] for part in parts]
        requests = [self._request(batch, actions[batch[0]], frames) for batch in batches]
        snapshots = np.zeros(0) if self._replicas is None else self._replicas
        plan = Plan("verification", tuple(self._system.parameters), requests, snapshots)
        segments, order = self._simulator.advance(plan), np.argsort(np.concatenate(batches))
        self._replicas = join_replicas([segment.final for segment in segments])[order]
        labels = [
            (*segment.trajectories.states, None)[code]
            for segment in segments
            for code in segment.trajectories.frames[:, -1]
        ]
        return [labels[i] for i in order]

    def _request(self, members: Integers, point: Floats, frames: int) -> Request:
        self._stream += 1
        return Request(
            name=f"feedback/{self._stream.number}",
            replicas=len(members),
            frames=frames,
            frame_time=self._interval,
            schedule=build.complete(self._config, self._system.parameters, point[None]),
            stream=self._stream,
            segment_frames=1,
            starts=None if self._replicas is None else members,
            refresh=frames == 0,
        )
