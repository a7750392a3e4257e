"""Writes a command's result into a folder of its own."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from distopt.config.schema import Config
from distopt.data.formats import with_versions
from distopt.errors import blame
from distopt.io import folder
from distopt.report.findings import Findings
from distopt.report.page import write_page
from distopt.sampling.simulator import Progress

log = logging.getLogger("distopt")


class Answer(Protocol):
    def to_dict(self) -> dict[str, Any]: ...

    def tables(self) -> dict[str, str]: ...


A = TypeVar("A", bound=Answer)


def claim(out: str | Path | None) -> Path | None:
    """The output folder as a path, or None. Raises early if the folder holds anything."""
    if out is not None:
        folder.require_empty(Path(out))
    return None if out is None else Path(out)


def save(
    answer: A, out: Path | None, config: Config, figures: Mapping[str, Callable[[], Any]] = {}
) -> A:
    if out is not None:
        folder.require_empty(out)  # another process may have come first
        folder.make_folder(out)
        folder.write_config(out, config)
        folder.write_answer(out, answer.tables(), with_versions(answer))
        for name, draw in figures.items():
            draw().savefig(out / name, dpi=150)
    return answer


def add_report(out: Path | None, findings: Findings, progress: Progress) -> None:
    """Writes report.html, if the config asks for it."""
    if out is not None and findings.study.config.report:
        progress("Writing the report", 0, 1)
        add_page(partial(write_page, out, findings))


def add_page(write: Callable[[], Path]) -> None:
    """Writes a page after the results. It only warns if it fails, so as never to lose them."""
    try:
        write()
    except Exception as error:
        log.warning("The results stand, but no report could be written. %s", blame(error))
