"""What the two commands share: errors become a line and an exit code, never a traceback."""

import argparse
import io
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

from .errors import VoiceGradError, VoiceGradWarning
from .text import printable

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


class _Once(argparse.Action):
    """Stores a value. argparse's own action lets a second one replace the first."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, option: str | None = None) -> None:
        if option and vars(namespace).setdefault(f"first {self.dest}", value) != value:
            raise argparse.ArgumentError(self, "was given twice, and only one can count")
        setattr(namespace, self.dest, value)


class Parser(argparse.ArgumentParser):
    """It refuses an abbreviated option, which may be taken for another, and a repeated one."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)
        self.register("action", None, _Once)


def say(message: object) -> None:
    print(printable(str(message)), file=sys.stderr)


@contextmanager
def diverted(kind: type[Warning], handle: Callable[[str], None]) -> Iterator[None]:
    """Hand over the text of each such warning, however often it comes. Other kinds are shown as usual."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if issubclass(category, kind):
                handle(str(message))
            else:
                usual(message, category, *place, **more)

        warnings.simplefilter("always", kind)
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
        with diverted(VoiceGradWarning, lambda text: say(f"{parser.prog}: warning: {text}")):
            return int(arguments.handler(arguments) or 0)
    except (VoiceGradError, OSError) as error:
        say(f"{parser.prog}: {error}")
        return 1
    except KeyboardInterrupt:
        say(f"{parser.prog}: interrupted.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
