"""The figure of parameter space: one panel for each pair of parameters, or one for a single one."""

from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from distopt.arrays import Floats
from distopt.config import build
from distopt.interpolation.domain import lattice
from distopt.interpolation.feasible import Neighbourhood
from distopt.report.drawing import (
    BLUE,
    ORANGE,
    WIDTH,
    axis_scale,
    legend_below,
    new_figure,
    new_panels,
    plain,
    unlisted,
)
from distopt.report.findings import Findings, Slice

_PIXELS = 160
_PATH = "#e7298a"
_OUTLINED = {"edgecolors": "black", "linewidths": 0.7, "clip_on": False}


def space_figure(findings: Findings) -> Any:
    slices = findings.slices
    if len(slices[0].axes) == 1:
        return _line(findings, slices[0])
    figure, axes = new_panels(len(slices), 2, 4.2 if len(slices) == 1 else 2.3, 1.2)
    yields = np.array([plane.yields for plane in slices])
    span = float(yields.min(initial=0)), float(yields.max())
    for ax, plane in zip(axes, slices, strict=True):
        image = _plane(ax, findings, plane, span)
        nodes = _nodes(ax, findings, plane.axes)
    place = {"ax": list(axes), "location": "top", "aspect": 40, "shrink": 0.9}
    figure.colorbar(image, label="predicted yield of a constant protocol", **place)
    _round_bar(figure, nodes, list(axes))
    legend_below(figure, axes[0], 3)
    return figure


def _plane(ax: Any, findings: Findings, plane: Slice, span: tuple[float, float]) -> Any:
    domain = findings.study.domain
    axes = list(plane.axes)
    x, y = plane.axes
    pixels = [domain.ticks(j, _PIXELS) for j in axes]
    fine = lattice(pixels)
    points = np.tile(findings.constant, (len(fine), 1))
    points[:, axes] = fine
    yields = RegularGridInterpolator(plane.ticks, plane.yields)(fine)
    shown = np.where(domain.contains(points), yields, np.nan).reshape(_PIXELS, _PIXELS).T
    ax.set(xscale=axis_scale(domain, x), yscale=axis_scale(domain, y))
    image = ax.pcolormesh(*pixels, shown, shading="nearest", clim=span, rasterized=True)
    image.set_label(unlisted(f"yield of a constant, with {domain.names[x]} as x"))
    path = findings.result.protocol.values[:, axes]
    ax.plot(*path.T, color="white", linewidth=3.2, clip_on=False, zorder=4)
    ax.plot(*path.T, ".-", color=_PATH, markersize=4, clip_on=False, zorder=4, label="protocol")
    for point, marker, size, colour, label in (
        (path[0], ">", 70, _PATH, "its start"),
        (path[-1], "s", 45, _PATH, "its end"),
        (findings.constant[axes], "*", 170, ORANGE, "best constant"),
    ):
        ax.scatter(*point, size, colour, marker=marker, label=label, zorder=5, **_OUTLINED)
    ax.set(xlim=_view(findings, x), ylim=_view(findings, y), facecolor="#eeeeee")
    ax.set(xlabel=plain(domain.names[x]), ylabel=plain(domain.names[y]))
    return image


def _line(findings: Findings, line: Slice) -> Any:
    (j,) = line.axes
    (ticks,) = line.ticks
    domain = findings.study.domain
    protocol = findings.result.protocol
    figure, axes = new_figure(2, 1, (WIDTH, 4.8), sharex=True)
    upper, lower = axes[:, 0]
    points = np.tile(findings.constant, (len(ticks), 1))
    points[:, j] = ticks
    upper.plot(
        ticks,
        np.where(domain.contains(points), line.yields, np.nan),
        color=BLUE,
        label=unlisted("constant"),
    )
    best = findings.constant[j], np.interp(findings.constant[j], ticks, line.yields)
    upper.scatter(*best, 170, ORANGE, marker="*", label="best constant", zorder=5, **_OUTLINED)
    limits = min(0, line.yields.min()), 1.1 * upper.get_ylim()[1]
    upper.set(ylabel="predicted yield\nof a constant protocol", ylim=limits)
    _round_bar(figure, _nodes(upper, findings, line.axes), [upper, lower])
    edges = np.append(protocol.times, protocol.duration)
    style = {"orientation": "horizontal", "baseline": None, "color": _PATH, "linewidth": 2}
    lower.stairs(protocol.values[:, j], edges, label=unlisted("protocol"), **style)
    lower.set(xlabel=plain(domain.names[j]), ylabel="time in the protocol", ylim=(0, edges[-1]))
    lower.set(xscale=axis_scale(domain, j), xlim=_view(findings, j))
    legend_below(figure, upper, 2)
    return figure


def _nodes(ax: Any, findings: Findings, axes: tuple[int, ...]) -> Any:
    """Draws the nodes, shaded by their round and with the earliest on top.

    With one parameter, they stand on its axis.
    """
    nodes = findings.result.nodes[::-1]
    if not nodes:
        return None
    places = findings.study.history.points(findings.study.domain.names)[::-1].T[[*axes]]
    x, y = (*places, np.zeros(len(nodes)))[:2]
    rounds = [node.round for node in nodes]
    shading = {"cmap": "Greys", "vmin": 0, "vmax": max(1, *rounds)}
    if isinstance(findings.study.domain, Neighbourhood):  # they are many, and off the slice
        return ax.scatter(x, y, 1.5, rounds, label="nodes", zorder=3, linewidths=0, **shading)
    return ax.scatter(x, y, 30, rounds, label="nodes", zorder=3, **shading, **_OUTLINED)


def _round_bar(figure: Any, nodes: Any, axes: list[Any]) -> None:
    if nodes is not None and nodes.get_array().any():
        bar = figure.colorbar(nodes, ax=axes, label="round of a node", aspect=40, shrink=0.7)
        bar.ax.locator_params("y", integer=True)


def _view(findings: Findings, j: int) -> Floats:
    """The axis limits of parameter j: the feasibility set, and the bounds unless they dwarf it."""
    domain = findings.study.domain
    bounds = build.bounds(findings.study.config)
    width = np.where(domain.extent, domain.extent, bounds.scale)
    low = np.maximum(bounds.lower, domain.moved(domain.lower, -width / 2))
    high = np.minimum(bounds.upper, domain.moved(domain.upper, width / 2))
    return np.array([domain.moved(low, -0.04 * width)[j], domain.moved(high, 0.04 * width)[j]])
