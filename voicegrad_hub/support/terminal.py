"""What the two commands share: errors become a line and an exit code, never a traceback."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from typing import TypeAlias

from .errors import VoiceGradError
from .text import printable

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr)


def run(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Call the handler that the chosen subcommand set."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    # Being told to stop unwinds like Ctrl-C, so that partial files are removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return int(arguments.handler(arguments) or 0)
    except (VoiceGradError, OSError) as error:
        say(f"{parser.prog}: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{parser.prog}: interrupted.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
