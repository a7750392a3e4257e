"""Drives direct simulation by a feedback policy."""

import numpy as np

from distopt.actors.samplers import Samplers
from distopt.campaign.simulation import Progress, batch_slices
from distopt.campaign.verification import Verifier
from distopt.config import build
from distopt.markov.counts import Trajectories
from distopt.markov.labels import Label, as_label
from distopt.store.results import Yield
from distopt.store.studies import Policy
from distopt.systems.base import Segment
from distopt.systems.sampling import Job


def simulate_policy(
    verifier: Verifier, policy: Policy, samplers: Samplers, progress: Progress
) -> tuple[Yield, float]:
    """The yield, and the share of observations that found a state unknown to the policy.

    Packed replicas share their parameters, so they are regrouped after every observation.
    """
    config, system, protocol = verifier.config, verifier.system, policy.otherwise
    count, index = config.verification.replicas, {s: i for i, s in enumerate(policy.states)}
    stream = verifier.stream(policy.values, protocol.interval, count)
    replicas, frames = verifier.origins(stream, count), []
    # The first jobs only make the replicas, so that they can be observed.
    actions, unknown = np.tile(protocol.values[0], (count, 1)), 0
    for n in range(len(protocol.values) + 1):
        progress("Verifying the policy", n, len(protocol.values) + 1)
        for point in np.unique(actions, axis=0):
            members = np.flatnonzero((actions == point).all(axis=1))
            schedule = build.complete(config, system.parameters, point[None])
            for part in (members[span] for span in batch_slices(len(members), config, system)):
                stream += 1
                own = None if replicas is None else replicas[part]
                segment = Segment(schedule, protocol.interval, stream)
                samplers.submit(part, Job(len(part), own, segment, refresh=n == 0, advance=n > 0))
        labels: list[Label | None] = [None] * count
        finished = list(samplers.finished())
        replicas = np.empty_like(
            finished[0][1].final, shape=(count, *finished[0][1].final.shape[1:])
        )
        for part, stretch in finished:
            replicas[part], seen = stretch.final, (*stretch.trajectories.states, None)
            for replica, code in zip(part, stretch.trajectories.frames[:, -1], strict=True):
                labels[replica] = seen[code]
        frames.append(labels)
        if n < len(protocol.values):
            row_of = {
                label: index.get(label, index.get(as_label(system.coarsen(label)), -1))
                for label in set(labels)
                if label is not None
            }
            rows = np.array([-1 if label is None else row_of[label] for label in labels])
            actions = np.where(rows[:, None] < 0, protocol.values[n], policy.values[n, rows])
            unknown += int((rows < 0).sum())
    measured = verifier.tally([Trajectories.from_labels(frames)], protocol.interval, count)
    return measured, unknown / (count * len(protocol.values))
