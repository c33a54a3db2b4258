"""Single keys from the terminal, without waiting for any."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

_KEY = re.compile(r"\x1b[\[O][0-9;]*[@-~]|[\x00\xe0].|.", re.DOTALL)  # a terminal's sequence, Windows's, or a letter
_ARROWS = {"A": "up", "B": "down", "C": "right", "D": "left", "H": "up", "P": "down", "M": "right", "K": "left"}


def keys_in(typed: str) -> list[str]:
    """Letters and arrows. No other key's sequence is taken for letters."""
    found = []
    for key in _KEY.findall(typed):
        if len(key) == 1:
            found.append(key.lower())
        elif key[-1] in ("ABCD" if key[0] == "\x1b" else "HPMK"):
            found.append(_ARROWS[key[-1]])
    return found


@contextmanager
def keyboard() -> Iterator[Callable[[], list[str]] | None]:
    """Yield a function that gives the keys since it was last called, or None if there is no terminal to read."""
    if not sys.stderr.isatty():  # nobody would see what a key had done
        yield None
    elif sys.platform == "win32":
        import msvcrt

        def pressed() -> list[str]:
            typed = ""
            while msvcrt.kbhit():
                typed += msvcrt.getwch()
                typed += msvcrt.getwch() if typed[-1] in "\x00\xe0" else ""
            return keys_in(typed)

        yield pressed
    else:
        with _terminal() as terminal:
            yield None if terminal is None else lambda: keys_in(_typed(terminal))


def _typed(terminal: int) -> str:
    import select

    return os.read(terminal, 256).decode("ascii", "ignore") if select.select([terminal], [], [], 0)[0] else ""


@contextmanager
def _terminal() -> Iterator[int | None]:
    """Its descriptor, while it neither echoes nor waits for Enter. Standard input may be carrying sound."""
    import termios
    import tty

    with ExitStack() as stack:
        terminal = None
        with suppress(OSError, termios.error):
            if not sys.stdin.isatty():
                stack.callback(os.close, found := os.open("/dev/tty", os.O_RDONLY))
            else:
                found = sys.stdin.fileno()
            if not _in_the_background(found):
                stack.callback(termios.tcsetattr, found, termios.TCSAFLUSH, termios.tcgetattr(found))
                tty.setcbreak(terminal := found)
        yield terminal


def _in_the_background(terminal: int) -> bool:
    """A job there is stopped if it touches the terminal."""
    with suppress(OSError):
        return os.tcgetpgrp(terminal) != os.getpgrp()
    return False
