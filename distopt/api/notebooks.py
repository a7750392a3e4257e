"""Progress bars and rich displays in a Jupyter notebook. Elsewhere, nothing here shows."""

import html
import sys
import time
from typing import Any

from distopt.data.results import Result
from distopt.report.page import answer_html
from distopt.report.summaries import summary, with_warnings

_SECONDS_BETWEEN_UPDATES = 0.25


def _shell() -> Any:
    """The IPython shell, if this process is a notebook's kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


class _Bar:
    """One progress bar in the output of the running cell, which is removed when that ends."""

    def __init__(self) -> None:
        self._display: Any = None
        self._stage = ""
        self._shown = 0.0

    def __repr__(self) -> str:
        return "a bar in notebooks"

    def __call__(self, stage: str, done: float, total: float) -> None:
        is_due = stage != self._stage or time.monotonic() > self._shown + _SECONDS_BETWEEN_UPDATES
        if not (is_due and (shell := _shell())):
            return
        if not self._display:
            self._display = sys.modules["IPython"].display.display({}, raw=True, display_id=True)
            shell.events.register("post_execute", self._remove)
        value = f' value="{done / total:.3f}"' if total > 1 else ""  # a single step pulses
        bar = f"<progress{value}></progress> {html.escape(stage)}"
        self._display.update({"text/html": bar, "text/plain": stage}, raw=True)
        self._stage = stage
        self._shown = time.monotonic()

    def _remove(self) -> None:
        self._display.update({"text/plain": ""}, raw=True)
        self._display = None
        self._stage = ""
        _shell().events.unregister("post_execute", self._remove)


notebook_bar = _Bar()


def register_displays() -> None:
    """Makes a notebook show results as the terminal does, and a `Result` with its figures."""
    if not (shell := _shell()):
        return
    formatters = shell.display_formatter.formatters
    for kind in summary.registry.keys() - {object}:
        formatters["text/plain"].for_type(
            kind, lambda answer, printer, _: printer.text("\n".join(with_warnings(answer)))
        )
    formatters["text/html"].for_type(Result, answer_html)
