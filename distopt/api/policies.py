"""Feedback policies: finding one on a model, trying it, and verifying it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Start, Target, open_source, simulating, studying
from distopt.api.yields import independent_verifier
from distopt.campaign.feedback import PolicySearch
from distopt.campaign.verification import check_size
from distopt.data.studies import Feedback
from distopt.errors import InputError
from distopt.sampling.simulator import Progress, silent
from distopt.study.folders import adding_to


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
    folder = claim(out)
    verifier = None
    with ExitStack() as stack:
        if replicas or (config.system and config.replicas):
            verifier, physics = stack.enter_context(independent_verifier(config, store))
            check_size(config, verifier.system)
            if store:
                store = stack.enter_context(adding_to(store, physics))
        study, pool = stack.enter_context(studying(config, store, address))
        search = PolicySearch.of(study, pool, method, points, progress)
        if verifier:
            with simulating(config, verifier.system, store, progress) as simulator:
                result = search.verified(verifier, simulator, trials)
        else:
            result = search.predicted()
    return save(result, folder, config)
