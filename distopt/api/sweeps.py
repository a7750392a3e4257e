"""How the predicted yield depends on the duration, the smoothing, or a constant protocol."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

from distopt.actors.interpolants import Interpolants
from distopt.api.outputs import claim, save
from distopt.api.sources import (
    Overrides,
    Source,
    Start,
    Target,
    open_source,
    run_protocols,
    studying,
)
from distopt.arrays import Floats
from distopt.control.constant import Steady
from distopt.control.problem import ModelMap
from distopt.control.protocol import Protocol
from distopt.data.studies import Sweep
from distopt.errors import InputError, suggest
from distopt.estimation.intervals import optimized
from distopt.report.studies import sweep_figure
from distopt.sampling.simulator import Progress, silent
from distopt.study.solving import checked_problem, serve, solve
from distopt.study.study import Study

_KEYS = {"duration": "goal.duration", "smoothing": "optimizer.smoothing"}


def sweep(
    source: Source,
    over: Literal["duration", "smoothing", "constant"],
    values: Sequence[float] = (),
    out: str | Path | None = None,
    *,
    points: int = 441,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Sweep:
    """Optimizes for each of some durations or smoothings, or maps the constant protocols.

    Args:
        source: A run's folder, or a config that names a model.
        over: What varies.
        values: The durations or the smoothings. A map of constants takes none.
        out: A new folder for the results. By default, nothing is written.
        points: The most points in a map of constants.
        start, target, duration: In place of those of the config's goal.
        overrides: New values for config keys, by their dotted names.
        address: That of a Ray cluster to join.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        A row of yields for each value. It includes the equilibrium yield at the row's constant, and
        says whether that is unique.

    Raises:
        InputError: If the config or an argument is wrong.
        TargetError: If the model has never seen the target, or cannot reach it.

    Example:
        >>> len(distopt.sweep("runs/quick", "constant", points=9).rows)
        9
    """
    if over not in (*_KEYS, "constant"):
        raise InputError(f"There is no sweep over {over!r}. {suggest(over, [*_KEYS, 'constant'])}")
    if (over == "constant") == bool(len(values)):
        raise InputError(
            f"A sweep over {over} takes {'no' if len(values) else 'a list of'} values."
        )
    if not 2 <= points <= 100_000:
        raise InputError(f"A map can have 2 to 100,000 points, not {points}.")
    config, store = open_source(source, overrides, start, target, duration)
    folder, variants = claim(out), []
    with studying(config, store, address) as (study, pool):
        if len(values):  # all rows get the accuracy of the longest, so that they can be compared
            study = study.with_settings({_KEYS[over]: max(values)})
            alike = {"optimizer.finalists": study.search.finalists}
            variants = [study.with_settings({_KEYS[over]: v, **alike}) for v in sorted(set(values))]
        for variant in variants or [study]:
            checked_problem(variant)
        if variants:
            result = _optimize_each(over, variants, pool, run_protocols(study), progress)
        else:
            progress("Mapping constant protocols", 0, 1)
            result = _map_constants(study, serve(pool, study, None), points)
    figure = partial(sweep_figure, result, study.domain)
    return save(result, folder, config, {"sweep.png": figure})


def _map_constants(study: Study, run: ModelMap, most: int) -> Sweep:
    grid = study.domain.grid(most, move=False)
    if not len(grid):
        raise InputError(f"No point of a grid of {most} lies in the feasibility set. Ask for more.")
    found = run(partial(study.fit.steady, problem=checked_problem(study)), list(grid))
    rows = [
        {**study.domain.named(point), "predicted": steady.final} | _equilibrium(steady)
        for point, steady in zip(grid, found, strict=True)
    ]
    return Sweep("constant", rows, [], [*study.fit.notes, *_not_unique(found)])


def _optimize_each(
    over: str, variants: list[Study], pool: Interpolants, earlier: list[Floats], progress: Progress
) -> Sweep:
    solutions = []
    for number, variant in enumerate(variants):
        progress(f"Sweeping the {over}", number, len(variants))
        problem = checked_problem(variant)
        run = serve(pool, variant, problem)
        solutions.append(solve(variant, run, problem, earlier))
        earlier = [solutions[-1].optima[0].values]
    last, best = variants[-1], [solution.optima[0].values for solution in solutions]
    method = last.search.method
    scenarios = [optimized(s.problem, s.optima[0].values, method) for s in solutions]
    yields = last.fit.predict(scenarios, run)
    found = [last.fit.steady(last.model, s.constant.values[0], s.problem) for s in solutions]
    rows, warnings = [], _not_unique(found)
    for variant, values, predicted, steady in zip(variants, best, yields, found, strict=True):
        config = variant.config
        swept = config.goal.duration if over == "duration" else config.optimizer.smoothing
        roughness = len(values) / 2 * (last.domain.offsets(values[1:], values[:-1]) ** 2).sum()
        rows.append(
            {
                over: swept,
                "predicted": predicted.value,
                "low": predicted.low,
                "high": predicted.high,
            }
            | ({"worst": predicted.worst.value} if predicted.worst else {})
            | {"roughness": float(roughness), "constant": steady.final}
            | _equilibrium(steady)
        )
        doubts = [*last.edge_warnings(values), *predicted.warnings]
        warnings += [f"At {over} {swept:g}: {doubt}" for doubt in doubts]
    protocols = [Protocol(last.domain.names, last.model.lag, values) for values in best]
    return Sweep(over, rows, protocols, warnings)


def _equilibrium(steady: Steady) -> dict[str, float]:
    return {"equilibrium": steady.equilibrium, "unique": steady.unique}


def _not_unique(found: list[Steady]) -> list[str]:
    count = sum(not steady.unique for steady in found)
    if not count:
        return []
    return [
        f"The equilibrium is not unique in {count} of {len(found)} rows: the model has several "
        "sets of states that it never leaves. Those rows give the limit from the chosen start."
    ]
