"""Finds the trajectories with which a run has verified a protocol."""

import re
from collections.abc import Sequence

import numpy as np

from distopt.arrays import Floats
from distopt.config import build, identity
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.data.plans import Plan
from distopt.markov.trajectories import Trajectories
from distopt.store.run import RunStore
from distopt.study.study import Study


def verifying_runs(study: Study, values: Floats) -> list[Trajectories]:
    """The trajectories of the run's last verification of a protocol from the goal's start."""
    store = study.store
    domain = study.domain
    config = study.config
    protocol = build.protocol(config, values)
    bases = identity.verification_bases(store.header if store else {}, study.start_labels)
    found = []
    for plan in store.verifications() if store else ():
        assert store
        first = plan.requests[0]
        own = plan.values(first, domain.names)
        parts = max(1, first.frames // len(values))
        wanted = actual_protocols(config, protocol, parts)[0][1]
        if (
            plan.round < len(study.history.plans)
            and plan.basis in bases
            and not first.policy
            and first.concentration == config.goal.concentration_factor
            and _is_for(plan, config, store)
            and np.isclose(first.frame_time, wanted.interval)
            and own.shape == wanted.values.shape
            and np.allclose(domain.offsets(own, wanted.values), 0)
            and (done := [r for r in plan.requests if not store.segments.frames_left(r)])
        ):
            found.append((plan.round, parts, sum(request.replicas for request in done), done))
    if not (store and found):
        return []
    *_, done = max(found, key=lambda each: each[:3])
    return by_interval([*map(store.segments.trajectories, done)], protocol)


def _is_for(plan: Plan, config: Config, store: RunStore) -> bool:
    """Whether a stored verification began at the config's start, by its random stream's name."""
    first = plan.requests[0]
    assert first.stream
    if not config.goal.start:
        return first.fresh
    usual = identity.stream_meaning(Config.model_validate(store.header["config"]))
    named = re.findall(r"-([0-9a-f]{16})(?=-)", first.stream.purpose)
    return not first.fresh and identity.stream_meaning(config) == [usual, *named][-1]


def actual_protocols(
    config: Config, protocol: Protocol, parts: int
) -> list[tuple[dict[str, float], Protocol]]:
    """The protocols that the apparatus really applies, each with the parameters' systematic errors.

    The first has no errors, and the rest have each combination of extreme ones. Each interval is
    cut into so many `parts`, and each of those has the mean actual values.
    """
    if not (apparatus := build.apparatus(config)):
        return [({}, protocol)]
    values = np.repeat(protocol.values, parts, axis=0)
    interval = protocol.interval / parts
    return [
        (
            apparatus.bounds.named(np.zeros(len(protocol.names)) + case.error),
            Protocol(protocol.names, interval, case.actual(values, interval)),
        )
        for case in apparatus.cases
    ]


def by_interval(parts: Sequence[Trajectories], protocol: Protocol) -> list[Trajectories]:
    """The trajectories with only one frame in each of the protocol's intervals."""
    stride = (parts[0].frames.shape[1] - 1) // len(protocol.values)
    return [
        part.at(stride * np.arange(len(protocol.values) + 1)) if stride > 1 else part
        for part in parts
    ]
