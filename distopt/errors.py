"""The errors that distopt raises on purpose. Their messages name the cause and the fix."""

import difflib
import site
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path


class DistoptError(Exception):
    """A failure that distopt can explain. The command line exits with status 1."""


class InputError(DistoptError, ValueError):
    """A config, table or request is wrong. The command line exits with status 2."""


class MissingDataError(InputError):
    """The stored simulation cannot answer the question. A campaign responds by sampling more."""


class TargetError(MissingDataError):
    """The target was never seen, or cannot be reached from the start."""


class SimulationError(DistoptError):
    """A simulation crashed or blew up."""


class BlowUpError(SimulationError):
    """A replica's dynamics diverged. It then counts as not having made the target."""


@cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python, an installed package or distopt, and so not to the user."""
    roots = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    roots.append(str(Path(__file__).parent))
    path = Path(file).resolve()
    # A cluster's modules put each package's own site-packages on the path.
    return "site-packages" in path.parts or any(
        path.is_relative_to(Path(root).resolve()) for root in roots
    )


def blame(error: BaseException) -> str:
    """An exception in one line, placed at the last line of the user's own code that led to it."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename.endswith(".py")]
    users_frames = [frame for frame in frames if not is_installed(frame.filename)]
    if not users_frames and isinstance(error, SyntaxError | ImportError | TypeError):
        frames = []  # a fault in what was imported or called, not in the line that did it
    where = "".join(f" at {f.filename}:{f.lineno}" for f in (users_frames or frames)[-1:])
    return f"{type(error).__name__}{where}: {str(error).strip()}"


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Turns an exception in the user's code into an InputError that names its file and line."""
    try:
        yield
    except DistoptError:
        raise
    except Exception as error:
        raise InputError(f"{what} failed: {blame(error)}") from error


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence that offers the option closest to a misspelt word, or else lists them all."""
    options = list(options)
    folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(options)}." if options else "There are none to choose from."
