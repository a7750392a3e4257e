"""The figures of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distopt.errors import InputError, users_code
from distopt.report.answers import design_figure, protocol_figure, result_yield_figure
from distopt.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    WIDTH,
    legend_below,
    new_figure,
    new_panels,
    panel_for_each,
    plain,
    unlisted,
)
from distopt.report.findings import Findings
from distopt.report.flows import flow_figure
from distopt.report.particles import draw_frames
from distopt.report.space import space_figure
from distopt.report.studies import lag_figure

_VISIBLE = 0.002  # of the subunits; larger sizes than those that reach it share the last colour


class Figures:
    """The figures of a result.

    Each method returns a new Matplotlib figure, or raises InputError if there can be none.
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._result = findings.result

    def protocol(self) -> Any:
        """Plots each parameter of the optimized protocol over time, beside the best constant."""
        findings = self._findings
        actual = findings.explainers["optimized"].path.values if self._result.plain else None
        return protocol_figure(self._result, findings.study.domain, actual)

    def yields(self) -> Any:
        """The simulated and the predicted yield over time, with their 95% bands."""
        return result_yield_figure(self._result, self._findings.study.config.yield_name)

    def design(self) -> Any:
        """The best predicted yield against each design parameter."""
        return design_figure(self._result, self._findings.study.domain)

    def cluster_sizes(self) -> Any:
        """Plots a box's mass in clusters of each size, under the protocol and the best constant."""
        from matplotlib import colormaps
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import BoundaryNorm

        masses = self._findings.masses
        protocol = self._result.protocol
        figure, axes = new_figure(2, 1, (WIDTH, 5.4), sharex=True)
        notable = (np.flatnonzero(mass.shares.max(axis=0) > _VISIBLE) for mass in masses.values())
        count = 1 + max(int(sizes.max()) for sizes in notable)
        colours = colormaps["viridis"].resampled(count)
        for ax, (name, mass) in zip(axes[:, 0], masses.items(), strict=True):
            times = np.arange(len(mass.shares)) * protocol.interval
            layers = mass.shares.T[::-1]
            shades = colours(np.arange(len(layers))[::-1])
            sizes = [f"size {n}" for n in range(len(layers), 0, -1)]
            ax.stackplot(
                times, layers, labels=sizes, colors=shades, edgecolor="white", linewidth=0.3
            )
            ax.set(ylabel="share of the subunits", xlim=(0, protocol.duration), ylim=(0, 1))
            ax.set_title(f"{name}, {mass.source}", size="medium")
        axes[-1, 0].set_xlabel("time")
        scale = ScalarMappable(BoundaryNorm(np.arange(count + 1) + 0.5, count), colours)
        ticks = range(1, count + 1, 1 + count // 15)
        bar = figure.colorbar(scale, ax=axes, ticks=ticks, label="cluster size", aspect=30)
        bar.minorticks_off()
        bar.ax.invert_yaxis()
        return figure

    def parameter_space(self) -> Any:
        """The feasibility set, its nodes by round, the constant yields and the protocol's path."""
        return space_figure(self._findings)

    def flows(self) -> Any:
        """The net flows between the groups of states, under the protocol and the best constant."""
        return flow_figure(self._findings)

    def populations(self) -> Any:
        """Plots the populations of groups of states over time, and their flows into the target.

        Predicted populations are lines, and verified ones dots.
        """
        names = self._findings.groups.names
        protocol = self._result.protocol
        figure, axes = new_figure(
            2, 2, (WIDTH, 5.4), sharex=True, sharey="row", height_ratios=(3, 2)
        )
        times = np.append(protocol.times, protocol.duration)
        colours = [*PALETTE[: len(names) - 1], "black"]
        shown = np.unique(np.linspace(0, len(times) - 1, 11).round().astype(int))[1:]
        for (upper, lower), (title, course) in zip(
            axes.T, self._findings.grouped.items(), strict=True
        ):
            for k, (name, colour) in enumerate(zip(names, colours, strict=True)):
                upper.plot(times, course.populations[:, k], color=colour, label=plain(name, 30))
                if course.counted is not None:
                    dots = times[shown], course.counted[shown, k], 9, colour
                    upper.scatter(*dots, clip_on=False, label=unlisted(f"{name}, verified"))
                if k < len(names) - 1:
                    lower.stairs(
                        course.inflows[:, k] / protocol.interval,
                        times,
                        baseline=None,
                        color=colour,
                        label=unlisted(f"{title}: {name}"),
                    )
            upper.set_title(title, size="medium")
            lower.set(xlabel="time", xlim=(0, times[-1]))
        axes[0, 0].set(ylabel="population", ylim=(0, None))
        axes[1, 0].set_ylabel("net flow into the target\nper unit of time")
        legend_below(figure, axes[0, 0], 2 if max(map(len, names)) > 14 else 3)
        return figure

    def losses(self) -> Any:
        """The yield that an error in each parameter costs, for each unit of time that it lasts."""
        losses = self._findings.losses
        protocol = self._result.protocol
        if not losses:
            raise InputError("No parameter may vary, so no error has a cost.")
        figure, axes = panel_for_each(len(losses), sharey=True)
        edges = np.append(protocol.times, protocol.duration)
        for ax, (name, loss) in zip(axes, losses.items(), strict=True):
            ax.axhline(0, color=GREY, linewidth=0.5)
            for label, values, colour in (
                ("too low", loss.low, BLUE),
                ("too high", loss.high, ORANGE),
            ):
                ax.stairs(
                    values / protocol.interval,
                    edges,
                    baseline=None,
                    color=colour,
                    label=label,
                    linewidth=1.5,
                )
            ax.set_title(f"{plain(name)}, off by {loss.size}", size="small", pad=3)
            ax.set_xlim(0, protocol.duration)
        figure.supylabel("yield lost per unit of time", size="medium")
        legend_below(figure, axes[0], 2)
        return figure

    def states(self) -> Any:
        """A saved snapshot of the target and of each group of states, all to one scale."""
        return _snapshots(self._findings.pictures, self._findings.groups.names)

    def learned_states(self) -> Any:
        """A saved snapshot of each of the learned states in which the protocol spends most time."""
        names = [state.name for state in self._findings.learned]
        return _snapshots(self._findings.learned_pictures, names)

    def lags(self) -> Any:
        """Plots the sampled populations, pooled over the nodes, and those predicted at each lag."""
        return lag_figure(self._findings.lag_check)

    def rounds(self) -> Any:
        """Plots each round's predicted yield, and the simulated time that it cost."""
        rounds = self._findings.rounds
        verified = self._result.verified
        solved = {cost.number: cost.outcome for cost in rounds if cost.outcome}
        figure, axes = new_figure(1 + bool(solved), 1, (WIDTH, 4.6 if solved else 2.4), sharex=True)
        upper = axes[0, 0]
        lower = axes[-1, 0]
        lower.bar(
            [cost.number for cost in rounds],
            [cost.time for cost in rounds],
            0.6,
            color=GREY,
            label=unlisted("simulated time"),
        )
        lower.set(xlabel="round", ylabel="simulated time", xlim=(-0.6, len(rounds) - 0.4))
        lower.locator_params("x", integer=True, min_n_ticks=1)
        if not solved:
            return figure
        best, steady = np.transpose([(o.predicted, o.constant_predicted) for o in solved.values()])
        upper.plot(list(solved), best, "o--", color=BLUE, label="optimized, predicted")
        upper.plot(list(solved), steady, "s--", color=ORANGE, label="constant, predicted")
        if verified:
            style = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
            upper.axhspan(verified.low, verified.high, label="final protocol, verified", **style)
        if tests := {cost.number: cost.test.simulated for cost in rounds if cost.test}:
            upper.plot([*tests], [*tests.values()], "x", color="black", label="simulated near it")
        upper.set(ylabel="yield", ylim=(min(0, steady.min()), 1.1 * upper.get_ylim()[1]))
        legend_below(figure, upper, 2)
        return figure


FIGURES = [name for name in vars(Figures) if not name.startswith("_")]


def _snapshots(frames: Mapping[int, Any], names: list[str]) -> Any:
    figure, axes = new_panels(len(frames), 3, 2.0)
    with users_code("Drawing the system's frames"):
        draw_frames(axes, list(frames.values()))
    for ax, number in zip(axes, frames, strict=True):
        ax.set_title(plain(names[number], 22), size="small")
    return figure
