"""The errors that distopt raises on purpose. Their messages name the cause and the fix."""

import difflib
from collections.abc import Iterable


class DistoptError(Exception):
    """A failure that distopt can explain. The command line exits with status 1."""


class InputError(DistoptError, ValueError):
    """A config, table or request is wrong. The command line exits with status 2."""


class TargetError(InputError):
    """The target was never seen, or cannot be reached from the start."""


class SimulationError(DistoptError):
    """A simulation crashed or blew up."""


def suggest(word: str, options: Iterable[str]) -> str:
    """A sentence that offers the option closest to a misspelt word, or else lists them all."""
    options = list(options)
    folded = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(word.casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(options)}." if options else "There are none to choose from."
