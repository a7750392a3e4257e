"""How the predicted yield depends on the duration, the smoothing, or a constant protocol."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

from distopt.analysis.scans import map_constants, optimize_each
from distopt.api.notebooks import notebook_bar
from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Start, Target, open_source, studying
from distopt.data.studies import Sweep
from distopt.errors import InputError, suggest
from distopt.report.studies import sweep_figure
from distopt.sampling.simulator import Progress
from distopt.study.solving import checked_problem, serve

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
    progress: Progress = notebook_bar,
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
        address: The address of a running Ray to join, which may span several machines.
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
    if len(values) and config.goal.reach:
        raise InputError("A sweep compares the best yields at given durations. Remove goal.reach.")
    if over == "smoothing" and config.optimizer.shape:
        raise InputError("Cycles are never smoothed. Remove optimizer.shape for this sweep.")
    folder = claim(out)
    variants = []
    with studying(config, store, address) as (study, pool):
        if len(values):  # all rows get the accuracy of the longest, so that they can be compared
            study = study.with_settings({_KEYS[over]: max(values)})
            alike = {"optimizer.finalists": study.search.finalists}
            variants = [study.with_settings({_KEYS[over]: v, **alike}) for v in sorted(set(values))]
        for variant in variants or [study]:
            checked_problem(variant)
        if variants:
            result = optimize_each(over, variants, pool, progress)
        else:
            progress("Mapping constant protocols", 0, 1)
            result = map_constants(study, serve(pool, study, None), points)
    figure = partial(sweep_figure, result, study.domain)
    return save(result, folder, config, {"sweep.png": figure})
