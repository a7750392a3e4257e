"""report.html: one page that needs no other file, and runs no script."""

import base64
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from distopt.config.schema import Config
from distopt.data.policies import Feedback
from distopt.data.results import STOP_REASONS, WHY_ROUNDS_DIFFER, Result
from distopt.data.status import Status
from distopt.data.yields import yield_text
from distopt.errors import InputError
from distopt.interpolation.domain import point_text
from distopt.io import folder
from distopt.report.answers import (
    current_protocol_figure,
    protocol_figure,
    result_yield_figure,
    tests_figure,
    yield_figure,
)
from distopt.report.drawing import rendered
from distopt.report.figures import FIGURES, Figures
from distopt.report.findings import Findings
from distopt.report.methods import methods_text
from distopt.version import __version__

_MOST_ROWS = 1000
_NOTEBOOK_STYLE = (
    ".distopt .range, .distopt .worst { display: block } "
    ".distopt .warning { border-left: 4px solid #d55e00; padding-left: .6em }"
)
_WITHOUT_FLOWS = "parameter_space", "lags", "yields", "rounds"


def write_page(out: Path, findings: Findings) -> Path:
    config = findings.study.config
    result = replace(findings.result, target_name=config.yield_name)
    figures = Figures(findings)
    # The flows take longest to work out, so the figures that need none are drawn meanwhile. If
    # that work fails, it is tried again for the figure that needs it, which then says why.
    with ThreadPoolExecutor(1) as helper:
        helper.submit(lambda: (findings.grouped, findings.losses))
        drawn = {name: _draw(getattr(figures, name)) for name in _WITHOUT_FLOWS}
    others = (name for name in FIGURES if name not in (*drawn, "states"))
    drawn |= {name: _draw(getattr(figures, name)) for name in others}
    values = result.protocol.values
    changes = np.flatnonzero(np.append(True, np.diff(values, axis=0).any(axis=1)))
    return _write(
        out / folder.REPORT,
        "page.html",
        config,
        result=result,
        findings=findings,
        figures=drawn,
        no_pictures=_reason(lambda: findings.pictures),
        stop_reason=STOP_REASONS[result.stop_reason],
        rows=[(result.protocol.times[n], values[n]) for n in changes[:_MOST_ROWS]],
        more_rows=len(changes) > _MOST_ROWS,
        methods=methods_text(result, findings.study),
        why_rounds_differ=WHY_ROUNDS_DIFFER,
    )


def answer_html(result: Result) -> str:
    """The opening of a result's report, which needs no model, for a notebook."""
    figures = {
        "protocol": _draw(lambda: protocol_figure(result)),
        "yields": _draw(lambda: result_yield_figure(result, result.name)),
    }
    answer = _rendered("answer.html", result=result, figures=figures)
    return f'<div class="distopt"><style>{_NOTEBOOK_STYLE}</style>{answer}</div>'


def write_progress_page(out: Path, status: Status, config: Config) -> Path:
    figures = {
        "protocol": _draw(lambda: current_protocol_figure(status)),
        "tests": _draw(lambda: tests_figure(status.tests)),
    }
    return _write(out / folder.PROGRESS, "progress.html", config, status=status, figures=figures)


def write_policy_page(out: Path, found: Feedback, config: Config) -> Path:
    both = {
        "feedback": (found.verified, found.predicted),
        "best protocol": (found.open_loop_verified, found.open_loop_predicted),
    }
    figures = {"yields": _draw(lambda: yield_figure(both, config.target_name))}
    reason = STOP_REASONS.get(found.stop_reason or "", "").replace(
        "[budget]", "feedback.trajectories"
    )
    content = {"found": found, "figures": figures, "stop_reason": reason}
    return _write(out / folder.REPORT, "policy.html", config, **content)


def _write(path: Path, template: str, config: Config, **content: Any) -> Path:
    settings = tomli_w.dumps({key: x for key, x in config.to_dict().items() if key != "folder"})
    content |= {"target": config.yield_name, "settings": settings, "version": __version__}
    folder.write_text(path, _rendered(template, **content))
    return path


def _rendered(template: str, **content: Any) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"g": "{:,.6g}".format, "p": yield_text, "point": point_text}
    environment.filters["rough"] = lambda time: f"{float(f'{time:.3g}'):,.10g}"
    return environment.get_template(template).render(**content)


def _reason(make: Callable[[], Any]) -> str:
    """The message of the InputError that `make` raises, or an empty text if it succeeds."""
    try:
        make()
    except InputError as error:
        return str(error)
    return ""


def _draw(make: Callable[[], Any]) -> dict[str, str]:
    """Renders a figure as an SVG data URL (`source`), or gives the `reason` why there is none."""
    try:
        figure = make()
    except InputError as error:
        return {"source": "", "reason": str(error)}
    encoded = base64.b64encode(rendered(figure, "svg")).decode()
    return {"source": f"data:image/svg+xml;base64,{encoded}", "reason": ""}
