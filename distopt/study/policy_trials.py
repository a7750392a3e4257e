"""Reads back how the policies of a feedback campaign did when its rounds tested them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, tidy_time
from distopt.config.identity import feedback_question
from distopt.control.policy import Policy
from distopt.data.policies import PolicyTrial
from distopt.data.yields import Yield, yield_text
from distopt.estimation.comparisons import Comparison
from distopt.estimation.proportions import wilson
from distopt.study.goal import target_states
from distopt.study.study import Study


class TriedPolicy(NamedTuple):
    """A `trial`, the `policy` that it tested, and the mean yield of its runs after each lag."""

    trial: PolicyTrial
    policy: Policy
    yields: Floats


def tried_policies(study: Study) -> list[TriedPolicy]:
    """The counted tests for the study's feedback question, oldest first."""
    if not study.counts:
        return []
    in_target = np.append(target_states(study), 0.0)
    counted = zip(study.history.counted(), study.sampled_fit.dataset.samples, strict=True)
    batches = {request.name: (request, sample) for (_, request), sample in counted}
    tried = []
    for plan in study.history.paid(feedback_question(study.config)).plans:
        for contender in plan.contenders:
            names = [name for name in contender.forecasts if name in batches]
            if not (names and study.asks(contender.question, plan.round - 1)):
                continue
            request = batches[names[0]][0]
            assert request.policy
            frames = np.vstack([batches[name][1].frames for name in names])
            yields = in_target[frames[:, :: (frames.shape[1] - 1) // request.frames]].mean(axis=0)
            trial = PolicyTrial(
                round=plan.round,
                time=tidy_time(request.frames * request.frame_time),
                replicas=len(frames),
                observed=float(yields[-1]),
                forecast=contender.forecasts[names[0]],
                attempts=request.policy.attempts,
            )
            tried.append(TriedPolicy(trial, request.policy, yields))
    return tried


def pooled(trials: Sequence[PolicyTrial]) -> Comparison:
    """All runs of some trials, against what was forecast for them."""
    if not (sizes := [trial.replicas for trial in trials]):
        return Comparison()
    means = np.average([(t.observed, t.forecast) for t in trials], axis=0, weights=sizes)
    return Comparison(float(means[0]), float(means[1]), sum(sizes))


@dataclass(frozen=True)
class Ageing:
    """How far runs fall behind their forecast as they go on failing.

    `forecast` and `observed` are the yields `halfway` through some trials, in lags, and at their
    end.
    """

    halfway: int
    forecast: Floats
    observed: Floats

    @property
    def share_of_failures_foreseen(self) -> float:
        return float(np.clip((1 - self.forecast[0]) / (1 - self.observed[0] + 1e-9), 1e-3, 1))

    def tries(self, yields: Floats, attempts: int) -> float:
        """The cumulative hazard to expect of a policy, for which the model predicts these `yields`.

        With several `attempts`, no structure grows older than those halfway through the trials.
        """
        gains = np.diff(_hazard(np.array([self.observed, self.forecast])), prepend=0)
        early, late = (gains[0] / gains[1].clip(1e-9)).clip(0, 1)
        young, total = _hazard(yields[[-1 if attempts > 1 else self.halfway, -1]])
        return float(early * young + late * (total - young))


def _hazard(yields: Floats) -> Floats:
    """The cumulative hazard of success, which adds up over independent tries."""
    return -np.log1p(-yields.clip(1e-9, 1 - 1e-9))


def calibrated(
    predicted: Yield, attempts: int, trials: Sequence[PolicyTrial], precision: float
) -> Yield:
    """The yield of a policy of so many `attempts`, corrected if trials have belied the model.

    Those came from the same search on the same states, so they show what no refit can: how far a
    policy exploits the states' memory. A policy tries until it succeeds, so the correction is a
    factor on the number of tries, which is a power of the chance to fail.
    """
    # A policy has several attempts only after the model has been shown wrong.
    alike = [trial for trial in trials if trial.attempts > 1 and attempts > 1]
    # The first trial tests a policy that was chosen before any policy had run.
    tested = pooled(alike[len(alike) // 2 :] or trials[max(len(trials) // 2, 1) :])
    if not (alike or tested.contradicts(precision)):
        return predicted
    ends = wilson(np.array(tested.observed), np.array(tested.replicas)).ravel()
    powers = _hazard(np.array([tested.observed, *ends])) / _hazard(np.array(tested.predicted))
    curves = 1 - (1 - np.array(predicted.curve)[:, None]) ** powers
    warning = (
        f"The last {tested.replicas:,} runs under a policy gave {yield_text(tested.observed)}, "
        f"where the model had forecast {yield_text(tested.predicted)}. So its own prediction of "
        f"{yield_text(predicted.value)} was corrected. Finer states would give a better policy."
    )
    corrected = predicted.along(curves[:, 0], curves[:, 1:])
    return replace(corrected, warnings=[*predicted.warnings, warning])
