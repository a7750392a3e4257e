"""New protocols from a model that is already there."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from distopt.api.notebooks import notebook_bar
from distopt.api.outputs import add_report, claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    asked_duration,
    open_source,
    studying,
)
from distopt.api.yields import model_values
from distopt.control.protocol import Protocol
from distopt.control.steps import reduce_to_steps
from distopt.data.results import Result
from distopt.data.studies import Simplified, Step
from distopt.estimation.intervals import optimized
from distopt.io.protocols import load_protocol
from distopt.planning.at_nodes import suggested_nodes
from distopt.report.findings import Findings
from distopt.sampling.simulator import Progress
from distopt.study.choice import choose
from distopt.study.conclusions import with_data, with_verdict
from distopt.study.solving import Solution, checked_problem, run_protocols, serve, solve
from distopt.study.study import Study


def optimize(
    source: Source,
    out: str | Path | None = None,
    *,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Result:
    """Optimizes on a model that is already there, with no new simulation.

    Args:
        source: A run's folder, or a config that names a model.
        out: A new folder for the results. By default, nothing is written.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The protocol and its predicted yield. `verify` can simulate it.

    Raises:
        InputError: If the config or an argument is wrong.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> distopt.optimize("runs/quick", duration=1.5).protocol.values.shape
        (10, 2)
    """
    config, store = open_source(source, overrides, start, target, duration)
    folder = claim(out)
    with ThreadPoolExecutor(1) as helper, studying(config, store, address) as (study, pool):
        problem = checked_problem(study)
        progress("Optimizing", 0, 1)
        run = serve(pool, study, problem)
        solution = solve(study, run, problem, run_protocols(study))
        result = with_verdict(choose(study, solution, run))
        finished = helper.submit(_with_its_run, result, study, solution, folder)  # while Ray ends
    result = finished.result()
    save(result, folder, config)
    add_report(folder, Findings(result, study), progress)
    return result


def _with_its_run(result: Result, study: Study, solution: Solution, folder: Path | None) -> Result:
    """The result, with its run's path, nodes and cost.

    If the run has no system to simulate with, it also suggests nodes for the user to simulate.
    """
    if not study.store:
        return result
    home = study.store.path.parent.resolve()
    place = os.path.relpath(home, folder.resolve()) if folder else str(home)
    result = replace(with_data(result, study), run=place)
    if study.config.system or not study.kind.constant_runs_suffice:
        return result
    return replace(result, suggestions=suggested_nodes(study, solution, result.rounds))


def simplify(
    source: Source,
    protocol: str | Path | Protocol,
    out: str | Path | None = None,
    *,
    steps: int,
    ramps: bool = True,
    linear: bool = False,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Simplified:
    """Reduces a protocol to a few holds and ramps, and optimizes those.

    Args:
        source: A run's folder, or a config that names a model.
        protocol: A `Protocol`, or a table like protocol.csv.
        out: A new folder for the results. By default, nothing is written.
        steps: How many holds and ramps there may be.
        ramps: Whether a step may be a ramp.
        linear: Whether the table's rows are joined by straight lines.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The steps, and their predicted yield beside that of the original.

    Raises:
        InputError: If the protocol leaves the feasibility set, or the steps are too few.

    Example:
        >>> len(distopt.simplify("runs/quick", "runs/quick/protocol.csv", steps=1).steps)
        1
    """
    config, store = open_source(source, overrides, start, target)
    loaded = load_protocol(protocol, config, asked_duration(config, overrides, duration), linear)
    folder = claim(out)
    with studying(config, store, address) as (study, pool):
        values = model_values(study, loaded)
        study = study.with_settings({"goal.duration": loaded.duration})
        problem = checked_problem(study)
        progress("Optimizing the steps", 0, 1)
        run = serve(pool, study, problem)
        method = study.search.method
        reduced = reduce_to_steps(run, problem, values, steps, ramps, method)
        chosen = optimized(replace(problem, smoothing=0), reduced.values, method, reduced.knots())
        predicted, original = study.fit.predict([chosen, optimized(problem, values, method)], run)
    rows = list(map(study.domain.named, reduced.values))
    table = [
        Step(predicted.times[begin], predicted.times[end], rows[begin], rows[end - 1])
        for begin, end in zip(reduced.edges, reduced.edges[1:], strict=False)
    ]
    warnings = [*study.edge_warnings(reduced.values), *predicted.warnings]
    simple = replace(loaded, values=reduced.values)
    return save(Simplified(simple, table, predicted, original, warnings), folder, study.config)
