"""Reads back how the policies of a feedback campaign did when its rounds tested them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distopt.arrays import tidy_time
from distopt.config.identity import feedback_question
from distopt.control.policy import Policy
from distopt.data.policies import PolicyTrial
from distopt.data.results import Yield, yield_text
from distopt.estimation.comparisons import Comparison
from distopt.estimation.proportions import wilson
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


def pooled(trials: Sequence[PolicyTrial]) -> Comparison:
    """All runs of some trials, against what was forecast for them."""
    if not (sizes := [trial.replicas for trial in trials]):
        return Comparison()
    means = np.average([(t.observed, t.forecast) for t in trials], axis=0, weights=sizes)
    return Comparison(float(means[0]), float(means[1]), sum(sizes))


def calibrated(predicted: Yield, trials: Sequence[PolicyTrial], precision: float) -> Yield:
    """The prediction, corrected by the later half of the trials if they belie their forecasts.

    Those came from the same search on the same states, so they show what no refit can: how far a
    policy exploits the states' memory. A policy tries until it succeeds, so the correction is a
    factor on the number of tries, which is a power of the chance to fail.
    """
    # The first trial tests a policy that was chosen before any policy had run.
    tested = pooled(trials[max(len(trials) // 2, 1) :])
    if not tested.contradicts(precision):
        return predicted
    ends = wilson(np.array(tested.observed), np.array(tested.replicas)).ravel()
    shares = np.array([tested.observed, *ends, tested.predicted]).clip(1e-9, 1 - 1e-9)
    powers = np.log1p(-shares[:3]) / np.log1p(-shares[3])
    curve, low, high = (1 - (1 - np.array(predicted.curve)) ** powers[:, None]).tolist()
    warning = (
        f"The last {tested.replicas:,} runs under a policy gave {yield_text(tested.observed)}, "
        f"where the model had forecast {yield_text(tested.predicted)}. So its own prediction of "
        f"{yield_text(predicted.value)} was corrected. Finer states would give a better policy."
    )
    band = [[*ends] for ends in zip(low, high, strict=True)]
    changes = {"value": curve[-1], "low": low[-1], "high": high[-1], "curve": curve, "band": band}
    return replace(predicted, **changes, warnings=[*predicted.warnings, warning])
