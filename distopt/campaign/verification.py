"""Measures the yield of protocols by direct simulation."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from distopt.arrays import Floats, whole_steps
from distopt.config import build, identity
from distopt.config.checks import check_frames
from distopt.config.schema import Config
from distopt.control.policy import Policy
from distopt.control.protocol import Protocol
from distopt.data.plans import Plan, Request
from distopt.data.results import Result
from distopt.data.yields import Yield, yield_text
from distopt.errors import SimulationError, TargetError
from distopt.estimation.proportions import Product
from distopt.markov.labels import Label, nearest_labels, sort_labels
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories
from distopt.sampling.simulator import Simulator
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.beginnings import check_origins
from distopt.study.scales import sampling_for
from distopt.study.study import Study
from distopt.study.variants import kind_of
from distopt.study.verified_runs import actual_protocols, by_interval
from distopt.systems.base import Replicas, Stream, System

_FRAMES_PER_RESPONSE = 10
_ROUND_DIVISORS: tuple[int, ...] = (1, 2, 5, 10, 20, 50)


@dataclass(frozen=True)
class Verifier:
    """Measures yields by simulating fresh replicas from the config's start.

    `purpose` sets the random streams apart from all others. `known` are the labels seen before, by
    which a target that no replica reaches is told from a misspelt one. `round` and `basis`, a
    digest of the physics and the start, are recorded with the simulations.
    """

    config: Config
    system: System
    starts: Starts
    purpose: str
    known: Sequence[Label] = ()
    round: int = 0
    basis: str = ""

    def stream(self, values: Floats, interval: float, count: int) -> Stream:
        """The random stream for verifying a protocol, which no run that chose it has used."""
        scaled = build.bounds(self.config).to_unit(values).round(8) + 0.0
        content = scaled.tobytes() + f"{interval / self.config.model.lag:.9g} {count}".encode()
        return Stream(
            self.config.seed, f"{self.purpose}-{hashlib.sha256(content).hexdigest()[:16]}"
        )

    def origins(self, stream: Stream, count: int) -> Replicas | None:
        """The replicas to start from, or None for the system's own start."""
        weights = self.config.goal.start
        check_origins(self.config, self.starts, weights)
        return self.starts.draw(weights, count, stream.generator(3)) if weights else None

    def plan(
        self,
        protocol: Protocol,
        count: int,
        movies: Sequence[str] = (),
        policy: Policy | None = None,
    ) -> Plan:
        """The plan for simulating `count` replicas under a protocol, or a `policy` built on it.

        The first replicas are written to GSD files with the names in `movies`.
        """
        config = self.config
        system = self.system
        if system.frame_time:
            whole_steps(
                protocol.interval, system.frame_time, "The protocol's interval", "the system's step"
            )
        schedule = build.complete(config, system.parameters, protocol.values)
        stream = self.stream(protocol.values, protocol.interval, count)
        origins = self.origins(stream, count)
        length = build.segment_frames(config, protocol.interval)
        requests = list[Request]()
        used = 0
        for number, part in enumerate(build.batch_slices(count, config, system)):
            name = f"checks/{stream.purpose}-{number:06d}"
            filmed = tuple(movies[part])
            request = Request(
                # One that was stored without its frames does not stand for one with them.
                name=f"{name}-gsd{len(filmed)}" if filmed else name,
                replicas=part.stop - part.start,
                frames=len(schedule),
                frame_time=protocol.interval,
                schedule=schedule,
                stream=stream + used,
                segment_frames=length,
                starts=None if origins is None else np.arange(count)[part],
                fresh=origins is None,
                movies=filmed,
                concentration=config.goal.concentration_factor,
            )
            requests.append(request.steered_by(policy) if policy else request)
            used += requests[-1].segments
        snapshots = np.zeros(0) if origins is None else origins
        names = tuple(system.parameters)
        return Plan("verification", names, requests, snapshots, self.round, basis=self.basis)

    def measure(
        self, protocols: Mapping[str, tuple[Protocol, int]], simulator: Simulator
    ) -> list[Yield]:
        """Simulates each protocol with its number of replicas, and returns their yields in order.

        The keys of `protocols` name the GSD files.
        """
        filmed = self.config.verification.gsd if simulator.archive else 0
        plans = []
        layout = []
        for name, (protocol, count) in protocols.items():
            parts = frames_per_interval(self.config, self.system, protocol.interval)
            (_, nominal), *corners = cases = actual_protocols(self.config, protocol, parts)
            movies = [f"{name}-{i}" for i in range(min(filmed, count))]
            plans.append(self.plan(nominal, count, movies))
            plans += [self.plan(each, math.ceil(2 * count / len(corners))) for _, each in corners]
            layout.append((protocol, [offsets for offsets, _ in cases]))
        runs = zip(plans, simulator.run(plans, "Verifying"), strict=True)
        yields = []
        for protocol, errors in layout:
            found = [self.measured(*run, protocol, simulator) for run in islice(runs, len(errors))]
            yields.append(_with_worst(found, errors))
        return yields

    def measured(
        self, plan: Plan, batches: Sequence[Trajectories], protocol: Protocol, simulator: Simulator
    ) -> Yield:
        """The yield in a plan's finished `batches`, at the end of each interval of a protocol."""
        if not batches:
            raise SimulationError(f"{simulator.losses[plan.requests[0].name]} No replica is left.")
        count = sum(request.replicas for request in plan.requests)
        return self.tally(by_interval(batches, protocol), protocol.interval, count)

    def tally(self, parts: Sequence[Trajectories], interval: float, planned: int) -> Yield:
        """The share of the replicas, or of their subunits, that is in the target at each time."""
        states = self.starts.states
        seen = sort_labels([*self.known, *(label for part in parts for label in part.states)])
        blown_up = sum(part.count_blown_up() for part in parts)
        for selector in self.config.goal.products if blown_up < planned else ():
            if selector not in states.targets and not states.matching([selector], seen):
                names = sort_labels([*seen, *map(states.coarse, seen)])
                raise TargetError(
                    f"The target {selector!r} was never seen, so either its yield is zero or it is "
                    f"misspelt. {nearest_labels(selector, names, states.targets)}"
                )
        products = goal_products(self.config, states, seen)
        return kind_of(parts).measured_yield(parts, products, interval, planned)


