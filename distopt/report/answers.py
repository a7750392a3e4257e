"""The figures of an answer, which need no model: protocols, and their yields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.data.results import Baseline, Result
from distopt.data.status import ForecastTest, Status
from distopt.data.yields import Yield
from distopt.errors import InputError
from distopt.interpolation.domain import Domain
from distopt.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    axis_scale,
    draw_protocol,
    legend_below,
    new_panels,
    panel_for_each,
    plain,
    unlisted,
)

# Of a protocol, and of those that it is compared with.
_COLOURS = BLUE, ORANGE, "#009e73", "#cc79a7"


def protocol_figure(
    result: Result, domain: Domain | None = None, actual: Floats | None = None
) -> Any:
    """Plots a result's protocol beside the best constant, and the baselines that were verified.

    The axes span the `domain`. `actual` are the values that an apparatus delivers.
    """
    protocol = result.protocol
    figure, axes = panel_for_each(len(protocol.names))
    draw_protocol(axes, protocol)
    edges = np.append(protocol.times, protocol.duration)
    others = {
        f"best {each.name}": (each.protocol.values, {"color": colour})
        for each, colour in zip(_verified(result), _COLOURS[2:], strict=False)
    }
    if actual is not None and not np.allclose(actual, protocol.values):
        others["actual"] = actual, {"color": "black"}
    if result.plain:
        style = {"color": GREY, "linestyle": ":"}
        others["for an ideal apparatus"] = result.plain.protocol.values, style
    for j, (ax, name) in enumerate(zip(axes, protocol.names, strict=True)):
        constant = result.constant.parameters[name]
        ax.axhline(constant, color=ORANGE, linestyle="--", label="best constant")
        for label, (values, style) in others.items():
            ax.stairs(values[:, j], edges, baseline=None, label=label, **style)
        ax.set_xlim(0, protocol.duration)
        if domain:
            ax.set_yscale(axis_scale(domain, j))
        if domain and domain.width[j]:  # the whole range, so that a ripple looks like one
            margin = domain.extent / 15
            ax.set_ylim(
                domain.moved(domain.lower, -margin)[j], domain.moved(domain.upper, margin)[j]
            )
    legend_below(figure, axes[0], 3)
    return figure


def result_yield_figure(result: Result, target: str) -> Any:
    pairs = {
        "optimized": (result.verified, result.predicted),
        "constant": (result.constant.verified, result.constant.predicted),
        **{each.name: (each.verified, each.predicted) for each in _verified(result)},
    }
    return yield_figure(pairs, target)


def yield_figure(pairs: Mapping[str, tuple[Yield | None, Yield]], target: str) -> Any:
    """Plots the simulated and the predicted yield of some kinds of control, given by name."""
    figure, (ax,) = new_panels(1, 1, 2.8, 0.3 * len(pairs))
    lowest = 0.0
    for (name, (verified, predicted)), colour in zip(pairs.items(), _COLOURS, strict=False):
        for kind, measure, line, shade in (
            ("simulated", verified, "-", 0.28),
            ("predicted", predicted, "--", 0.1),
        ):
            if measure:
                ax.plot(measure.times, measure.curve, line, color=colour, label=f"{name}, {kind}")
                lowest = min(lowest, *measure.curve)
            if measure and measure.band:
                style = {"color": colour, "alpha": shade, "linewidth": 0}
                ends = np.transpose(measure.band)
                ax.fill_between(
                    measure.times, *ends, label=unlisted(f"{name}, {kind}, 95%"), **style
                )
    ax.set(xlabel="time", ylabel=f"yield of {plain(target, 32)}")
    ax.set(xlim=(0, predicted.times[-1]), ylim=(1.1 * lowest, None))
    legend_below(figure, ax, 2)
    return figure


def design_figure(result: Result, domain: Domain) -> Any:
    if not result.design:
        raise InputError("There is no design parameter.")
    figure, axes = new_panels(len(result.design), 2, 2.6, 0.4)
    chosen = result.verified or result.predicted
    errors = [[max(chosen.value - chosen.low, 0)], [max(chosen.high - chosen.value, 0)]]
    label = f"chosen, {'verified' if result.verified else 'predicted'}"
    for ax, (name, design) in zip(axes, result.design.items(), strict=True):
        ax.plot(
            design.values, design.predicted, "o--", color=BLUE, label="best protocol, predicted"
        )
        ax.errorbar(design.value, chosen.value, errors, fmt="*", ms=12, color=ORANGE, label=label)
        ax.set(xlabel=plain(name), ylabel="yield", ylim=(min(0, *design.predicted), None))
        ax.set_xscale(axis_scale(domain, domain.names.index(name)))
    legend_below(figure, axes[0], 2)
    return figure


def current_protocol_figure(status: Status) -> Any:
    if not (protocol := status.protocol):
        raise InputError("There is no protocol yet. The first comes when a round has been sampled.")
    figure, axes = panel_for_each(len(protocol.names))
    draw_protocol(axes, protocol)
    axes[0].set_xlim(0, protocol.duration)
    return figure


def tests_figure(tests: Sequence[ForecastTest]) -> Any:
    if not tests:
        raise InputError("No run has tested a protocol yet.")
    figure, (ax,) = new_panels(1, 1, 2.6, 0.4)
    stages = ["final" if test.round is None else str(test.round) for test in tests]
    ax.plot(stages, [test.forecast for test in tests], "o--", color=BLUE, label="forecast")
    ax.plot(stages, [test.simulated for test in tests], "x", color="black", label="simulated")
    ax.set(xlabel="round", ylabel="yield", ylim=(min(0, ax.get_ylim()[0]), None))
    legend_below(figure, ax, 2)
    return figure


def _verified(result: Result) -> list[Baseline]:
    """The ramp and the two-step protocol, as far as they were simulated."""
    return [baseline for baseline in result.baselines[1:] if baseline.verified]
