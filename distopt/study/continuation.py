"""Fits a config to the data that a run already has, so that the run can go on under it."""

import math
from itertools import takewhile
from typing import Any

import numpy as np

from distopt.arrays import SAME_VALUE, tidy_time
from distopt.config import build
from distopt.config.checks import MAX_CELLS
from distopt.config.load import read_config
from distopt.config.schema import Config, Parameter
from distopt.data.plans import Plan
from distopt.data.rounds import History
from distopt.errors import InputError
from distopt.study.lattice import connecting_edge, earlier_configs, spacings
from distopt.study.scales import spaced_by_log, with_logs


def continued(config: Config, history: History, frame_time: float) -> Config:
    """The config with the defaults that follow from a run's data. Doing it twice changes nothing.

    Raises:
        InputError: If the data cannot answer this config.
    """
    if config.imported and not history.sources:
        raise InputError(
            "This config belongs to a run of imported data. Give that run's folder as --out, or "
            "remove the key `imported` to sample from nothing."
        )
    if not history.plans:
        return config
    _check_data(config, history, frame_time)
    config = with_logs(config, _logs_of_the_run(config, history), history)
    parameters = config.to_dict()["parameters"]
    changes: dict[str, Any] = {"parameters": parameters}
    for first in earlier_configs(history)[:1]:
        _keep_distances(config, first, parameters)
    if history.sources:
        changes |= {"imported": history.sources, "sampling.frame_time": frame_time}
    if history.imported:
        imports = History([*takewhile(lambda plan: plan.imported, history.plans)])
        _follow_import(read_config(config, changes), imports, parameters)
    return read_config(config, changes)


def _logs_of_the_run(config: Config, history: History) -> list[str]:
    """The names of the parameters that the run treats on a logarithmic scale.

    Either an earlier round did so, or their imported values are spaced by factors.
    """
    names = list(config.controls)
    found = [name for c in earlier_configs(history)[-1:] for name, p in c.controls.items() if p.log]
    if history.imported:
        imports = History([*takewhile(lambda plan: plan.imported, history.plans)])
        ramps = (plan.values(r, names) for plan, r in imports.counted() if r.node is None)
        points = np.vstack([imports.points(names), *ramps])
        found += [name for name, own in zip(names, points.T, strict=True) if spaced_by_log(own)]
    return found


def _keep_distances(config: Config, first: Config, parameters: dict[str, Any]) -> None:
    """Writes the first config's scale and spacing into `parameters` as defaults, if bounds changed.

    Otherwise narrowing the bounds would change the fit, and with it the yield of every protocol.
    """
    before = build.bounds(first)
    steps = spacings(first)
    for name, scale in zip(before.names, before.scale.tolist(), strict=True):
        now = config.controls.get(name)
        then = first.controls[name]
        if now and now.bounds != then.bounds and bool(now.log) == bool(then.log):
            parameters[name].setdefault("scale", now.physical(scale))
            parameters[name].setdefault("spacing", _allowed(steps[name], now))


def _follow_import(config: Config, history: History, parameters: dict[str, Any]) -> None:
    """Sets each parameter's initial range and default spacing from the imported nodes, in place."""
    bounds = build.bounds(config)
    points = history.points(bounds.names)
    ticks = [np.unique(column) for column in points.T]
    varying = sum(len(own) > 1 for own in ticks)
    has_ramps = any(request.node is None for request in history.plans[0].requests)
    is_grid = math.prod(map(len, ticks)) <= 3 * len(points)
    scattered = 0 if is_grid else connecting_edge(points, bounds) / math.sqrt(varying)
    for name, own, scale in zip(bounds.names, ticks, bounds.scale.tolist(), strict=True):
        parameters[name]["initial"] = [own[0], own[-1]]
        if len(own) > 1:
            parameter = config.controls[name]
            gap = np.diff([*map(parameter.coordinate, own)]).max() if is_grid else scattered * scale
            # The nodes of ramps are close together, and say nothing of how fine a model must be.
            gap = max(gap, parameter.extent / 4) if has_ramps else gap
            parameters[name].setdefault("spacing", _allowed(gap, parameter))


def _allowed(spacing: float, parameter: Parameter) -> float:
    """Converts a node spacing to a value for the config, raised if need be to the least allowed."""
    return tidy_time(parameter.physical(max(spacing, parameter.extent / (MAX_CELLS - 1))))


def _check_data(config: Config, history: History, frame_time: float) -> None:
    if config.model.name:
        raise InputError(
            "model.name takes the place of data, so it cannot go with a run that has sampled or "
            "imported ones. Choose a new folder."
        )
    for plan in history.plans:
        _check_parameters(config, plan)
        if plan.config.get("clusters") not in (None, config.to_dict().get("clusters")):
            raise InputError(
                "The run's frames were labelled by another bond rule than this [clusters]. Restore "
                "it, or choose a new folder."
            )
    if not math.isclose(config.sampling.frame_time or frame_time, frame_time, rel_tol=1e-9):
        raise InputError(
            f"sampling.frame_time is {config.sampling.frame_time:g}, but the data's frames are "
            f"{frame_time:g} apart. Remove the key."
        )


def _check_parameters(config: Config, plan: Plan) -> None:
    """Raises unless a round's nodes have the config's parameters and fixed values."""
    for node in plan.nodes:
        values = {n: x for n, x in plan.fixed.items() if n in config.controls} | node.parameters
        known = values.keys()
        if not config.controls.keys() <= known <= config.parameters.keys():
            raise InputError(
                f"The data have the parameters {', '.join(known)}, but the config controls "
                f"{', '.join(config.controls)}. Give them the same names."
            )
        for name, parameter in config.controls.items():
            if parameter.log and values[name] <= 0:
                raise InputError(
                    f"The data have a node at {name} = {values[name]:g}, which has no "
                    f"logarithm. Remove parameters.{name}.log."
                )
        for name in known & config.fixed.keys():
            if not math.isclose(values[name], config.fixed[name], rel_tol=SAME_VALUE):
                raise InputError(
                    f"The data have a node at {name} = {values[name]!r}, but {name} has "
                    f"the value {config.fixed[name]:g}. Give bounds that hold all nodes."
                )
