"""What the two commands share: errors become a line and an exit code, never a traceback."""

import argparse
import io
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from .errors import VoiceGradError, VoiceGradWarning
from .text import printable

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr)


@contextmanager
def _plain_warnings(command: str) -> Iterator[None]:
    """Each of our warnings is one line, however often it comes. Other libraries' are shown as usual."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, VoiceGradWarning):
                say(f"{command}: warning: {message}")
            else:
                usual(message, category, *place, **more)

        warnings.simplefilter("always", VoiceGradWarning)
        warnings.showwarning = show
        yield


def run(parser: argparse.ArgumentParser, argv: Sequence[str] | None) -> int:
    """Call the handler that the chosen subcommand set."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parser.parse_args(argv)
    # Being told to stop unwinds like Ctrl-C, so that partial files are removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _plain_warnings(parser.prog):
            return int(arguments.handler(arguments) or 0)
    except (VoiceGradError, OSError) as error:
        say(f"{parser.prog}: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{parser.prog}: interrupted.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
