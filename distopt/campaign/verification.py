"""Measures the yield of protocols by direct simulation."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from distopt.actors.samplers import Samplers
from distopt.arrays import Flags, Floats, tidy_time, whole_steps
from distopt.campaign.simulation import (
    Archive,
    Batch,
    Progress,
    batch_slices,
    segment_frames,
    simulate,
)
from distopt.campaign.starts import Starts
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.errors import TargetError
from distopt.markov.counts import Trajectories
from distopt.markov.labels import Label, as_label, matcher, nearest_labels, select, sort_labels
from distopt.store.results import Result, Yield
from distopt.systems.base import Replicas, Stream, System


@dataclass(frozen=True)
class Verifier:
    """Simulates fresh replicas from the config's start, and counts its target.

    `purpose` sets the random streams apart from all others. `known` are the states that a model
    has, by which a target that no replica reaches is told from a misspelt one.
    """

    config: Config
    system: System
    starts: Starts
    purpose: str
    known: Sequence[Label] = ()

    def stream(self, values: Floats, interval: float, count: int) -> Stream:
        """Another for every protocol, so that no answer is checked with noise that chose it."""
        scaled = build.bounds(self.config).to_unit(values).round(8) + 0.0
        content = scaled.tobytes() + f"{interval / self.config.model.lag:.9g} {count}".encode()
        return Stream(
            self.config.seed, f"{self.purpose}-{hashlib.sha256(content).hexdigest()[:16]}"
        )

    def origins(self, stream: Stream, count: int) -> Replicas | None:
        weights = self.config.goal.start
        return self.starts.draw(weights, count, stream.generator(3)) if weights else None

    def batches(self, protocol: Protocol, count: int) -> list[Batch]:
        config, system = self.config, self.system
        if system.frame_time:
            whole_steps(
                protocol.interval, system.frame_time, "The protocol's interval", "the system's step"
            )
        schedule = build.complete(config, system.parameters, protocol.values)
        stream = self.stream(protocol.values, protocol.interval, count)
        origins, length = self.origins(stream, count), segment_frames(config, protocol.interval)
        segments = math.ceil(len(schedule) / length)
        return [
            Batch(
                name=f"checks/{stream.purpose}-{number:06d}",
                count=part.stop - part.start,
                starts=None if origins is None else origins[part],
                schedule=schedule,
                frame_time=protocol.interval,
                segment_frames=length,
                stream=stream + number * segments,
            )
            for number, part in enumerate(batch_slices(count, config, system))
        ]

    def measure(
        self,
        protocols: Sequence[tuple[Protocol, int]],
        samplers: Samplers,
        archive: Archive | None,
        progress: Progress,
    ) -> list[Yield]:
        """The yield of each protocol, from its number of replicas."""
        groups = [self.batches(protocol, count) for protocol, count in protocols]
        # A best protocol that is the best constant is simulated once.
        distinct = {batch.name: batch for group in groups for batch in group}
        results = simulate(list(distinct.values()), samplers, archive, progress, "Verifying")
        by_name = dict(zip(distinct, results, strict=True))
        return [
            self.tally([by_name[batch.name] for batch in group], protocol.interval)
            for group, (protocol, _) in zip(groups, protocols, strict=True)
        ]

    def tally(self, parts: Sequence[Trajectories], interval: float) -> Yield:
        system, selectors = self.system, self.config.goal.target
        seen = sort_labels([*self.known, *(label for part in parts for label in part.states)])
        seen = sort_labels([*seen, *(as_label(system.coarsen(label)) for label in seen)])
        for selector in selectors:
            if selector not in system.targets and not select(seen, [selector], {}).any():
                raise TargetError(
                    f"The target {selector!r} was never seen, so either its yield is zero or it is "
                    f"misspelt. {nearest_labels(selector, seen, system.targets)}"
                )
        hits = [part.where(matcher(selectors, system.targets, system.coarsen)) for part in parts]
        return _proportion(np.concatenate(hits), interval)


def _proportion(hits: Flags, interval: float) -> Yield:
    count, successes = len(hits), int(hits[:, -1].sum())
    low, high = stats.binomtest(successes, count).proportion_ci(0.95, method="wilson")
    times = [tidy_time(n * interval) for n in range(hits.shape[1])]
    return Yield(
        successes / count, float(low), float(high), count, times, hits.mean(axis=0).tolist()
    )


def verify_result(
    result: Result,
    verifier: Verifier,
    samplers: Samplers,
    archive: Archive | None,
    progress: Progress,
) -> Result:
    """Adds the simulated yields of a frozen protocol and of the best constant."""
    best = result.protocol
    point = [result.constant.parameters[name] for name in best.names]
    constant = replace(best, values=np.tile(point, (len(best.values), 1)))
    counts = verifier.config.verification
    both = [(best, counts.replicas), (constant, counts.constant_replicas or counts.replicas)]
    verified, steady = verifier.measure(both, samplers, archive, progress)
    warnings = disagreement(result.predicted, verified)
    if _exceeds(steady, verified):
        warnings.append("In simulation, the best constant protocol beats the optimized one.")
    return replace(
        result,
        verified=verified,
        constant=replace(result.constant, verified=steady),
        source=verifier.system.describe(),
        warnings=[*warnings, *result.warnings],
    )


def disagreement(predicted: Yield, verified: Yield) -> list[str]:
    if not _exceeds(predicted, verified) and not _exceeds(verified, predicted):
        return []
    return [
        f"The model predicted {predicted.value:.3f} but simulation gave {verified.value:.3f}, "
        "which is further apart than their intervals allow. Trust the verified yield."
    ]


def _exceeds(first: Yield, second: Yield) -> bool:
    return first.value - second.value > math.hypot(
        first.value - first.low, second.high - second.value
    )
