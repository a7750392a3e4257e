"""Measures the yield of protocols by direct simulation."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from distopt.arrays import Flags, Floats, Integers, tidy_time, whole_steps
from distopt.campaign.simulation import Batch, Simulator, batch_slices, segment_frames
from distopt.campaign.starts import Starts
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.errors import SimulationError, TargetError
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

    def batches(self, protocol: Protocol, count: int, movies: Sequence[str] = ()) -> list[Batch]:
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
                # One that was stored without its frames does not stand for one with them.
                name=f"checks/{stream.purpose}-{number:06d}"
                + f"-gsd{len(movies[part])}" * bool(movies[part]),
                count=part.stop - part.start,
                starts=None if origins is None else (origins, part),
                schedule=schedule,
                frame_time=protocol.interval,
                segment_frames=length,
                stream=stream + number * segments,
                movies=movies[part],
            )
            for number, part in enumerate(batch_slices(count, config, system))
        ]

    def measure(
        self, protocols: Mapping[str, tuple[Protocol, int]], simulator: Simulator
    ) -> list[Yield]:
        """The yield of each protocol, from its number of replicas. Its name goes to GSD files."""
        filmed = range(self.config.verification.gsd if simulator.archive else 0)
        groups = [
            self.batches(protocol, count, [f"{name}-{i}" for i in filmed])
            for name, (protocol, count) in protocols.items()
        ]
        # A best protocol that is the best constant is simulated once.
        distinct = {batch.name: batch for group in reversed(groups) for batch in group}
        by_name = dict(zip(distinct, simulator.run([*distinct.values()], "Verifying"), strict=True))
        yields = []
        for group, (protocol, count) in zip(groups, protocols.values(), strict=True):
            parts = [part for batch in group if (part := by_name[batch.name])]
            if not parts:
                raise SimulationError(f"{simulator.losses[group[0].name]} No replica is left.")
            yields.append(self.tally(parts, protocol.interval, count))
        return yields

    def tally(self, parts: Sequence[Trajectories], interval: float, planned: int) -> Yield:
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
        return _proportion(np.concatenate(hits), interval, planned)


def _proportion(hits: Flags, interval: float, planned: int) -> Yield:
    """A lost replica may have ended either way, and the interval allows for both."""
    successes, lost = hits.sum(axis=0), planned - len(hits)
    band = np.column_stack([_wilson(successes, planned)[0], _wilson(successes + lost, planned)[1]])
    times, curve = [tidy_time(n * interval) for n in range(hits.shape[1])], hits.mean(axis=0)
    warnings = [
        f"{lost:,} of {planned:,} verifying replicas were lost. The interval allows for any "
        "outcome of theirs."
    ] * (lost > 0)
    low, high = band[-1].tolist()
    return Yield(
        float(curve[-1]), low, high, len(hits), times, curve.tolist(), warnings, band.tolist()
    )


def _wilson(successes: Integers, count: int) -> Floats:
    z = special.ndtri(0.975)
    reach = z * np.sqrt(successes * (count - successes) / count + z**2 / 4)
    ends = (successes + z**2 / 2 + np.outer([-1, 1], reach)) / (count + z**2)
    return ends.round(15).clip(0, 1)


def verify_result(result: Result, verifier: Verifier, simulator: Simulator) -> Result:
    """Adds the simulated yields of a frozen protocol and of the best constant."""
    best = result.protocol
    point = [result.constant.parameters[name] for name in best.names]
    constant = replace(best, values=np.tile(point, (len(best.values), 1)))
    counts = verifier.config.verification
    both = {
        "optimized": (best, counts.replicas),
        "constant": (constant, counts.constant_replicas or counts.replicas),
    }
    verified, steady = verifier.measure(both, simulator)
    warnings = [*disagreement(result.predicted, verified), *verified.warnings]
    if _exceeds(steady, verified):
        warnings.append("In simulation, the best constant protocol beats the optimized one.")
    return replace(
        result,
        verified=verified,
        constant=replace(result.constant, verified=steady),
        source=simulator.samplers.system.describe(),
        devices=sorted(simulator.devices),
        lost=list({**{loss.batch: loss for loss in result.lost}, **simulator.losses}.values()),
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
