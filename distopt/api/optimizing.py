"""New protocols from a model that is already there. Only `feedback` may simulate, to verify."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal

from distopt.api.outputs import add_report, claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    asked_duration,
    open_source,
    run_protocols,
    simulating,
    studying,
)
from distopt.api.yields import make_verifier, model_values
from distopt.campaign.closed_loop import simulate_policy
from distopt.campaign.conclusions import conclude, with_verdict
from distopt.campaign.guidance import suggested_nodes
from distopt.campaign.loop import with_data
from distopt.campaign.solving import checked_problem, serve, solve
from distopt.campaign.verification import disagreement
from distopt.control.feedback import check_feedback, exact_policy, replanning_policy
from distopt.control.problem import local_map, propagate
from distopt.control.protocol import Protocol
from distopt.control.steps import reduce_to_steps
from distopt.data.results import Result
from distopt.data.studies import Feedback, Policy, Simplified, Step
from distopt.errors import InputError
from distopt.estimation.uncertainty import Scenario, optimized
from distopt.io.protocols import load_protocol
from distopt.report.findings import Findings
from distopt.sampling.simulator import Progress, silent


def optimize(
    source: Source,
    out: str | Path | None = None,
    *,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Result:
    """Optimizes on a model that is already there, with no new simulation.

    Args:
        source: A run's folder, or a config that names a model.
        out: A new folder for the results. By default, nothing is written.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: That of a Ray cluster to join.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The protocol and its predicted yield. `verify` can simulate it.

    Raises:
        InputError: If the config or an argument is wrong.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> distopt.optimize("runs/quick", duration=1.5).protocol.values.shape
        (10, 2)
    """
    config, store = open_source(source, overrides, start, target, duration)
    folder = claim(out)
    with studying(config, store, address) as (study, pool):
        problem = checked_problem(study)
        progress("Optimizing", 0, 1)
        run = serve(pool, study)
        solution = solve(study, run, problem, run_protocols(study))
        result = with_verdict(conclude(study, solution, run))
    if study.store:
        home = study.store.path.parent.resolve()
        place = os.path.relpath(home, folder.resolve()) if folder else str(home)
        result = replace(with_data(result, study), run=place)
        if not config.system:
            result = replace(result, suggestions=suggested_nodes(study, solution, result.rounds))
    save(result, folder, config)
    add_report(folder, Findings(result, study), progress)
    return result


def simplify(
    source: Source,
    protocol: str | Path | Protocol,
    out: str | Path | None = None,
    *,
    steps: int,
    ramps: bool = True,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Simplified:
    """Reduces a protocol to a few holds and ramps, and optimizes those.

    Args:
        source: A run's folder, or a config that names a model.
        protocol: A `Protocol`, or a table like protocol.csv.
        out: A new folder for the results. By default, nothing is written.
        steps: How many holds and ramps there may be.
        ramps: Whether a step may be a ramp.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: That of a Ray cluster to join.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The steps, and their predicted yield beside that of the original.

    Raises:
        InputError: If the protocol leaves the feasibility set, or the steps are too few.

    Example:
        >>> len(distopt.simplify("runs/quick", "runs/quick/protocol.csv", steps=1).steps)
        1
    """
    config, store = open_source(source, overrides, start, target)
    loaded = load_protocol(protocol, config, asked_duration(config, overrides, duration))
    folder = claim(out)
    with studying(config, store, address) as (study, pool):
        values = model_values(study, loaded)
        study = study.with_settings({"goal.duration": loaded.duration})
        problem = checked_problem(study)
        progress("Optimizing the steps", 0, 1)
        run, method = serve(pool, study), study.search.method
        reduced = reduce_to_steps(run, problem, values, steps, ramps, method)
        chosen = optimized(replace(problem, smoothing=0), reduced.values, method, reduced.knots())
        predicted, original = study.fit.predict([chosen, optimized(problem, values, method)], run)
    rows = list(map(study.domain.named, reduced.values))
    table = [
        Step(predicted.times[begin], predicted.times[end], rows[begin], rows[end - 1])
        for begin, end in zip(reduced.edges, reduced.edges[1:], strict=False)
    ]
    warnings = [*study.edge_warnings(reduced.values), *predicted.warnings]
    simple = Protocol(loaded.names, loaded.interval, reduced.values)
    return save(Simplified(simple, table, predicted, original, warnings), folder, study.config)


def feedback(
    source: Source,
    out: str | Path | None = None,
    *,
    method: Literal["exact", "replan"] = "exact",
    points: int = 289,
    replicas: int | None = None,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Feedback:
    """Finds a policy that sets the parameters by the state observed after each lag.

    If there is a system, the policy and the best protocol without feedback are then simulated.

    Args:
        source: A run's folder, or a config that names a model.
        out: A new folder for the results. By default, nothing is written.
        method: `exact` is dynamic programming over a grid of parameter values. `replan` optimizes
            the rest of the protocol after each observation.
        points: The most points in that grid.
        replicas: How many to simulate, in place of `verification.replicas`; 0 for none.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: That of a Ray cluster to join.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The policy with its yields, beside those without feedback.

    Raises:
        InputError: If the config has rate limits, which no policy can obey.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> found = distopt.feedback("runs/quick", points=9, replicas=0, duration=1.5)
        >>> found.predicted.value >= found.open_loop_predicted.value
        True
    """
    if method not in ("exact", "replan") or not 2 <= points <= 100_000:
        raise InputError(
            f"The method is {method!r} with {points} points. It must be 'exact' or 'replan', "
            "with 2 to 100,000 points."
        )
    counted = {} if replicas is None else {"verification.replicas": replicas}
    config, store = open_source(source, {**(overrides or {}), **counted}, start, target, duration)
    folder, verifier = claim(out), None
    if replicas or (config.system and config.verification.replicas):
        verifier = make_verifier(config, store)
    with studying(config, store, address) as (study, pool):
        problem = checked_problem(study)
        check_feedback(problem)
        progress("Optimizing", 0, 1)
        run = serve(pool, study)
        best = solve(study, run, problem, run_protocols(study)).optima[0].values
        progress("Computing the policy", 0, 1)
        grid, climbing = problem.domain.grid(points), study.search.method
        if method == "exact":
            values = exact_policy(run, problem, best, grid)
        else:
            values = replanning_policy(run, problem, best, climbing)
        protocol = Protocol(study.domain.names, config.model.lag, best)
        policy = Policy(study.model.states, values, protocol)
        # The exact policy exploits a model's errors most, so its optimism serves for both kinds.
        asked = Scenario(
            problem, values, lambda model: exact_policy(local_map(model), problem, best, grid)
        )
        predicted, open_loop = study.fit.predict([asked, optimized(problem, best, climbing)], run)
        likeliest = propagate(study.fit.sketch, problem, values).probabilities[:-1].argmax(axis=1)
        usual = values[range(len(values)), likeliest]
        warnings = [
            *study.edge_warnings(usual),
            *predicted.warnings,
        ]
        if len(problem.terms) > 1:
            warnings.append("The policy maximizes the final yield, and ignores the other terms.")
        verified = open_verified = None
        if verifier:
            verifier, state_of = (
                replace(verifier, known=study.labels),
                study.state_of(verifier.system),
            )
            with simulating(config, verifier.system, None, progress) as simulator:
                verified, unknown = simulate_policy(verifier, policy, state_of, simulator)
                wanted = {"protocol": (protocol, config.verification.replicas)}
                (open_verified,) = verifier.measure(wanted, simulator)
            warnings = [*disagreement(predicted, verified), *warnings]
            if unknown > 0.001:
                warnings.append(
                    f"{unknown:.1%} of the observations found a state that the model lacks. "
                    "They followed the protocol without feedback."
                )
    result = Feedback(policy, predicted, verified, open_loop, open_verified, warnings)
    return save(result, folder, config)
