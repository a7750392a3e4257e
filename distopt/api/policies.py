"""Feedback policies: finding one on a model, trying it, and verifying it."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Literal

from distopt.actors.interpolants import Interpolants
from distopt.api.notebooks import notebook_bar
from distopt.api.outputs import add_page, claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    open_source,
    optimizers,
    simulating,
    studying,
)
from distopt.campaign.feedback import choose_frozen, verify_feedback
from distopt.campaign.loop import Loop
from distopt.campaign.verification import check_size
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.control.policy import Policy
from distopt.data.policies import POLICY_FILE, Feedback, PolicyFile
from distopt.errors import InputError
from distopt.planning.feedback_scheduler import FeedbackScheduler
from distopt.report.page import write_policy_page
from distopt.sampling.simulator import Progress
from distopt.store.run import RunStore
from distopt.study.counting import latest_round
from distopt.study.folders import adding_to, own_system
from distopt.study.policies import check_policies, with_policy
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
    progress: Progress = notebook_bar,
) -> Feedback:
    """Finds a policy that sets the parameters by the state that is observed, and verifies it.

    On a run with a system, that is a campaign: each round simulates under the policy, adds those
    runs to the run's data, and chooses again. The same call goes on after an interruption.

    Args:
        source: A run's folder, or a config that names a model.
        out: A new folder for the results. By default, they are only returned.
        trajectories: The budget, in place of `feedback.trajectories`.
        method, points: In place of `feedback.method` and `feedback.points`.
        replicas: How many verify the policy, in place of `verification.replicas`; 0 for none.
        trials: The most rounds, in place of `feedback.rounds`. Without a budget, each of them has
            as many trajectories as the verification.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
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
    learns = not (config.model.name or estimator_of(config).needs_constant_runs)
    if config.feedback.trajectories and not (store and learns):
        raise InputError(
            "feedback.trajectories is for a sampled run with the default estimator, since no "
            "other model can learn from runs under a policy. Remove it."
        )
    has_rounds = bool(store and learns and config.feedback.rounds and config.feedback_trajectories)
    if store and not config.model.name:
        latest_round(store)  # a run without a model fails before anything is started
    with ExitStack() as stack:
        if not (replicas or config.feedback.trajectories or (config.system and config.replicas)):
            study, pool = stack.enter_context(studying(config, store, address))
            return _saved(_searched(study, pool, progress), folder, config)
        system, physics = stack.enter_context(own_system(config, store))
        check_size(config, system)
        if store:
            store = stack.enter_context(adding_to(store, physics))
        if store and has_rounds:
            pool = stack.enter_context(optimizers(config, address))
            simulator = stack.enter_context(simulating(config, system, store, progress))
            assert simulator.archive
            scheduler = FeedbackScheduler(config, system, store)
            loop = Loop(
                scheduler, simulator.archive, simulator, pool, partial(choose_frozen, store)
            )
            found = loop.result()
            assert loop.study
            study = loop.study
        else:
            study, pool = stack.enter_context(studying(config, store, address))
            found = _searched(study, pool, progress, store)
            simulator = stack.enter_context(simulating(config, system, store, progress))
        if config.replicas:
            found = verify_feedback(found, study, simulator)
        return _saved(found, folder, config)


def load_policy(path: str | Path) -> Policy:
    """Reads the policy that `feedback` has saved, for a script of your own to ask.

    Args:
        path: A policy.json, or the folder that holds it.

    Returns:
        The policy. `at(time, state)` gives the parameters to apply.

    Raises:
        InputError: If the file is missing, or is no policy.

    Example:
        >>> _ = distopt.feedback("runs/quick", "runs/policy", points=9, replicas=0)
        >>> distopt.load_policy("runs/policy").every
        1
    """
    file = Path(path, POLICY_FILE) if Path(path).is_dir() else Path(path)
    try:
        return PolicyFile.model_validate_json(file.read_text("utf-8-sig")).policy()
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    except (ValueError, LookupError):
        raise InputError(
            f"{file} is no policy. Give the {POLICY_FILE} that `distopt feedback --out` wrote."
        ) from None


def _searched(
    study: Study, pool: Interpolants, progress: Progress, store: RunStore | None = None
) -> Feedback:
    """The best policy on a study's model as it stands. `store` will keep its verification."""
    progress("Optimizing", 0, 1)
    problem = checked_problem(study)
    run = serve(pool, study, problem)
    solution = with_policy(study, solve(study, run, problem, run_protocols(study)), run)
    return choose_frozen(store, study, solution, run)


def _saved(found: Feedback, folder: Path | None, config: Config) -> Feedback:
    save(found, folder, config)
    if folder and config.report:
        add_page(partial(write_policy_page, folder, found, config))
    return found
