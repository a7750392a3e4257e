"""Fits a config to imported data: the nodes are given, so the lattice must follow them."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, tidy_time
from distopt.config import build
from distopt.config.checks import MAX_CELLS
from distopt.config.load import read_config
from distopt.config.schema import MAX_NODES, Budget, Config
from distopt.errors import InputError
from distopt.interpolation.feasible import feasibility_set
from distopt.interpolation.simplices import longest_edges
from distopt.store.rounds import Node
from distopt.store.run import RunStore


def for_run(config: Config, store: RunStore | None) -> Config:
    """The config as it applies to a run, if that began with imported data."""
    plans = store.plans()[:1] if store else []
    if store and plans and plans[0].imported:
        return adopt(config, plans[0].nodes, store.frame_time, store.header["config"]["imported"])
    if config.imported:
        raise InputError(
            "This config belongs to a run of imported data. Give that run's folder as --out, or "
            "remove the key `imported` to sample from nothing."
        )
    return config


def adopt(config: Config, nodes: Sequence[Node], frame_time: float, sources: list[str]) -> Config:
    """Settings that the config has are kept. Doing this twice changes nothing."""
    _check(config, nodes, frame_time)
    bounds, parameters = build.bounds(config), config.to_dict()["parameters"]
    points = np.array([[node.parameters[name] for name in bounds.names] for node in nodes])
    edge = _needed_edge(points, config)
    ticks = [np.unique(column) for column in points.T]
    varying = sum(len(own) > 1 for own in ticks)
    is_grid = math.prod(map(len, ticks)) <= 3 * len(points)
    for name, own, scale in zip(bounds.names, ticks, bounds.scale.tolist(), strict=True):
        parameters[name]["initial"] = [own[0], own[-1]]
        if len(own) > 1:
            gap = np.diff(own).max() if is_grid else edge / math.sqrt(varying) * scale
            least = np.ptp(parameters[name]["bounds"]) / (MAX_CELLS - 1)
            parameters[name].setdefault("spacing", tidy_time(max(gap, least)))
    cell = np.array([parameters[name].get("spacing", 0) for name in bounds.names]) / bounds.scale
    longest = tidy_time(1.25 * max(edge, float(np.linalg.norm(cell)))) or None
    changes = {
        "imported": sources,
        "parameters": parameters,
        "sampling.frame_time": frame_time,
        "sampling.max_edge": config.sampling.max_edge or longest,
    }
    if config.budget.nodes == Budget().nodes:
        changes["budget.nodes"] = min(len(nodes) + config.budget.nodes, MAX_NODES)
    return read_config(config, changes)


def _needed_edge(points: Floats, config: Config) -> float:
    """The shortest that puts every node into a simplex, and leaves no cluster of nodes apart."""
    if len(points) == 1:
        return 0.0
    hull = feasibility_set(points, build.bounds(config), math.inf)
    scaled, shortest = hull.scaled(points), np.full(len(points), np.inf)
    np.minimum.at(shortest, hull.simplices, longest_edges(scaled, hull.simplices)[:, None])
    bridge = minimum_spanning_tree(cdist(scaled, scaled)).max() * math.sqrt(scaled.shape[1])
    return float(max(shortest[np.isfinite(shortest)].max(), bridge))


def _check(config: Config, nodes: Sequence[Node], frame_time: float) -> None:
    known = nodes[0].parameters.keys()
    if config.model.name:
        raise InputError("model.name takes the place of data, so it cannot go with imported ones.")
    if not config.controls.keys() <= known <= config.parameters.keys():
        raise InputError(
            f"The data have the parameters {', '.join(known)}, but the config controls "
            f"{', '.join(config.controls)}. Give them the same names."
        )
    for name in known:
        low, high = build.span(config, name)
        for value in (node.parameters[name] for node in nodes):
            if not low <= value <= high:
                allowed = f"the value {low:g}" if low == high else f"bounds {low:g} to {high:g}"
                raise InputError(
                    f"The data have a node at {name} = {value!r}, but {name} has {allowed}. "
                    "Give bounds that hold all nodes."
                )
    if not math.isclose(config.sampling.frame_time or frame_time, frame_time, rel_tol=1e-9):
        raise InputError(
            f"sampling.frame_time is {config.sampling.frame_time:g}, but the data's frames are "
            f"{frame_time:g} apart. Remove the key."
        )