def goal_products(config: Config, states: StateMap, labels: Sequence[Label]) -> dict[str, Product]:
    """Those of the `labels` that are in each part of the target. An unweighted one has no name."""
    parts = config.goal.parts or {"": (1.0, config.goal.target)}
    return {
        name: Product(weight, states.matching(selectors, labels))
        for name, (weight, selectors) in parts.items()
    }


def frames_per_interval(config: Config, system: System, interval: float) -> int:
    """Into how many frames a verification cuts each interval, to follow a slow response."""
    times = [each.response_time for each in config.controls.values() if each.response_time]
    return divisor(system, interval, _FRAMES_PER_RESPONSE * interval / min(times)) if times else 1


def divisor(system: System, interval: float, wanted: float) -> int:
    """The number of frames to cut an interval into: about `wanted`, as the system's step allows."""
    options = _ROUND_DIVISORS
    if step := system._finest_step():
        steps = max(1, round(interval / step))
        options = tuple(n for n in range(1, 4 * _ROUND_DIVISORS[-1]) if steps % n == 0)
    return next((n for n in options if n >= min(wanted, _ROUND_DIVISORS[-1])), options[-1])


def replicas_with_offsets(config: Config, count: int) -> int:
    """The replicas that verify one protocol: `count`, plus those at extreme parameter errors."""
    corners = len(apparatus.cases) - 1 if (apparatus := build.apparatus(config)) else 0
    return count + (corners and corners * math.ceil(2 * count / corners))


def verifying_replicas(config: Config) -> int:
    """How many replicas verify a campaign's protocol and all that it is compared with."""
    checks = config.verification
    plain = {"ramp", "two-step"} if checks.baselines is True else set(checks.baselines or ())
    others = len({"constant", *plain}) + bool(build.apparatus(config))
    each_other = replicas_with_offsets(config, checks.constant_replicas or config.replicas)
    return config.replicas and replicas_with_offsets(config, config.replicas) + others * each_other


def check_size(config: Config, system: System, protocol: Protocol | None = None) -> None:
    """Refuses too large a verification, of a protocol or else of one with the goal's duration."""
    interval = protocol.interval if protocol else config.model.lag
    intervals = len(protocol.values) if protocol else build.intervals(config)
    frames = intervals * frames_per_interval(config, system, interval)
    for key in ("replicas", "constant_replicas")[: 1 if protocol else 2]:
        count = replicas_with_offsets(config, getattr(config.verification, key) or config.replicas)
        check_frames(f"verification.{key}", count * frames)


