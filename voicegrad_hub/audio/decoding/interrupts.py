"""Ctrl-C while a decoder is reading."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def heeding_interrupts() -> Iterator[None]:
    """Raise, at the end, a KeyboardInterrupt that was swallowed on the way.

    FFmpeg and libsndfile get their bytes by calling Python, and no exception passes back through them. They would
    take an interrupted read for the end of the file, and a part of the recording would be converted as the whole.
    """
    if threading.current_thread() is not threading.main_thread():  # no signal comes here
        yield
        return
    usual, swallowed = sys.unraisablehook, []

    def note(lost: "sys.UnraisableHookArgs") -> None:
        if issubclass(lost.exc_type, KeyboardInterrupt):
            swallowed.append(lost.exc_type)
        else:
            usual(lost)

    sys.unraisablehook = note
    try:
        yield
    finally:
        sys.unraisablehook = usual
        if swallowed:
            raise KeyboardInterrupt
