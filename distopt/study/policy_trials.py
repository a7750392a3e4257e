"""Reads back how the policies of a feedback campaign did when its rounds tested them."""

import numpy as np

from distopt.arrays import tidy_time
from distopt.config.identity import feedback_question
from distopt.control.policy import Policy
from distopt.data.policies import PolicyTrial
from distopt.study.goal import target_states
from distopt.study.study import Study


def policy_trials(study: Study) -> dict[PolicyTrial, Policy]:
    """The counted tests for the study's feedback question, oldest first, with their policies."""
    if not study.counts:
        return {}
    dataset = study.sampled_fit.dataset
    target = target_states(study)
    counted = zip(study.history.counted(), dataset.samples, strict=True)
    batches = {request.name: (request, sample) for (_, request), sample in counted}
    trials = {}
    for plan in study.history.paid(feedback_question(study.config)).plans:
        for trial in plan.contenders:
            names = [name for name in trial.forecasts if name in batches]
            if names and study.asks(trial.question, plan.round - 1):
                ends = np.concatenate([dataset.final_share(batches[n][1], target) for n in names])
                request = batches[names[0]][0]
                assert request.policy
                time = request.frames * request.frame_time
                yields = float(ends.mean()), trial.forecasts[names[0]]
                trials[PolicyTrial(plan.round, tidy_time(time), len(ends), *yields)] = (
                    request.policy
                )
    return trials
