"""The flow diagram: the groups of states in a column, with the protocol's flows on the left and the
constant's on the right."""

from typing import Any

import numpy as np

from distopt.errors import InputError, users_code
from distopt.report.drawing import BLUE, GREY, ORANGE, WIDTH, new_figure, plain
from distopt.report.findings import Findings, GroupedFlux
from distopt.report.particles import draw_frames

_ROW = 0.86  # inches
_PICTURE = 0.6  # inches
_INNER = 1.02  # inches from the middle to where the arrows begin
_DRAWN = 0.03
_MOST_ARROWS = 12


def flow_figure(findings: Findings) -> Any:
    names = findings.groups.names
    height = _ROW * len(names) + 0.5
    figure, axes = new_figure(1, 1, (WIDTH, height))
    figure.set_layout_engine("none")
    ax = axes[0, 0]
    ax.set_position((0, 0, 1, 1))
    ax.set(xlim=(-WIDTH / 2, WIDTH / 2), ylim=(height - 0.5 - _ROW / 2, -0.5 - _ROW / 2))
    ax.set_axis_off()
    frames = _pictures(findings)
    for row, name in enumerate(names):
        style = {"weight": "bold"} if row == len(names) - 1 else {}
        below = _PICTURE / 2 + 0.04 if row in frames else 0
        ax.text(
            0,
            _ROW * row + below,
            plain(name, 30 if below else 14),
            ha="center",
            va="center",
            size=8.5,
            **style,
        )
    corners = [(-_PICTURE / 2, _ROW * row - _PICTURE / 2 - 0.06) for row in frames]
    panels = [ax.inset_axes((*at, _PICTURE, _PICTURE), transform=ax.transData) for at in corners]
    with users_code("Drawing the system's frames"):
        draw_frames(panels, list(frames.values()), own_scales=True)
    for (title, course), side, colour in zip(
        findings.grouped.items(), (-1, 1), (BLUE, ORANGE), strict=True
    ):
        ax.text(
            side * 1.9,
            -0.3 - _ROW / 2,
            title,
            ha="center",
            va="center",
            color=colour,
            weight="bold",
        )
        ax.text(
            side * 0.72, -0.1 - _ROW / 2, "ends here", ha="center", va="center", size=8, color=GREY
        )
        _draw_side(ax, course, side, colour)
    return figure


def _pictures(findings: Findings) -> dict[int, Any]:
    try:
        return findings.pictures
    except InputError:  # the diagram does without
        return {}


def _draw_side(ax: Any, course: GroupedFlux, side: int, colour: str) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    count = course.populations.shape[1]
    tint = 1 - 0.6 * (1 - np.array(to_rgb(colour)))
    for row, (first, last) in enumerate(course.populations[[0, -1]].T):
        weight = "bold" if row == count - 1 else "normal"
        ax.text(
            side * 0.72,
            _ROW * row - 0.06,
            f"{last:.2f}",
            ha="center",
            va="center",
            color=colour,
            weight=weight,
        )
        if first > 0.1:
            ax.text(
                side * 0.72,
                _ROW * row + 0.12,
                "start",
                ha="center",
                va="center",
                size=8,
                color=GREY,
            )
    flows = course.flux
    largest = np.argsort(-flows, axis=None, kind="stable")[:_MOST_ARROWS]
    for i, j in zip(*np.unravel_index(largest, flows.shape), strict=True):
        if (amount := flows[i, j]) > _DRAWN * flows.max():
            # Longer arrows reach further out, and end further from the middle of their rows.
            share = abs(j - i) / max(count - 1, 1)
            down = np.sign(j - i)
            reach = 0.3 + 1.25 * share
            inset = 0.3 * (1 - share) + 0.03
            ends = _ROW * i + down * inset - 0.06, _ROW * j - down * inset - 0.06
            outer = side * (_INNER + reach / 0.75)
            points = [
                (side * _INNER, ends[0]),
                (outer, ends[0]),
                (outer, ends[1]),
                (side * _INNER, ends[1]),
            ]
            width = 0.5 + 5 * min(amount, 1)
            arrow = FancyArrowPatch(
                path=Path(points, [Path.MOVETO, *[Path.CURVE4] * 3]),
                arrowstyle=f"-|>,head_width={1.8 + width / 4},head_length={4 + width / 3}",
                color=tint,
                linewidth=width,
                joinstyle="miter",
                capstyle="butt",
            )
            ax.add_patch(arrow)
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.6}
            text = f"{amount:.2f}" if amount >= 0.005 else f"{amount:.1g}"
            ax.text(
                side * (_INNER + reach),
                np.mean(ends),
                text,
                ha="center",
                va="center",
                size=7.5,
                bbox=box,
            )
