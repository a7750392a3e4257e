"""The command line: parse, call, print."""

import signal
import sys

from distopt.cli.commands import app
from distopt.cli.output import printable
from distopt.errors import DistoptError, InputError


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwinds as Ctrl-C does
    try:
        app(prog_name="distopt")
    except (DistoptError, OSError) as error:
        # Later lines are indented, so that none can pass for a message of its own.
        lines = map(printable, str(error).split("\n"))
        print("Error:", "\n  ".join(lines), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
