"""What all figures share. They need no display and touch no global state."""

import io
import warnings
from functools import partial
from typing import Any

import numpy as np

from distopt.control.protocol import Protocol
from distopt.interpolation.domain import Domain

BLUE = "#0072b2"
ORANGE = "#d55e00"
GREY = "#666666"
#: Mostly Okabe and Ito's colours, which readers with any colour vision can tell apart.
PALETTE = ("#e69f00", "#56b4e9", "#009e73", "#d55e00", "#cc79a7", "#0072b2", "#6a3d9a", "#999999")
#: In inches. The lettering of a figure this wide can still be read on a phone.
WIDTH = 5.6
UNLISTED = "_unlisted: "


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    vars(figure)["_repr_png_"] = partial(rendered, figure, "png", 120)  # for notebooks
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:  # long times have long numbers
        ax.locator_params("x", nbins=6 if columns == 1 else 4)
        if columns > 1:
            ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    return figure, axes


def rendered(figure: Any, format: str, dpi: int = 200) -> bytes:
    """A figure as PNG, PDF or SVG. The last two keep its text as text."""
    from matplotlib import rc_context

    image = io.BytesIO()
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "distopt", "pdf.fonttype": 42}
    undated = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
    with rc_context(style), warnings.catch_warnings():
        # The viewer of an SVG sets the text, and has letters that Matplotlib's font lacks.
        if format == "svg":
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(image, format=format, dpi=dpi, metadata=undated.get(format))
    return image.getvalue()


def new_panels(count: int, columns: int, height: float, extra: float = 0) -> tuple[Any, Any]:
    """A new figure with `count` axes in rows of this `height`, and `extra` inches for a legend."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, (WIDTH, rows * height + extra))
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def legend_below(figure: Any, ax: Any, columns: int) -> None:
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def plain(text: str, most: int = 24) -> str:
    """Shortens a user's text for a figure, and escapes what Matplotlib would read as markup."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    if text.startswith("_"):  # a legend would leave out such a label
        text = " " + text
    return text.replace("$", r"\$")


def unlisted(name: str) -> str:
    """A label that names a series in a figure's table of data, but not in its legend."""
    return UNLISTED + name


def axis_scale(domain: Domain, j: int) -> str:
    """Matplotlib's name for the scale of a parameter."""
    return "log" if np.broadcast_to(domain.log, len(domain.names))[j] else "linear"


def draw_protocol(axes: Any, protocol: Protocol) -> None:
    """Draws a protocol with one parameter on each of `axes`, since their units may differ."""
    edges = np.append(protocol.times, protocol.duration)
    for ax, name, values in zip(axes, protocol.names, protocol.values.T, strict=True):
        ax.stairs(values, edges, baseline=None, color=BLUE, linewidth=2, label="optimized")
        ax.set_ylabel(plain(name))
    axes[-1].set_xlabel("time")


def panel_for_each(count: int, **options: Any) -> tuple[Any, Any]:
    """A new figure with a time axis for each of `count` parameters, in two columns if over four."""
    columns = 1 if count <= 4 else 2
    rows = -(-count // columns)
    figure, axes = new_figure(
        rows, columns, (WIDTH, 1.4 + 1.3 * rows / columns**0.4), sharex=True, **options
    )
    for ax in axes.flat[count:]:
        ax.remove()
    for ax in axes.flat[count - columns : count]:
        ax.set_xlabel("time")
        ax.tick_params(labelbottom=True)
    return figure, axes.flat[:count]
