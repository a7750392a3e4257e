"""Drives direct simulation by a feedback policy."""

from collections.abc import Callable

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.campaign.verification import Verifier
from distopt.config import build
from distopt.data.plans import Plan, Request
from distopt.data.results import Yield
from distopt.data.studies import Policy
from distopt.markov.counts import Trajectories
from distopt.markov.labels import Label
from distopt.sampling.simulator import Simulator
from distopt.systems.base import Replicas, Stream


def simulate_policy(
    verifier: Verifier, policy: Policy, state_of: Callable[[Label], Label], simulator: Simulator
) -> tuple[Yield, float]:
    """The yield, and the share of observations that found a state unknown to the policy."""
    protocol, count = policy.otherwise, verifier.config.verification.replicas
    stream = verifier.stream(policy.values, protocol.interval, count)
    ensemble = _Ensemble(verifier, simulator, stream, protocol.interval)
    index, unknown = {state: i for i, state in enumerate(policy.states)}, 0
    # The first step only makes the replicas, so that they can be observed.
    frames = [ensemble.step(np.tile(protocol.values[0], (count, 1)), frames=0)]
    for n, otherwise in enumerate(protocol.values):
        simulator.progress("Verifying the policy", n, len(protocol.values))
        row_of = {x: index.get(state_of(x), -1) for x in set(frames[-1]) if x is not None}
        rows = np.array([-1 if label is None else row_of[label] for label in frames[-1]])
        unknown += int((rows < 0).sum())
        frames.append(ensemble.step(np.where(rows[:, None] < 0, otherwise, policy.values[n, rows])))
    measured = verifier.tally([Trajectories.from_labels(frames)], protocol.interval, count)
    return measured, unknown / (count * len(protocol.values))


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
        self._replicas = np.concatenate([segment.final for segment in segments])[order]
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
