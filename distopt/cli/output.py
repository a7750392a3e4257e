"""Progress on standard error, and results on standard output."""

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from datetime import timedelta
from pathlib import Path
from typing import Any

_LOG_EVERY = 60  # seconds


def printable(line: str) -> str:
    """Escapes control characters, so that none in a user's state names reaches a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)


def show(result: Any, as_json: bool, out: Path | None = None) -> None:
    from distopt.data.formats import with_versions
    from distopt.report.summaries import with_warnings

    if as_json:
        print(json.dumps(with_versions(result), allow_nan=False))
    else:
        files = [f"Wrote the results to {out.absolute()}."] if out else []
        print(*map(printable, [*with_warnings(result), *files]), sep="\n")


class ProgressLog:
    """Logs the progress and the time left once a minute, for log files, which show no bar."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._stage = ""
        self._began = self._logged = self._first = 0.0

    def __call__(self, stage: str, done: float, total: float) -> None:
        now = self._clock()
        if stage != self._stage:  # which may be partly done already, in a resumed run
            self._stage = stage
            self._first = done
            self._began = now
            self._logged = now
        if now - self._logged >= _LOG_EVERY and self._first < done < total:
            left = timedelta(
                seconds=round((now - self._began) * (total - done) / (done - self._first))
            )
            logging.getLogger("distopt").info(
                "%s: %d%%, about %s left.", stage, 100 * done / total, left
            )
            self._logged = now


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float, float], None]]:
    """Shows a progress bar on standard error, and yields its `update(stage, done, total)`.

    Log messages, and all else that is printed within the block, appear above the bar.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True)
    task = bar.add_task("Starting", total=None)

    log_progress = ProgressLog()

    def update(stage: str, done: float, total: float) -> None:
        if stage != bar.tasks[0].description:
            bar.reset(task, description=stage)
        bar.tasks[0].total = total if total > 1 else None  # a single step pulses
        bar.update(task, completed=done)
        if not console.is_terminal:
            log_progress(stage, done, total)

    class Lines(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            console.print(printable(record.getMessage()), soft_wrap=True)

    logger = logging.getLogger("distopt")
    handler = Lines()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with redirect_stdout(sys.stderr), bar if console.is_terminal else nullcontext():
            yield update
    finally:
        logger.removeHandler(handler)
