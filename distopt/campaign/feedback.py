"""Freezes a feedback policy, and verifies it by simulation."""

import logging
from dataclasses import replace

import numpy as np

from distopt.arrays import Integers
from distopt.campaign.verification import Verifier, disagreement, run_verifier
from distopt.config import build
from distopt.config.identity import feedback_question
from distopt.control.policy import Observer, Policy
from distopt.data.formats import digest
from distopt.data.policies import Feedback
from distopt.interpolation.cache import CacheMap
from distopt.markov.trajectories import Trajectories
from distopt.sampling.simulator import Simulator
from distopt.store.run import RunStore
from distopt.study.policies import PolicySolution, choose_policy
from distopt.study.scales import sampling_for
from distopt.study.solving import Solution
from distopt.study.study import Study

log = logging.getLogger("distopt")

_NOTABLY_UNKNOWN = 0.02  # of the observations


def choose_frozen(
    store: RunStore | None,
    study: Study,
    solution: Solution,
    run: CacheMap,
    mention_edges: bool = True,
) -> Feedback:
    """The result for a solution's policy, or for an earlier one whose verification has begun.

    On another processor or release, the search may end a little elsewhere. The earlier policy is
    kept if it is for the same data and question, and about as good.
    """
    assert isinstance(solution, PolicySolution)
    found = solution.policy
    asked = feedback_question(study.config), max(0, len(study.history.plans) - 1)
    promised = solution.path.path.yields[-1]
    least = promised - sampling_for(study.config, promised).precision
    plans = [p for p in (store.verifications() if store else ()) if (p.feedback, p.round) == asked]
    begun = [policy for plan in plans if (policy := plan.requests[0].policy)]
    for policy in () if _content(found) in map(_content, begun) else begun:
        if policy.states == found.states and solution.policies.path(policy).path.yields[-1] > least:
            log.info("The policy stays as it was when verification began.")
            return choose_policy(study, replace(solution, policy=policy), run)
    return choose_policy(study, solution, run)


def verify_feedback(found: Feedback, study: Study, simulator: Simulator) -> Feedback:
    """Simulates a policy and the best protocol without feedback, and adds their yields."""
    config = study.config
    policy = found.policy
    system = simulator.samplers.system
    verifier = Verifier(config, system, study.starts(system), "check", study.labels)
    if simulator.archive:
        verifier = run_verifier(study, system, simulator.archive.store)
    observe = build.observer(config, policy.observer) or verifier.starts.states.coarse
    # The name of these runs must change with all that decides what the policy does.
    looks = policy.rows(study.labels, observe)
    purpose = f"{verifier.purpose}-policy{digest(_content(policy), looks)}"
    plan = replace(verifier, purpose=purpose).plan(policy.otherwise, config.replicas, (), policy)
    plan = replace(plan, feedback=feedback_question(config))
    (batches,) = simulator.run([plan], "Verifying the policy")
    verified = verifier.measured(plan, batches, policy.otherwise, simulator)
    warnings = [*disagreement(found.predicted, verified), *verified.warnings, *found.warnings]
    looked = [batch.at(np.arange(0, len(found.protocol.values), policy.every)) for batch in batches]
    unknown = np.concatenate([_rows(policy, each, observe) < 0 for each in looked]).mean()
    if unknown > _NOTABLY_UNKNOWN:
        warnings.append(
            f"{unknown:.1%} of the observations found a state that the model lacks, and followed "
            "the protocol without feedback. Raise feedback.trajectories to learn those states."
        )
    open_loop = None
    count = config.feedback.open_loop_replicas
    if count := config.replicas if count is None else count:
        (open_loop,) = verifier.measure({"protocol": (found.protocol, count)}, simulator)
    return replace(found, verified=verified, open_loop_verified=open_loop, warnings=warnings)


def _rows(policy: Policy, runs: Trajectories, observe: Observer) -> Integers:
    """What a policy has observed in all frames of some runs, as indices of its states."""
    labels = [(*runs.states, None)[code] for code in runs.frames.ravel().tolist()]
    features = None if runs.features is None else np.vstack([*runs.features])
    return policy.rows(labels, observe, features)


def _content(policy: Policy) -> str:
    return digest(policy.courses.round(12), policy.chosen.astype(int), policy.every)
