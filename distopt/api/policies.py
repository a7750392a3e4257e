"""Feedback policies: finding one on a model, trying it, and verifying it."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

from distopt.api.outputs import claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    open_source,
    run_protocols,
    simulating,
    studying,
)
from distopt.api.yields import independent_verifier
from distopt.campaign.closed_loop import learn_from, simulate_policy
from distopt.campaign.verification import check_size, disagreement, run_verifier
from distopt.config.checks import check_numbers
from distopt.control.feedback import check_feedback, exact_policy, replanning_policy
from distopt.control.problem import ModelMap, local_map, propagate
from distopt.control.protocol import Protocol
from distopt.data.studies import Feedback, Policy
from distopt.errors import InputError
from distopt.estimation.intervals import Scenario, optimized
from distopt.sampling.simulator import Progress, silent
from distopt.study.folders import adding_to
from distopt.study.solving import checked_problem, serve, solve


def feedback(
    source: Source,
    out: str | Path | None = None,
    *,
    method: Literal["exact", "replan"] = "exact",
    points: int = 289,
    replicas: int | None = None,
    trials: int = 1,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Feedback:
    """Finds a policy that sets the parameters by the state observed after each lag.

    If there is a system, the policy and the best protocol without feedback are then simulated. A
    run keeps those simulations, so the same call goes on from them after an interruption.

    Args:
        source: A run's folder, or a config that names a model.
        out: A new folder for the results. By default, they are only returned.
        method: `exact` is dynamic programming over a grid of parameter values. `replan` optimizes
            the rest of the protocol after each observation.
        points: The most points in that grid.
        replicas: How many to simulate, in place of `verification.replicas`; 0 for none.
        trials: How often the policy is run on as many replicas, and the model corrected by them,
            before it is verified. After each but the last, the policy is chosen again. Only a
            sampled model with the default estimator can learn so.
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
    if trials < 0:
        raise InputError(f"There cannot be {trials} trials. Ask for 0 or more.")
    counted = {} if replicas is None else {"verification.replicas": replicas}
    config, store = open_source(source, {**(overrides or {}), **counted}, start, target, duration)
    folder, verifier = claim(out), None
    with ExitStack() as stack:
        if replicas or (config.system and config.verification.replicas):
            verifier, physics = stack.enter_context(independent_verifier(config, store))
            check_size(config, verifier.system)
            if store:
                store = stack.enter_context(adding_to(store, physics))
        study, pool = stack.enter_context(studying(config, store, address))
        if study.box_fit:
            raise InputError(
                "Feedback sets the parameters by the state of one structure, but a box holds many "
                "clusters in different states at once. Use `distopt optimize`, or label the "
                "largest cluster alone, with clusters.largest = true."
            )
        problem = checked_problem(study)
        check_feedback(problem)
        sizes = {"intervals": problem.intervals, "states": len(problem.start)}
        check_numbers("A policy", sizes | {"parameters": len(config.controls)})
        if problem.apparatus:
            raise InputError(
                "A policy assumes that the system sees each value at once and exactly. Remove the "
                "parameters' offset and response_time, or use `distopt optimize`."
            )
        progress("Optimizing", 0, 1)
        run = serve(pool, study, problem)
        best = solve(study, run, problem, run_protocols(study)).optima[0].values
        protocol = Protocol(study.domain.names, config.model.lag, best)
        climbing = study.search.method
        (open_loop,) = study.fit.predict([optimized(problem, best, climbing)], run)
        grid, verified, open_verified, unknown = problem.domain.grid(points), None, None, 0.0

        def choose(run: ModelMap) -> Policy:
            progress("Computing the policy", 0, 1)
            if method == "exact":
                values = exact_policy(run, problem, best, grid)
            else:
                values = replanning_policy(run, problem, best, climbing)
            return Policy(study.model.states, values, protocol)

        policy, taught = choose(run), study
        if verifier:
            verifier = open_loop_verifier = replace(verifier, known=study.labels)
            if store:
                open_loop_verifier = run_verifier(study, verifier.system, store)
                verifier = replace(verifier, basis=open_loop_verifier.basis)
            learns = study.counts and config.model.estimator == "counts"
            with simulating(config, verifier.system, store, progress) as simulator:
                for number in range(trials if learns else 0):
                    policy = choose(run) if number else policy
                    trial = replace(verifier, purpose=f"trial-{number}")
                    runs = simulate_policy(study, policy, trial, simulator, "Trying the policy")
                    taught = learn_from(runs, taught)
                    run = serve(pool, taught, problem)
                runs = simulate_policy(study, policy, verifier, simulator, "Verifying the policy")
                count, unknown = config.verification.replicas, runs.unknown
                verified = verifier.tally([runs.trajectories], protocol.interval, count)
                (open_verified,) = open_loop_verifier.measure(
                    {"protocol": (protocol, count)}, simulator
                )
        # The exact policy exploits a model's errors most, so its optimism serves for both kinds.
        asked = Scenario(
            problem,
            policy.values,
            lambda model: exact_policy(local_map(model), problem, best, grid),
        )
        (predicted,) = taught.fit.predict([asked], run)
        path = propagate(taught.fit.approximate_model, problem, policy.values)
    usual = policy.values[range(len(best)), path.probabilities[:-1].argmax(axis=1)]
    warnings = [
        *(disagreement(predicted, verified) if verified else []),
        *study.edge_warnings(usual),
        *predicted.warnings,
    ]
    if len(problem.terms) > 1:
        warnings.append("The policy maximizes the final yield, and ignores the other terms.")
    if unknown > 0.001:
        warnings.append(
            f"{unknown:.1%} of the observations found a state that the model lacks. "
            "They followed the protocol without feedback."
        )
    result = Feedback(policy, predicted, verified, open_loop, open_verified, warnings)
    return save(result, folder, config)
