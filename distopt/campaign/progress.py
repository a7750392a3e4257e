"""Reads from a run's store how far it has come, without fitting a model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from distopt.arrays import tidy_time
from distopt.campaign.verification import goal_products, verifying_replicas
from distopt.config import identity
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.data.plans import Plan, Request
from distopt.data.results import Result
from distopt.data.rounds import History
from distopt.data.status import ForecastTest, Status
from distopt.errors import InputError
from distopt.io import folder
from distopt.markov.states import StateMap
from distopt.store.locks import is_running
from distopt.store.run import RunStore
from distopt.study.states import run_states


def run_status(path: Path, config: Config, store: RunStore) -> Status:
    plans = store.plans()
    stored = folder.read_result(path)
    running = is_running(path)
    if running or (stored and any(not plan.feedback for plan in plans[stored["rounds"] :])):
        stored = None  # the run has gone on since
    result = stored and Result.from_dict(stored, config.model.lag, config.fixed)
    history = store.history()
    own = history.paid()
    planned, sampled = own.planned_time(), _sampled(store, own)
    budget = None if math.isinf(config.budget_time) else config.budget_time
    question = plans[-1].feedback if plans else ""
    steered = history.paid(question) if question else History()
    steering = running and bool(question)
    just_imported = plans and plans[-1].imported and not store.outcomes(len(plans) - 1)
    idle = "imported" if just_imported else "stopped"
    protocol, predicted = _best_so_far(config, store)
    left = 0.0
    if steering:  # its budget is not in the config
        left = _verification_left(store) or store.time_left(steered)
    elif not (result or just_imported):
        verifying = verifying_replicas(config) * config.goal.duration
        left = _verification_left(store) or max(budget or 0, planned) - sampled + verifying
    tests = list[ForecastTest]()
    with suppress(InputError):  # without the system's code, new labels have no known state
        rounds = (steered if steering else own).plans
        tests = forecast_tests(config, store, run_states(config, store), rounds)
    return Status(
        state="running" if running else "finished" if result else idle,
        round=len(plans) - 1 if plans else None,
        nodes=sum(len(plan.nodes) for plan in plans),
        sampled_time=sampled,
        planned_time=tidy_time(planned),
        budget_time=budget,
        predicted=result.predicted.value if result else predicted,
        verified=result.verified.value if result and result.verified else None,
        stop_reason=result.stop_reason if result else None,
        protocol=result.protocol if result else protocol,
        tests=tests,
        time_left=tidy_time(left),
        core_hours_left=_core_hours(store, left),
        feedback="running" if steering else _feedback_state(store, question),
        feedback_time=_sampled(store, steered),
    )


def _sampled(store: RunStore, history: History) -> float:
    return tidy_time(history.planned_time() - store.time_left(history))


def _feedback_state(store: RunStore, question: str) -> str | None:
    """How the feedback campaign for a `question` has ended, if there is one."""
    if not question:
        return None
    has_begun = any(plan.feedback == question for plan in _verifications(store))
    return "verified" if has_begun and not _verification_left(store) else "stopped"


def forecast_tests(
    config: Config, store: RunStore, states: StateMap, plans: Sequence[Plan]
) -> list[ForecastTest]:
    """How the runs of these rounds, and of a verification after them, have met their forecasts."""
    tests = []
    for number, requests, forecasts in _forecasts(config, store, plans):
        if not (done := [r for r in requests if not store.segments.frames_left(r)]):
            continue
        batches = [*map(store.segments.trajectories, done)]
        labels = {label for batch in batches for label in batch.states}
        total = sum(
            weight * batch.shares(inside.__contains__)[:, -1].sum()
            for weight, inside in goal_products(config, states, [*labels]).values()
            for batch in batches
        )
        sizes = [request.replicas for request in done]
        forecast = float(np.average([forecasts[request.name] for request in done], weights=sizes))
        planned = sum(request.replicas for request in requests)
        tests.append(ForecastTest(number, planned, sum(sizes), float(total / sum(sizes)), forecast))
    return tests


def _forecasts(
    config: Config, store: RunStore, plans: Sequence[Plan]
) -> Iterator[tuple[int | None, list[Request], Mapping[str, float]]]:
    """Each round's number, its batches near the best protocol, and their forecasts by name."""
    for plan in plans:
        if plan.contenders and identity.same_forecasts(plan.config, config):
            forecasts = plan.contenders[0].forecasts
            yield plan.round, [r for r in plan.requests if r.name in forecasts], forecasts
    if not (frozen := store.frozen()):
        return
    result = Result.from_dict(frozen.result, config.model.lag, config.fixed)
    protocol = result.protocol
    for plan in _verifications(store):
        if np.array_equal(plan.values(plan.requests[0], protocol.names), protocol.values):
            yield None, plan.requests, {r.name: result.predicted.value for r in plan.requests}
            return


def _verifications(store: RunStore) -> list[Plan]:
    """The verifications that follow the latest round."""
    return [plan for plan in store.verifications() if plan.round >= len(store.plans()) - 1]


def _best_so_far(config: Config, store: RunStore) -> tuple[Protocol | None, float | None]:
    outcomes = [outcome for plan in store.plans() for outcome in store.outcomes(plan.round)]
    for outcome in outcomes[::-1]:
        if outcome.goal == config.goal.to_dict():
            values = np.array(outcome.protocol)
            return Protocol(tuple(outcome.names), config.model.lag, values), outcome.predicted
    return None, None


def _verification_left(store: RunStore) -> float:
    """The simulated time that is missing of a verification that has begun."""
    requests = {r.name: r for plan in _verifications(store) for r in plan.requests}.values()
    return sum(store.segments.frames_left(r) * r.replicas * r.frame_time for r in requests)


def _core_hours(store: RunStore, time: float) -> float | None:
    """How long so much simulated `time` takes, at the speed of the latest finished batches."""
    for plan in store.plans()[::-1]:
        done = [r for r in plan.requests if not (plan.imported or store.segments.frames_left(r))]
        if simulated := sum(request.time for request in done):
            seconds = sum(entry.seconds for r in done for entry in store.segments.done(r))
            return time * seconds / simulated / 3600
    return None
