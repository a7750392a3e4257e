"""Reads back how the policies of a feedback campaign did when its rounds tested them."""

from typing import NamedTuple

import numpy as np

from distopt.config.identity import feedback_question
from distopt.control.policy import Policy
from distopt.study.goal import target_states
from distopt.study.study import Study


class PolicyTrial(NamedTuple):
    """Runs of a round's `policy` from the start: their yield at the `time` when they ended.

    The `forecast` of that yield was made before they ran.
    """

    round: int
    policy: Policy
    time: float
    replicas: int
    observed: float
    forecast: float


def policy_trials(study: Study) -> list[PolicyTrial]:
    """The counted tests for the study's feedback question, oldest first."""
    if not study.counts:
        return []
    dataset = study.sampled_fit.dataset
    target = target_states(study)
    counted = zip(study.history.counted(), dataset.samples, strict=True)
    batches = {request.name: (request, sample) for (_, request), sample in counted}
    trials = []
    for plan in study.history.paid(feedback_question(study.config)).plans:
        for trial in plan.contenders:
            names = [name for name in trial.forecasts if name in batches]
            if names and study.asks(trial.question, plan.round - 1):
                ends = np.concatenate([dataset.final_share(batches[n][1], target) for n in names])
                request = batches[names[0]][0]
                assert request.policy
                time = request.frames * request.frame_time
                yields = float(ends.mean()), trial.forecasts[names[0]]
                trials.append(PolicyTrial(plan.round, request.policy, time, len(ends), *yields))
    return trials
