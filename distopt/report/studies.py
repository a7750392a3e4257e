"""Figures of sweeps, fits and lags."""

import itertools
from typing import Any

import numpy as np

from distopt.data.studies import Estimate, LagCheck, Sweep
from distopt.interpolation.domain import Domain
from distopt.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    axis_scale,
    draw_protocol,
    legend_below,
    new_figure,
    new_panels,
    plain,
)


def estimate_figure(estimate: Estimate) -> Any:
    """The measured and the fitted curve, the residuals, and the protocol if it varies."""
    extra = 0 if estimate.parameters else len(estimate.protocol.names)
    ratios = [2.5, *[1] * (1 + extra)]
    figure, axes = new_figure(
        2 + extra, 1, (6.5, 1.3 * sum(ratios)), sharex=True, height_ratios=ratios
    )
    curve, residuals, *protocol_axes = axes[:, 0]
    style = {"fmt": "o", "markersize": 3, "color": GREY, "elinewidth": 0.8}
    curve.errorbar(estimate.times, estimate.measured, estimate.errors, label="measured", **style)
    curve.plot(estimate.times, estimate.fitted, color=BLUE, linewidth=2, label="fitted", zorder=3)
    curve.set_ylabel("yield")
    curve.legend(frameon=False)
    residuals.axhline(0, color=BLUE)
    residuals.errorbar(estimate.times, estimate.residuals, estimate.errors, **style)
    residuals.set_ylabel("residual")
    if extra:
        draw_protocol(protocol_axes, estimate.protocol)
    else:
        residuals.set_xlabel("time")
    return figure


def lag_figure(check: LagCheck) -> Any:
    """Plots the sampled populations, pooled over the nodes, and those predicted at each lag."""
    from matplotlib import colormaps

    figure, axes = new_panels(len(check.names), 2, 2.1, 0.6)
    colours = colormaps["plasma"](np.linspace(0, 0.85, len(check.curves)))
    finest = check.curves[0]
    for j, (ax, name) in enumerate(zip(axes, check.names, strict=True)):
        times = np.arange(finest.sampled.shape[1]) * check.rows[0]["lag"]
        ax.plot(
            times,
            finest.pooled(finest.sampled)[:, j],
            color="#bbbbbb",
            linewidth=5,
            label="sampled",
        )
        for curves, row, colour in zip(check.curves, check.rows, colours, strict=True):
            predicted = curves.pooled(curves.predicted)[:, j]
            ax.plot(
                np.arange(len(predicted)) * row["lag"],
                predicted,
                color=colour,
                label=f"lag {row['lag']:g}",
            )
        ax.set(xlabel="time", ylabel="" if j % 2 else "population")
        ax.set_title(plain(name), size="medium")
    legend_below(figure, axes[0], 4)
    return figure


def sweep_figure(sweep: Sweep, domain: Domain) -> Any:
    table = {key: np.array([row[key] for row in sweep.rows]) for key in sweep.rows[0]}
    if sweep.over == "constant":
        return _map_figure(table, domain)
    figure, axes = new_figure(1, 1, (6.5, 4))
    ax = axes[0, 0]
    swept = table[sweep.over]
    ax.fill_between(swept, table["low"], table["high"], color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(swept, table["predicted"], "o-", color=BLUE, label="optimized")
    ax.plot(swept, table["constant"], "s-", color=ORANGE, label="best constant")
    label = "equilibrium at that constant" + ("" if table["unique"].all() else " (not unique)")
    ax.plot(swept, table["equilibrium"], "--", color=GREY, label=label)
    if sweep.over == "smoothing" and swept.max() > 0:
        ax.set_xscale(
            **({"value": "log"} if swept.min() else {"value": "symlog", "linthresh": swept[1]})
        )
    ax.set(xlabel=sweep.over, ylabel="predicted yield", ylim=(0, None))
    ax.legend(frameon=False)
    return figure


def _map_figure(table: dict[str, Any], domain: Domain) -> Any:
    """Maps the yield of constant protocols, with a row of panels for each pair of parameters.

    Each point shows the best yield over any other parameters.
    """
    varying = list(itertools.compress(domain.names, domain.width))
    titles = {"predicted": "predicted yield", "equilibrium": "equilibrium yield"}
    if len(varying) < 2:
        figure, axes = new_figure(1, 1, (6.5, 4))
        name = (varying or domain.names)[0]
        for (key, title), color in zip(titles.items(), (BLUE, GREY), strict=True):
            axes[0, 0].plot(table[name], table[key], color=color, label=title)
        axes[0, 0].set(xlabel=plain(name), ylabel="yield of a constant protocol")
        axes[0, 0].set_xscale(axis_scale(domain, domain.names.index(name)))
        axes[0, 0].legend(frameon=False)
        return figure
    pairs = list(itertools.combinations(varying, 2))
    figure, axes = new_figure(len(pairs), 2, (9, 3.6 * len(pairs)))
    for row, pair in zip(axes, pairs, strict=True):
        for ax, (key, title) in zip(row, titles.items(), strict=True):
            x, y = (axis_scale(domain, domain.names.index(name)) for name in pair)
            ax.set(xscale=x, yscale=y)
            image = _draw_map(ax, table, pair, key)
            label = f"{title}, best over the others" if len(varying) > 2 else title
            figure.colorbar(image, ax=ax, label=label)
    return figure


def _draw_map(ax: Any, table: dict[str, Any], pair: tuple[str, str], key: str) -> Any:
    """Colours the cells of a regular grid by `table[key]`, and leaves those without data blank."""
    ticks, cells = zip(*(np.unique(table[name], return_inverse=True) for name in pair), strict=True)
    colours = np.full((len(ticks[1]), len(ticks[0])), np.nan)
    np.fmax.at(colours, (cells[1], cells[0]), table[key])
    ax.set(xlabel=plain(pair[0]), ylabel=plain(pair[1]))
    return ax.pcolormesh(*ticks, colours, shading="nearest", vmin=0, cmap="viridis")