def _with_worst(cases: Sequence[Yield], offsets: Sequence[dict[str, float]]) -> Yield:
    """The first of the yields, with the lowest of them attached as its worst case.

    `cases` has one yield for each of the `offsets`, the systematic errors of the parameters, the
    first being none. The worst case's interval has the lowest of all lower ends and of all upper
    ends.
    """
    if len(cases) == 1:
        return cases[0]
    lowest = int(np.argmin([case.value for case in cases]))
    band = np.array([case.band for case in cases]).min(axis=0)
    warnings = [*dict.fromkeys(warning for case in cases for warning in case.warnings)]
    worst = replace(
        cases[lowest].along(np.array(cases[lowest].curve), band), offsets=offsets[lowest]
    )
    return replace(cases[0], worst=worst, warnings=warnings)


def run_verifier(study: Study, system: System, store: RunStore) -> Verifier:
    """The verifier for simulations that a run keeps in its `store`.

    They are named by their purpose and their protocol in scaled units, and a name that is in the
    store is never simulated again. So the settings that give that name its meaning join the
    purpose, as soon as they differ from the run's first. A verification that has taught the model
    no longer verifies it, so each round that adopts one changes the purpose too. So does
    an edit of the physics, or of what a start stands for.
    """
    config = study.config
    number = max(0, len(study.history.plans) - 1)
    taught = [plan.round for plan in study.history.plans if plan.adopted]
    purpose = f"final-after-{taught[-1]}" if taught else "final"
    if identity.stream_meaning(config) != identity.stream_meaning(
        Config.model_validate(store.header["config"])
    ):
        purpose += f"-{identity.stream_meaning(config)}"
    bases = identity.verification_bases(store.header, study.start_labels)
    for plan in store.verifications():
        stream = plan.requests[0].stream
        if stream and stream.purpose.rpartition("-")[0] == purpose and plan.basis not in bases:
            purpose += f"-on-{bases[0][:8]}"
            break
    return Verifier(config, system, study.starts(system), purpose, study.labels, number, bases[0])


def verify_result(result: Result, verifier: Verifier, simulator: Simulator) -> Result:
    """Simulates a result's protocol, best constant and chosen baselines, and adds their yields."""
    best = result.protocol
    point = [result.constant.parameters[name] for name in best.names]
    constant = replace(best, values=np.tile(point, (len(best.values), 1)))
    counts = verifier.config.verification
    others = counts.constant_replicas or verifier.config.replicas
    wanted = {"optimized": (best, verifier.config.replicas), "constant": (constant, others)}
    # The constant baseline differs from the best constant only by limits and penalties.
    names = {
        each.name: "constant" if (each.protocol.values == point).all() else f"best-{each.name}"
        for each in result.baselines
    }
    for each in result.baselines:
        if counts.baselines is True or each.name in (counts.baselines or ()):
            wanted[names[each.name]] = each.protocol, others
    if result.plain:
        wanted["plain"] = result.plain.protocol, others
    measured = dict(zip(wanted, verifier.measure(wanted, simulator), strict=True))
    verified = measured["optimized"]
    steady = measured["constant"]
    warnings = [*disagreement(result.predicted, verified), *verified.warnings]
    if steady.exceeds(verified):
        warnings.append(
            "In simulation, the best constant protocol beats the optimized one. Use the constant, "
            "or raise the budget and run again, so that the model learns from these runs."
        )
    warnings += [
        f"The best constant is in doubt, so the gain over it may be too large. {each} A larger "
        "budget may find a better constant."
        for each in disagreement(result.constant.predicted, steady)
    ]
    gap = abs(result.predicted.value - verified.value)
    precision = sampling_for(verifier.config, verified.value).precision
    refuted = result.stop_reason == "converged" and result.rounds and gap > precision
    return replace(
        result,
        stop_reason="unconfirmed"
        if refuted and disagreement(result.predicted, verified)
        else result.stop_reason,
        verified=verified,
        constant=replace(result.constant, verified=steady),
        baselines=[replace(b, verified=measured.get(names[b.name])) for b in result.baselines],
        plain=result.plain and replace(result.plain, verified=measured["plain"]),
        source=simulator.samplers.system.describe(),
        devices=sorted(simulator.devices),
        lost=list({**{loss.batch: loss for loss in result.lost}, **simulator.losses}.values()),
        warnings=[*warnings, *result.warnings],
    )


def disagreement(predicted: Yield, verified: Yield) -> list[str]:
    pairs = {"": (replace(predicted, worst=None), verified)}
    if predicted.worst and verified.worst:
        pairs[" at worst"] = predicted.worst, verified.worst
    return [
        f"The model predicted {yield_text(ours.value)}{case} but simulation gave "
        f"{yield_text(theirs.value)}, which is further apart than their intervals allow. Trust "
        "the verified yield."
        for case, (ours, theirs) in pairs.items()
        if ours.exceeds(theirs) or theirs.exceeds(ours)
    ]
