"""Why a protocol gives its yield."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from distopt.analysis.explaining import Explainer
from distopt.api.notebooks import notebook_bar
from distopt.api.optimizing import optimize
from distopt.api.outputs import claim, save
from distopt.api.reporting import answers
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    asked_duration,
    is_folder,
    open_source,
    with_goal,
)
from distopt.api.yields import model_values
from distopt.config import build
from distopt.config.identity import same_settings
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.data.explanations import Explanation
from distopt.data.results import Result
from distopt.errors import InputError
from distopt.io import folder
from distopt.io.protocols import load_protocol
from distopt.sampling.simulator import Progress
from distopt.study.counting import latest_round
from distopt.study.goal import unconstrained
from distopt.study.stored_results import stored_result
from distopt.study.study import Study, open_study

log = logging.getLogger("distopt")


def explain(
    source: Source,
    protocol: str | Path | Protocol | None = None,
    out: str | Path | None = None,
    *,
    at: Mapping[str, float] | None = None,
    errors: Mapping[str, float] | None = None,
    linear: bool = False,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Explanation:
    """Says by which pathways a protocol reaches the target, where the rest ends, and what matters.

    It needs no new simulation.

    Args:
        source: A run's folder, the folder of `optimize`, or a config that names a model.
        protocol: A `Protocol`, or a table like protocol.csv. By default, it is the folder's
            optimum beside its best constant. If the folder has none for this question, the model
            is optimized first.
        out: A new folder for the results. By default, nothing is written.
        at: Constant parameters, in place of a protocol.
        errors: By parameter, the error whose cost in yield is wanted.
        linear: Whether the table's rows are joined by straight lines.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        Populations, committors, traps and pathways. A constant protocol also has its timescales.

    Raises:
        InputError: If the protocol leaves the feasibility set, or changes between two lags.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> found = distopt.explain("runs/quick")
        >>> round(found.final_yield + sum(trap.share for trap in found.traps), 6)
        1.0
    """
    if at is not None and protocol is not None:
        raise InputError("Both a protocol and --at are given. Leave out one of them.")
    path = claim(out)
    changes = with_goal(overrides, start, target, None if protocol else duration)
    result = None
    answered = None
    if is_folder(source) and folder.read_result(home := Path(str(source))):
        result, answered, _ = stored_result(home)
    config, store = open_source(source, changes)
    if given := _constant(at, config) if at is not None else protocol:
        loaded = load_protocol(given, config, asked_duration(config, overrides, duration), linear)
        study = open_study(config, store)
        result = None
    else:
        kept = None
        if result and answered and same_settings(answered, config):
            kept = open_study(config, store, last_round=result.rounds - 1)
        if not (result and kept and answers(result, kept) and _has_same_terms(result, kept)):
            log.info("No result answers this question yet, so the model is optimized first.")
            result = optimize(source, overrides=changes, address=address, progress=progress)
            kept = open_study(config, store, last_round=result.rounds - 1)
        study = kept
        loaded = result.protocol
    progress("Explaining", 0, 1)
    values = model_values(study, loaded)
    problem = replace(unconstrained(study, len(values)), apparatus=build.apparatus(config))
    explainer = Explainer(study, problem, values)
    warnings = study.fit.warnings(explainer.path)
    if store and study.counts and study.counts.round < latest_round(store):
        warnings.append(
            "The run has gone on since this result, and its newer data are left out here. To use "
            "them, name the protocol, or optimize again."
        )
    if problem.parts:
        warnings.append(
            f"The yields here are the plain shares of {' or '.join(config.goal.target)}. "
            "`distopt predict` gives the weighted sum."
        )
    found = replace(explainer.explanation(errors or {}), warnings=warnings)
    if result:
        # With goal.reach, the protocol is shorter than the goal's duration.
        steady = model_values(study, _constant(result.constant.parameters, config))[: len(values)]
        found = replace(found, constant=Explainer(study, problem, steady).explanation(errors or {}))
    elif (values == values[0]).all():
        found = replace(found, kinetics=explainer.kinetics())
    return save(found, path, config)


def _has_same_terms(result: Result, study: Study) -> bool:
    """Whether the user's objective terms are still those that a result was found with.

    Terms that were objects in another script are not at hand, and so cannot have been edited.
    """
    try:
        build.own_terms(study.config)
    except InputError:
        return True
    return not result.identity or result.identity.terms == study.identity.terms


def _constant(point: Mapping[str, float], config: Config) -> Protocol:
    if point.keys() != config.controls.keys():
        raise InputError(
            f"--at gives {', '.join(point) or 'nothing'}, but needs one value for each of "
            f"{', '.join(config.controls)}."
        )
    row = [point[name] for name in config.controls]
    return build.protocol(config, np.tile(row, (build.intervals(config), 1)))
