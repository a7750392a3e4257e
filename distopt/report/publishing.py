"""Writes a result's figures with their data, its structures and its methods, for a paper."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distopt.data.formats import table_csv
from distopt.errors import InputError
from distopt.io import folder
from distopt.io.exports import write_gsd
from distopt.report.drawing import UNLISTED, rendered
from distopt.report.figures import FIGURES, Figures
from distopt.report.findings import Findings
from distopt.report.methods import methods_text


def write_for_a_paper(out: Path, findings: Findings, format: str) -> None:
    figures = Figures(findings)
    for name in FIGURES:
        try:
            figure = getattr(figures, name)()
        except InputError:  # this result has no such figure
            continue
        with folder.replacing(out / f"{name}.{format}") as draft:
            draft.write_bytes(rendered(figure, format))
        if name == "flows":
            folder.write_text(out / "flows.csv", _flows_csv(findings))
        elif rows := [row for ax in figure.axes for row in _plotted(ax)]:
            header = "panel", "series", "x", "y", "y_upper", "colour_value"
            padded = (row + [None] * (len(header) - len(row)) for row in rows)
            folder.write_text(out / f"{name}.csv", table_csv(header, padded))
    with suppress(InputError):  # the system has no particles
        for number, frame in findings.pictures.items():
            name = re.sub(r"[^\w,.-]+", "_", findings.groups.names[number])[:40]
            write_gsd(out / f"group-{number + 1}-{name}.gsd", [(frame, {})])
    folder.write_text(out / "methods.txt", methods_text(findings.result, findings.study) + "\n")


def _flows_csv(findings: Findings) -> str:
    names = findings.groups.names
    rows = (
        [protocol, names[i], names[j], course.flux[i, j]]
        for protocol, course in findings.grouped.items()
        for i, j in np.argwhere(course.flux > 0).tolist()
    )
    return table_csv(["protocol", "from", "to", "net_flow"], rows)


def _plotted(ax: Any) -> Iterator[list[Any]]:
    """A row for each point of all that is drawn on some axes under a label."""
    panel = ax.get_title() or ax.get_ylabel().replace("\n", " ")
    for artist in (*ax.lines, *ax.patches, *ax.collections, *ax.containers):
        if label := re.sub(r"^_.*", "", (artist.get_label() or "").removeprefix(UNLISTED)):
            for point in _points(artist, ax):
                yield [panel, label, *(None if np.isnan(x) else x for x in point)]


def _points(artist: Any, ax: Any) -> Any:
    """Rows of x and y, and then of a band's upper edge and of a colour map's value."""
    from matplotlib import collections, container, lines, patches

    match artist:
        case lines.Line2D() if artist.get_transform() is not ax.transData:
            return [(x, np.ravel(artist.get_ydata())[0]) for x in ax.get_xlim()]  # a level
        case lines.Line2D():
            return artist.get_xydata()
        case patches.StepPatch():
            values, edges, _ = artist.get_data()
            steps = np.column_stack([edges, np.append(values, values[-1])])
            return steps if artist.orientation == "vertical" else steps[:, ::-1]
        case collections.QuadMesh():
            corners = np.array(artist.get_coordinates())
            centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
            values = np.ma.asarray(artist.get_array()).filled(np.nan).ravel()
            return np.column_stack([centres, np.nan * values, values])[np.isfinite(values)]
        case collections.PolyCollection():
            x, y = np.vstack([path.vertices for path in artist.get_paths()]).T
            return [(at, y[x == at].min(), y[x == at].max()) for at in np.unique(x)]
        case collections.PathCollection():
            return np.array(artist.get_offsets())
        case container.BarContainer():
            return [(bar.get_center()[0], bar.get_height()) for bar in artist]
        case container.ErrorbarContainer():
            return artist.lines[0].get_xydata()
    return []
