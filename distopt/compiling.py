"""Compiles functions with Numba, and keeps the machine code between runs where that is possible."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit

log = logging.getLogger("distopt")


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit(cache=True, **options)` that also works in a read-only install.

    Other threads may run beside the compiled code.
    """
    options["nogil"] = True

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # Numba has found no folder that it can write
            _warn_once()
            return njit(**options)(function)

    return decorate


@cache
def _warn_once() -> None:
    log.warning(
        "Neither distopt's folder nor your home can be written, so every process compiles anew. "
        "To start faster, set NUMBA_CACHE_DIR to a folder that you can write."
    )
