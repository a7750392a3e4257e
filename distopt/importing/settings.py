"""The config that a run has after an import."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distopt.arrays import tidy_time
from distopt.config.checks import MAX_INTERVALS, MAX_SAMPLED_PARAMETERS
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.errors import InputError, suggest
from distopt.importing.gathering import Import
from distopt.importing.pieces import Batch
from distopt.interpolation.feasible import MOST_TRIANGULATED
from distopt.io.dialect import known_as

Bounds = Mapping[str, tuple[float, float]]


def derived(new: Import, given: dict[str, Any], bounds: Bounds, changes: dict[str, Any]) -> Config:
    """Builds a config for imported data, deriving the settings that are not `given` from them."""
    ranges = {name: _range(new.batches, name) for name in new.sources.reading.names}
    if sum(low < high for low, high in ranges.values()) > MAX_SAMPLED_PARAMETERS:
        raise InputError(
            f"{', '.join(ranges)} would be over {MAX_SAMPLED_PARAMETERS} parameters. Leave out "
            "columns that are none, with --ignore."
        )
    crowded = len(ranges) > MOST_TRIANGULATED
    parameters = {
        name: {"value": low} if crowded and low == high else {"bounds": [low, high]}
        for name, (low, high) in ranges.items()
    }
    for name in (name for name in ranges if not known_as(name, new.sources.reading.bounded)):
        _check_counter(new.batches, name)
    lag = changes["model.lag"]
    longest = max(batch.duration for batch in new.batches)
    duration = tidy_time(min(int(longest / lag + 1e-6), MAX_INTERVALS) * lag)
    parameters = _with_bounds(parameters | given.get("parameters", {}), bounds)
    return read_config({"goal": {"duration": duration}, **given, "parameters": parameters}, changes)


def extended(new: Import, config: Config, follows_data: bool, bounds: Bounds) -> Config:
    """The config of a run that gains imported data, with any new `bounds`.

    If the config `follows_data`, bounds that were the range of the old data grow to hold the new.
    """
    parameters = config.to_dict()["parameters"]
    nodes = new.history.nodes
    for name in config.controls if follows_data and not config.system else ():
        before = [node.parameters[name] for node in nodes]
        if not before or parameters[name]["bounds"] == [min(before), max(before)]:
            parameters[name]["bounds"] = _range(new.batches, name, before)
    return read_config(config, {"parameters": _with_bounds(parameters, bounds)})


def _range(batches: Sequence[Batch], name: str, others: Sequence[float] = ()) -> list[float]:
    values = np.concatenate([others, *(batch.values.get(name, ()) for batch in batches)])
    return [float(values.min()), float(values.max())]


def _with_bounds(parameters: dict[str, Any], bounds: Bounds) -> dict[str, Any]:
    for given, pair in bounds.items():
        if not (name := known_as(given, parameters)):
            raise InputError(
                f"--bounds names {given!r}, no parameter. {suggest(given, parameters)}"
            )
        parameters[name] = parameters[name] | {"bounds": pair}
        parameters[name].pop("value", None)
    return parameters


def _check_counter(batches: Sequence[Batch], name: str) -> None:
    """Raises for a column of step numbers, which would pass for a ramped parameter."""
    if ramps := [batch.values[name] for batch in batches if not batch.is_constant]:
        steps = np.concatenate([*map(np.diff, ramps)])
        if steps[0] > 0 and not np.ptp(steps) and not (np.concatenate(ramps) % 1).any():
            raise InputError(
                f"{name} rises by {steps[0]:g} in every frame, like a counter. If it is no "
                f"parameter, leave it out with --ignore {name}. If it is one, give it --bounds "
                f"{name}=LOW:HIGH."
            )
