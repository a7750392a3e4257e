"""A given protocol's yield, by the model or by simulation, and the states of given frames."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from distopt.api.notebooks import notebook_bar
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    asked_duration,
    connected,
    frame_describer,
    open_source,
    rule_alone,
    simulating,
    system_labeller,
)
from distopt.arrays import Floats
from distopt.campaign.verification import Verifier, check_size, divisor
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.data.identities import Physics
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.estimation.intervals import Scenario, optimized
from distopt.importing.particles import particle_frames
from distopt.io.protocols import load_protocol
from distopt.markov.clusters import Clusters
from distopt.markov.labels import STRANDED, as_label
from distopt.markov.trajectories import Observed
from distopt.sampling.simulator import Progress
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.counting import count, counting, latest_round
from distopt.study.folders import own_system
from distopt.study.goal import check_spelling, pose, unconstrained
from distopt.study.solving import run_protocols
from distopt.study.states import run_states
from distopt.study.study import Study, open_study

_STEP_OF_A_RAMP = 0.005  # in scaled units; a verification follows straight lines so closely


def predict(
    source: Source,
    protocol: str | Path | Protocol,
    *,
    linear: bool = False,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
) -> Yield:
    """The yield of a protocol according to a model.

    Args:
        source: A run's folder, or a config that names a model.
        protocol: A `Protocol`, or a table like protocol.csv.
        linear: Whether the table's rows are joined by straight lines.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.

    Returns:
        The yield over time, with its 95% interval.

    Raises:
        InputError: If the protocol leaves the feasibility set, or changes between two lags.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> distopt.predict("runs/quick", "runs/quick/protocol.csv").times[-1]
        3.0
    """
    config, store = open_source(source, overrides, start, target)
    loaded = load_protocol(protocol, config, asked_duration(config, overrides, duration), linear)
    study = open_study(config, store)
    values = model_values(study, loaded)
    problem = replace(unconstrained(study, len(values)), apparatus=build.apparatus(config))
    scenario = Scenario(problem, values)
    for own in run_protocols(study):
        same = own.shape == values.shape and np.allclose(study.domain.offsets(own, values), 0)
        if same and (config.goal.reach or len(values) == build.intervals(config)):
            # These data chose this protocol, so the model overrates it.
            problem = pose(study, len(values))
            scenario = optimized(problem, values, study.search.method)
    return study.fit.predict([scenario])[0]


def verify(
    source: Source,
    protocol: str | Path | Protocol,
    *,
    replicas: int | None = None,
    linear: bool = False,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Yield:
    """The yield of a protocol by direct simulation, with replicas that no run has used.

    Args:
        source: A run's folder, or a config with a system.
        protocol: A `Protocol`, or a table like protocol.csv.
        replicas: How many to simulate, in place of `verification.replicas`.
        linear: Whether the table's rows are joined by straight lines.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The yield over time, with its 95% interval.

    Raises:
        InputError: If the protocol leaves the bounds.
        SimulationError: If more simulations fail than `resources.max_lost` allows.

    Example:
        >>> hold = distopt.Protocol(("E_RB", "E_BB"), 0.15, [[5, 10]] * 20)
        >>> distopt.verify("runs/quick", hold, replicas=30).replicas
        30
    """
    counted = {} if replicas is None else {"verification.replicas": replicas}
    config, store = open_source(source, {**(overrides or {}), **counted}, start, target)
    load = partial(load_protocol, protocol, config, asked_duration(config, overrides, duration))
    loaded = load(linear)
    with independent_verifier(config, store) as (verifier, _):
        if linear:
            steps = np.diff(build.bounds(config).to_unit(load(True, 2).values), axis=0)[::2]
            wanted = 2 * float(abs(steps).max()) / _STEP_OF_A_RAMP
            loaded = load(True, divisor(verifier.system, loaded.interval, wanted))
        check_size(config, verifier.system, loaded)
        verifier.plan(loaded, 1)  # a bad start fails before Ray starts
        with connected(config, address), simulating(config, verifier.system, None, progress) as run:
            return verifier.measure({"protocol": (loaded, config.replicas)}, run)[0]


def states(
    config: Source, path: str | Path, *, fine: bool = False, overrides: Overrides = None
) -> list[Observed]:
    """The state of each frame of a GSD file, or of a LAMMPS dump under a bond rule.

    Args:
        config: A TOML file, a shipped config's name, a mapping like the TOML, or a run's folder.
            A bond rule under [clusters] is all that it needs.
        path: A trajectory of the config's system.
        fine: Whether to give the system's labels, in place of the states that they belong to.
        overrides: New values for config keys, by their dotted names.

    Returns:
        A state for each frame, or None where it has none. For a box, it is a `Clusters`. A run
        whose states were learned gives those.

    Raises:
        InputError: If the file cannot be read, or is not one of this system.

    Example:
        >>> _ = distopt.run("runs/quick", "runs/quick", overrides={"verification.gsd": 1})
        >>> len(distopt.states("runs/quick", "runs/quick/trajectories/optimized-0.gsd"))
        21
    """
    rule = rule_alone(config, overrides)
    settings, store = (None, None) if rule else open_source(config, overrides)
    labels: list[Observed]
    if rule := rule or (settings.clusters if settings else None):
        labels = [*build.bond_rule(rule).label_all(partial(particle_frames, Path(path)))]
    elif settings and settings.system:
        labels = system_labeller(settings)(Path(path))
    else:
        raise InputError("This config has no [system] or [clusters] to label frames with. Add one.")
    if fine or not settings:
        return labels
    coarse = build.state_map(settings, build.system(settings) if settings.system else None).coarse
    if (
        store
        and store.has_features()
        and (describe := frame_describer(settings, settings.clusters))
    ):
        own = run_states(settings, store)
        own = count(store, latest_round(store), counting(settings, own)).refining(own)
        if own.learned:
            features = np.array([*map(describe, particle_frames(Path(path)))])
            parts = own.parts([STRANDED if x is None else as_label(x) for x in labels], features)
            return [None if part == STRANDED else part for part in parts]
    return [
        Clusters(each.members, [*map(coarse, each.labels)])
        if isinstance(each, Clusters)
        else (None if each is None else coarse(each))
        for each in labels
    ]


@contextmanager
def independent_verifier(
    config: Config, store: RunStore | None
) -> Iterator[tuple[Verifier, Physics]]:
    """Gives a `Verifier` with random streams that the run has not used, and its `Physics`."""
    if not config.replicas:
        raise InputError("verification.replicas is 0. Ask for some, with --replicas.")
    with own_system(config, store) as (system, physics):
        catalogue = store.catalogue() if store else None
        known = list(catalogue.table.coarse) if catalogue else []
        check_spelling(config, system, known)
        starts = Starts(system, config.folder, run_states(config, store, system))
        if store and catalogue and config.goal.start:  # it may name states that the run has saved
            counts = count(store, latest_round(store), counting(config, starts.states))
            states = replace(starts.states, refined=counts.refined)
            history = store.history()
            starts = Starts(system, config.folder, states, store, history.until(counts.round))
        yield Verifier(config, system, starts, "check", known), physics


def model_values(study: Study, protocol: Protocol) -> Floats:
    """A protocol's parameters in each interval, checked against the model.

    It raises if the interval is not the lag, or if the protocol leaves the feasibility set.
    """
    lag = study.model.lag
    domain = study.domain
    if not np.isclose(protocol.interval, lag, rtol=1e-9, atol=0):
        raise InputError(
            f"The protocol changes or ends between multiples of the lag ({lag:g}), which the model "
            "cannot resolve. Round its times, or use `distopt verify`."
        )
    for row in np.flatnonzero(~domain.contains(protocol.values)):
        nearest = domain.project(protocol.values[row][None])[0]
        raise InputError(
            f"At time {row * lag:g} the protocol is at {domain.describe(protocol.values[row])}, "
            f"outside the feasibility set, where the model knows nothing. The nearest point inside "
            f"is {domain.describe(nearest)}. `distopt verify` can simulate any protocol."
        )
    return domain.project(protocol.values)
