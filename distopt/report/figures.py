"""The figures of a result."""

from typing import Any

import numpy as np

from distopt.errors import users_code
from distopt.markov.labels import label_text
from distopt.report.drawing import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    WIDTH,
    axis_scale,
    draw_protocol,
    legend_below,
    new_figure,
    new_panels,
    plain,
)
from distopt.report.findings import Findings
from distopt.report.particles import draw_frames
from distopt.report.space import space_figure
from distopt.report.studies import lag_figure

_VISIBLE = 0.002  # of the subunits; larger sizes than those that reach it share the last colour


class Figures:
    """Each method returns a new Matplotlib figure, or raises InputError if there can be none."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._result = findings, findings.result

    def protocol(self) -> Any:
        """Each parameter over time, beside the best constant."""
        protocol = self._result.protocol
        count = len(protocol.names)
        figure, axes = new_figure(count, 1, (WIDTH, 1.5 + 1.3 * count), sharex=True)
        draw_protocol(axes[:, 0], protocol)
        domain, constant = self._findings.study.domain, self._findings.constant
        low = domain.moved(domain.lower, -domain.extent / 15)
        high = domain.moved(domain.upper, domain.extent / 15)
        for j, (ax, value) in enumerate(zip(axes[:, 0], constant, strict=True)):
            ax.set_yscale(axis_scale(domain, j))
            if low[j] < high[j]:  # the whole range, so that a ripple looks like one
                ax.set_ylim(low[j], high[j])
            ax.axhline(value, color=ORANGE, linestyle="--", label="best constant")
            ax.set_xlim(0, protocol.duration)
        legend_below(figure, axes[0, 0], 2)
        return figure

    def yields(self) -> Any:
        """The simulated and the predicted yield over time, with their 95% bands."""
        figure, (ax,) = new_panels(1, 1, 3.2, 0.6)
        both: dict[str, Any] = {"optimized": self._result, "constant": self._result.constant}
        for (name, each), colour in zip(both.items(), (BLUE, ORANGE), strict=True):
            for kind, found, line, shade in (
                ("simulated", each.verified, "-", 0.28),
                ("predicted", each.predicted, "--", 0.1),
            ):
                if found:
                    ax.plot(found.times, found.curve, line, color=colour, label=f"{name}, {kind}")
                if found and found.band:
                    ends = np.transpose(found.band)
                    ax.fill_between(found.times, *ends, color=colour, alpha=shade, linewidth=0)
        ax.set(xlabel="time", ylabel=f"yield of {plain(' or '.join(self._result.target))}")
        ax.set(xlim=(0, self._result.protocol.duration), ylim=(0, None))
        legend_below(figure, ax, 2)
        return figure

    def cluster_sizes(self) -> Any:
        """For a box: the mass in clusters of each size, under the protocol and the constant."""
        from matplotlib import colormaps
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import BoundaryNorm

        masses, protocol = self._findings.masses, self._result.protocol
        figure, axes = new_figure(2, 1, (WIDTH, 5.4), sharex=True)
        notable = (np.flatnonzero(each.shares.max(axis=0) > _VISIBLE) for each in masses.values())
        count = 1 + max(int(sizes.max()) for sizes in notable)
        colours = colormaps["viridis"].resampled(count)
        for ax, (name, each) in zip(axes[:, 0], masses.items(), strict=True):
            times, layers = np.arange(len(each.shares)) * protocol.interval, each.shares.T[::-1]
            shades = colours(np.arange(len(layers))[::-1])
            ax.stackplot(times, layers, colors=shades, edgecolor="white", linewidth=0.3)
            ax.set(ylabel="share of the subunits", xlim=(0, protocol.duration), ylim=(0, 1))
            ax.set_title(f"{name}, {each.source}", size="medium")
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

    def populations(self) -> Any:
        """The main states' predicted populations, and the net flow from each into the target."""
        path, states = self._findings.path, self._findings.main_states
        figure, axes = new_figure(2, 1, (WIDTH, 5.6), sharex=True, height_ratios=(3, 2))
        (upper, lower), lag = axes[:, 0], self._result.protocol.interval
        upper.plot(path.times, path.yields, color="black", linewidth=2.5, label="target")
        for state, colour in zip(states, PALETTE, strict=False):
            upper.plot(path.times, state.population, color=colour, label=plain(state.name, 20))
            lower.stairs(state.inflow / lag, path.times, baseline=None, color=colour, linewidth=1.5)
        rest = 1 - path.yields - sum(state.population for state in states)
        if rest.max() > 1e-3:
            inflow = self._findings.inflows.sum(axis=1) - sum(state.inflow for state in states)
            upper.plot(path.times, rest, ":", color=GREY, label="all others")
            lower.stairs(inflow / lag, path.times, baseline=None, color=GREY, linestyle=":")
        upper.set(ylabel="population", ylim=(0, None), xlim=(0, path.times[-1]))
        lower.set(xlabel="time", ylabel="net flow into the target\nper unit of time")
        longest = max((len(state.name) for state in states), default=0)
        legend_below(figure, upper, 2 if longest > 12 else 3)
        return figure

    def states(self) -> Any:
        """A saved snapshot of the target and of each main state."""
        frames, path = self._findings.pictures, self._findings.path
        figure, axes = new_panels(len(frames), 3, 2.0)
        with users_code("Drawing the system's frames"):
            draw_frames(axes, list(frames.values()))
        for ax, i in zip(axes, frames, strict=True):
            name = plain(label_text(path.states[i]), 18)
            ax.set_title(f"target\n{name}" if path.target[i] else name, size="small")
        return figure

    def lags(self) -> Any:
        """The sampled populations, pooled over the nodes, and the local models' at each lag."""
        return lag_figure(self._findings.lag_check)

    def rounds(self) -> Any:
        """Each round's predicted yield and its cost."""
        rounds, verified = self._findings.rounds, self._result.verified
        solved = {each.number: each.outcome for each in rounds if each.outcome}
        figure, axes = new_figure(1 + bool(solved), 1, (WIDTH, 4.6 if solved else 2.4), sharex=True)
        upper, lower = axes[0, 0], axes[-1, 0]
        lower.bar([each.number for each in rounds], [each.time for each in rounds], 0.6, color=GREY)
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
        if trials := {each.number: each.trial.observed for each in rounds if each.trial}:
            upper.plot(list(trials), list(trials.values()), "x", color="black", label="trial run")
        upper.set(ylabel="yield", ylim=(0, 1.1 * upper.get_ylim()[1]))
        legend_below(figure, upper, 2)
        return figure
