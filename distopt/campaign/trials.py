"""Trial runs of the protocol during a campaign. They steer it, and are never its answer."""

import logging
import math

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.campaign.scales import sampling_for
from distopt.campaign.study import Study
from distopt.campaign.verification import run_verifier
from distopt.control.sensitivity import Sensitivity
from distopt.data.results import Result
from distopt.data.rounds import Trial
from distopt.markov.counts import UNASSIGNED
from distopt.markov.labels import label_text
from distopt.sampling.simulator import Simulator
from distopt.store.run import RunStore
from distopt.systems.base import System

log = logging.getLogger("distopt")

_STANDARD_ERRORS = 2.5


def try_out(
    study: Study, result: Result, found: Sensitivity, system: System, simulator: Simulator
) -> Floats | None:
    """Simulates a result's protocol, if the budget allows, and adds any doubt to its warnings.

    Returns the `surprises` if the simulation contradicts the prediction, and otherwise None.
    """
    assert simulator.archive
    config, number, count = study.config, len(study.history.plans) - 1, study.config.sampling.trial
    if not count:
        return None
    verifier = run_verifier(study, system, simulator.archive.store, "trial")
    plan, cost = verifier.plan(result.protocol, count), count * config.goal.duration
    batch = plan.requests[0].name
    # A resumed run has paid for this very trial already.
    paid = any(n == number and each.batch in (batch, "") for n, each in study.history.trials)
    if not paid and study.history.planned_time() + cost > (config.budget.time or np.inf):
        result.warnings.append("The budget left no room for a trial run of the protocol.")
        return None
    (parts,) = simulator.run([plan], f"Round {number}: trial run")
    observed = verifier.tally(parts, config.model.lag, count)
    simulator.archive.writer.call(
        RunStore.write_trial, number, Trial(count, cost, observed.value, batch)
    )
    log.info("Round %d: a trial run gave %.3f.", number, observed.value)
    replicas, predicted = observed.replicas or count, result.predicted.value
    precision = sampling_for(config, predicted).precision
    if not contradicts(observed.value, replicas, predicted, precision):
        return None
    states, state_of = study.model.states, study.state_of(system)
    frames = [part.over(states, [*map(state_of, part.states)]) for part in parts]
    booked = surprises(np.concatenate(frames), found)
    state = int(abs(booked.sum(axis=0)).argmax())
    log.info(
        "That contradicts the prediction, most of all from the state %s near time %g.",
        label_text(states[state]),
        abs(booked[:, state]).argmax() * config.model.lag,
    )
    result.warnings.append("A trial run contradicted the prediction, and that was not resolved.")
    return booked


def contradicts(observed: float, replicas: int, predicted: float, precision: float) -> bool:
    """Whether two yields differ by more than both the trial's noise and the precision asked for."""
    share = (observed + predicted) / 2
    noise = _STANDARD_ERRORS * math.sqrt(share * (1 - share) / replicas)
    return abs(observed - predicted) > max(noise, precision)


def surprises(frames: Integers, found: Sensitivity) -> Floats:
    """Splits observed minus predicted yield by interval and state.

    `frames` (replicas, intervals + 1) indexes the model's states. If the model is right, a
    replica's expected final yield does not change on average as it moves on; what it gains
    instead is booked where it came from. Frames that the model does not know change nothing.
    """
    count, intervals = len(frames), frames.shape[1] - 1
    booked = np.zeros((intervals, found.adjoint.shape[1]))
    for n in range(intervals):
        known = (frames[:, n] != UNASSIGNED) & (frames[:, n + 1] != UNASSIGNED)
        before, after = frames[known, n], frames[known, n + 1]
        np.add.at(
            booked[n], before, (found.adjoint[n + 1, after] - found.adjoint[n, before]) / count
        )
    return booked
