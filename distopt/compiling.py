"""Compiles functions with Numba, and keeps the machine code between runs where that is possible.

Numba's own cache has two faults. It checks a kernel only against the file that defines it, although
code and constants from other files are compiled in. And it numbers its files through an index that
has no lock, so two processes can leave an entry that leads to the other's code. Here, a file's name
follows from all that its content depends on. That needs private parts of Numba.
"""

import hashlib
import logging
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

log = logging.getLogger("distopt")

_IMPORT = re.compile(r"^from (distopt[\w.]*) import (\w+(?:, \w+)*|\([^)]*\))", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit(cache=True, **options)` that also works in a read-only install.

    Other threads may run beside the compiled code.
    """
    # A call that is not inlined goes to one copy of the function after compiling, and to another
    # after loading from the cache. With fast mathematics, the two would round differently.
    options.setdefault("forceinline", bool(options.get("fastmath")))

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(nogil=True, **options)(function)
        try:
            stored = FunctionCache(function)
        except RuntimeError:  # Numba has found no folder that it can write
            _warn_once()
        else:
            stored._cache_file = _MachineCode(stored.cache_path, function)
            kernel._cache = stored
        return kernel

    return decorate


class _MachineCode(IndexDataCacheFile):
    """Numba's cache of one function, with a file for each source, signature and processor."""

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        file = Path(function.__code__.co_filename)
        self._function = f"{file.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        self._source = _source_digest(file)
        super().__init__(folder, self._function, self._source)

    def load(self, key: Any) -> Any:
        try:
            return self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):  # it is compiled again
            return None

    def save(self, key: Any, data: Any) -> None:
        self._save_data(self._name(key), data)  # which renames a finished file
        for file in Path(self._cache_path).glob(f"{self._function}-*.nbc"):
            if self._source not in file.name:
                with suppress(OSError):
                    file.unlink()

    def _name(self, key: Any) -> str:
        """The cache file's name for Numba's `key`, which holds the signature and the processor."""
        return f"{self._function}-{self._source}-{_digest(repr(key))}.nbc"


@cache
def _source_digest(file: Path) -> str:
    """A digest of Numba's version, a module's file, and the files of distopt that it imports.

    Indirect imports count too.
    """
    reached = [file]
    for module in reached:
        reached += [imported for imported in _imports(module) if imported not in reached]
    return _digest(repr([numba.__version__, *(module.read_bytes() for module in reached)]))


@cache
def _imports(file: Path) -> list[Path]:
    """The files of the modules of distopt that a file imports from."""
    modules = [
        Path(__file__).parents[1].joinpath(*package.split("."), name).with_suffix(".py")
        for package, names in _IMPORT.findall(file.read_text(encoding="utf-8"))
        for name in ("", *re.findall(r"\w+", names))
    ]
    return [module for module in dict.fromkeys(modules) if module.is_file()]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _warn_once() -> None:
    log.warning(
        "Neither distopt's folder nor your home can be written, so every process compiles anew. "
        "To start faster, set NUMBA_CACHE_DIR to a folder that you can write."
    )
