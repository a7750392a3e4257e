"""report.html: one page that needs no other file, and runs no script."""

import base64
import io
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from distopt.config.schema import Config
from distopt.data.policies import Feedback
from distopt.data.results import STOP_REASONS, yield_text
from distopt.errors import InputError
from distopt.interpolation.domain import point_text
from distopt.io import folder
from distopt.report.figures import Figures, yield_figure
from distopt.report.findings import Findings
from distopt.version import __version__

_MOST_ROWS = 1000
_WITHOUT_FLOWS = "parameter_space", "lags", "yields", "rounds"


def write_page(out: Path, findings: Findings) -> Path:
    result = findings.result
    config = findings.study.config
    figures = Figures(findings)
    names = [name for name in vars(Figures) if not name.startswith("_") and name != "states"]
    # The flows take longest to work out, so the figures that need none are drawn meanwhile. If
    # that work fails, it is tried again for the figure that needs it, which then says why.
    with ThreadPoolExecutor(1) as helper:
        helper.submit(lambda: (findings.grouped, findings.losses))
        drawn = {name: _draw(getattr(figures, name)) for name in _WITHOUT_FLOWS}
    drawn |= {name: _draw(getattr(figures, name)) for name in names if name not in drawn}
    values = result.protocol.values
    changes = np.flatnonzero(np.append(True, np.diff(values, axis=0).any(axis=1)))
    return _render(
        "page.html",
        out,
        config,
        result=result,
        findings=findings,
        figures=drawn,
        no_pictures=_reason(lambda: findings.pictures),
        stop_reason=STOP_REASONS[result.stop_reason],
        rows=[(result.protocol.times[n], values[n]) for n in changes[:_MOST_ROWS]],
        more_rows=len(changes) > _MOST_ROWS,
    )


def write_policy_page(out: Path, found: Feedback, config: Config) -> Path:
    both = {
        "feedback": (found.verified, found.predicted),
        "best protocol": (found.open_loop_verified, found.open_loop_predicted),
    }
    figures = {"yields": _draw(lambda: yield_figure(both, config.target_name))}
    reason = STOP_REASONS.get(found.stop_reason or "", "").replace(
        "[budget]", "feedback.trajectories"
    )
    return _render("policy.html", out, config, found=found, figures=figures, stop_reason=reason)


def _render(template: str, out: Path, config: Config, **content: Any) -> Path:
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
    settings = {key: value for key, value in config.to_dict().items() if key != "folder"}
    page = environment.get_template(template).render(
        target=config.target_name, settings=tomli_w.dumps(settings), version=__version__, **content
    )
    folder.write_text(out / folder.REPORT, page)
    return out / folder.REPORT


def _reason(make: Callable[[], Any]) -> str:
    """The message of the InputError that `make` raises, or an empty text if it succeeds."""
    try:
        make()
    except InputError as error:
        return str(error)
    return ""


def _draw(make: Callable[[], Any]) -> dict[str, str]:
    """Renders a figure as an SVG data URL (`source`), or gives the `reason` why there is none."""
    from matplotlib import rc_context

    try:
        figure = make()
    except InputError as error:
        return {"source": "", "reason": str(error)}
    image = io.BytesIO()
    # The browser sets the text, so it may use letters that Matplotlib's font lacks.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "distopt"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return {"source": f"data:image/svg+xml;base64,{encoded}", "reason": ""}
