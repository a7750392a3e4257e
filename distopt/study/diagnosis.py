"""Tests whether a model is Markov. If not, it says where it fails and what would do better."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distopt.arrays import Flags, Floats, tidy_time
from distopt.config import build
from distopt.data.studies import Alternative, Departure, LagCheck
from distopt.errors import InputError
from distopt.estimation.dataset import Dataset
from distopt.estimation.forecasts import simplest_best
from distopt.estimation.learning import feature_count, with_features
from distopt.markov.labels import Label, label_text
from distopt.study.beginnings import start_distribution, start_sources
from distopt.study.counting import undivided
from distopt.study.goal import target_states
from distopt.study.learned_states import Learning
from distopt.study.study import Study

_REGIONS = 9
_LAG_FACTORS = (1, 2, 4, 0.5)


def judge_lag(study: Study) -> LagCheck:
    """Tests whether the model is Markov at its lag, for the study's start, target and duration."""
    if not study.counts:
        raise InputError("This model was given, not sampled, so there is no lag to check.")
    name = " or ".join(study.config.goal.target)
    return study.sampled_fit.lag_checker.judge(*_question(study), name)


def diagnose(study: Study) -> LagCheck:
    """The verdict on the lag, with where the model fails, and other lags and states ranked."""
    check = judge_lag(study)
    fit = study.sampled_fit
    curves = fit.lag_checker.by_region(*_question(study), study.domain.spread(_REGIONS))
    assert curves.points is not None
    departures = [
        Departure(
            study.domain.named(curves.points[group]),
            tidy_time(time * check.lag),
            check.names[states],
            float(curves.sampled[group, time, states]),
            float(curves.predicted[group, time, states]),
        )
        for group, time, states in curves.departures()
    ]
    states = fit.local.states
    visits = dict(zip(states, fit.local.visits.sum(axis=1), strict=False))
    memory = sorted(
        study.kind.not_markov(fit.dataset, fit.local.lag_frames), key=lambda s: -visits[s]
    )
    check = replace(check, departures=departures, memory=[*map(label_text, memory)])
    if not (scored := [*_alternatives(study)]):
        return check
    alternatives, errors = zip(*scored, strict=True)
    ranked = sorted(alternatives, key=lambda each: each.error)
    best = simplest_best(errors, fit.dataset)
    return replace(check, alternatives=ranked, best=alternatives[best] if best else None)


def best_settings(study: Study, lags: Collection[float]) -> dict[str, Any]:
    """The keys that give the best forecasts with one of these `lags`. Empty if the study's own do.

    Whether states are divided is left to each round.
    """
    scored = [(each, errors) for each, errors in _alternatives(study) if each.lag in lags]
    best = simplest_best([errors for _, errors in scored], study.sampled_fit.dataset)
    settings = scored[best][0].settings if best else {}
    return {key: value for key, value in settings.items() if key != "model.learn"}


def _question(study: Study) -> tuple[Flags, Flags, int]:
    """The start's states, the target's, and the duration in lags."""
    start = np.ones(len(study.model.states), bool)
    if study.config.goal.start or study.model.start:
        start = start_distribution(study.model, start_sources(study)) > 0
    return start, target_states(study), build.intervals(study.config)


def _alternatives(study: Study) -> Iterator[tuple[Alternative, Floats]]:
    """Each lag with each kind of states, with its forecasts' errors. The run's own is first."""
    counts = study.counts
    assert counts and study.store and study.states
    config = study.config
    own = counts.local.lag_frames
    duration = own * build.intervals(config)
    frame_time = study.store.frame_time
    lags = [int(own * each) for each in _LAG_FACTORS if own * each % 1 == 0]
    lags = [lag for lag in lags if duration % lag == 0 and (lag <= own or 4 * lag <= duration)]
    target = study.states.matching(config.goal.target, study.labels)
    learning = Learning(
        tuple(config.goal.target), config.goal.duration, study.lattice.bounds, config.seed
    )
    maps: dict[str, tuple[dict[Label, Label], dict[str, Any]]] = {
        "the states": (counts.state_of, {})
    }
    for name, function in study.kind.other_states().items():
        cut = {function(x) for x in target} & {function(x) for x in counts.state_of.keys() - target}
        state_of = {x: x if function(x) in cut else function(x) for x in counts.state_of}
        if not any(_join_alike(state_of, earlier) for earlier, _ in maps.values()):
            maps[f"the {name}"] = state_of, {"model.states": name}
    data = undivided(study.store, counts, list(config.controls), {})
    has_features = bool(feature_count(data))
    data = with_features(data) if has_features else data
    for name, (state_of, settings) in maps.items():
        dataset = Dataset.of(data.samples, data.nodes, frame_time, state_of, data.lattice)
        folds = learning.folds(dataset, {state_of[label] for label in target}, max(lags))
        folds = study.kind.folds(folds, state_of)
        for lag in lags:
            keys = settings | ({"model.lag": tidy_time(lag * frame_time)} if lag != own else {})
            kinds = {name: folds.errors(lag)}
            if has_features:
                kinds[f"parts of {name}"] = learning.errors(folds, lag)
            for states in sorted(kinds, key=lambda kind: (kind != name) != bool(counts.learned)):
                learns = states != name
                changes = keys | ({"model.learn": learns} if learns != bool(counts.learned) else {})
                if len(errors := kinds[states]):
                    yield (
                        Alternative(
                            tidy_time(lag * frame_time), states, float(errors.mean()), changes
                        ),
                        errors,
                    )


def _join_alike(first: Mapping[Label, Label], second: Mapping[Label, Label]) -> bool:
    """Whether two maps join the same labels into states, whatever they call those."""
    pairs = {(first[label], second[label]) for label in first}
    return len(pairs) == len({*first.values()}) == len({*second.values()})
