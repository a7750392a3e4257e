"""Feedback policies: finding one on a model, trying it, and verifying it."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

from distopt.actors.interpolants import Interpolants
from distopt.api.outputs import claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    checked_system,
    open_source,
    optimizers,
    simulating,
    studying,
)
from distopt.campaign.feedback import frozen, verify_feedback
from distopt.campaign.loop import Loop
from distopt.campaign.verification import Verifier, run_verifier
from distopt.config import build
from distopt.config.load import read_config
from distopt.data.studies import Feedback
from distopt.planning.feedback_scheduler import FeedbackScheduler
from distopt.sampling.simulator import Progress, silent
from distopt.study.counting import latest_round
from distopt.study.folders import adding_to
from distopt.study.policies import PolicySolution, check_policies, choose_policy, with_policy
from distopt.study.solving import checked_problem, run_protocols, serve, solve
from distopt.study.study import Study
from distopt.study.variants import estimator_of


def feedback(
    source: Source,
    out: str | Path | None = None,
    *,
    trajectories: int | None = None,
    method: Literal["exact", "replan"] | None = None,
    points: int | None = None,
    replicas: int | None = None,
    trials: int | None = None,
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
    asked = {
        "feedback.trajectories": trajectories,
        "feedback.method": method,
        "feedback.points": points,
        "feedback.rounds": trials,
        "verification.replicas": replicas,
    }
    changes = {**(overrides or {}), **{key: x for key, x in asked.items() if x is not None}}
    config, store = open_source(source, changes, start, target, duration)
    if trials and config.feedback.trajectories is None:
        config = read_config(config, {"feedback.trajectories": trials * config.replicas})
    folder = claim(out)
    check_policies(config, store)
    samples = bool(store and config.feedback.rounds and config.feedback_trajectories)
    samples &= not (config.model.name or estimator_of(config).needs_constant_runs)
    if not (replicas or trajectories or (config.system and (config.replicas or samples))):
        with studying(config, store, address) as (study, pool):
            return save(_searched(study, pool, progress)[0], folder, config)
    with ExitStack() as stack:
        build.system(config) if not config.system else None
        system, physics = stack.enter_context(checked_system(config, store))
        assert system and physics
        if store:
            if not config.model.name:
                latest_round(store)
            store = stack.enter_context(adding_to(store, physics))
        if samples and store:
            pool = stack.enter_context(optimizers(config, address))
            simulator = stack.enter_context(simulating(config, system, store, progress))
            assert simulator.archive
            scheduler = FeedbackScheduler(config, system, store)
            loop = Loop(scheduler, simulator.archive, simulator, pool, choose_policy)
            found = loop.result()
            assert loop.study and isinstance(loop.solution, PolicySolution)
            study, solution = loop.study, loop.solution
            found = replace(
                found, sampled_time=study.history.paid(scheduler.feedback).planned_time()
            )
        else:
            study, pool = stack.enter_context(studying(config, store, address))
            found, solution = _searched(study, pool, progress)
            simulator = stack.enter_context(simulating(config, system, store, progress))
        if config.replicas:
            verifier = Verifier(config, system, study.starts(system), "check", study.labels)
            if store:
                verifier = run_verifier(study, system, store)
                found = frozen(found, solution, pool.run, store)
            found = verify_feedback(found, study, verifier, simulator)
    return save(found, folder, config)


def _searched(
    study: Study, pool: Interpolants, progress: Progress
) -> tuple[Feedback, PolicySolution]:
    """The best policy on a study's model as it stands."""
    progress("Optimizing", 0, 1)
    problem = checked_problem(study)
    run = serve(pool, study, problem)
    solution = with_policy(study, solve(study, run, problem, run_protocols(study)), run)
    return choose_policy(study, solution, run), solution
