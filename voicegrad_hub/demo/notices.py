"""Catching one visitor's warnings. `warnings.catch_warnings` would also catch those of the other threads."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..support.errors import VoiceGradWarning

_caught: ContextVar[list[str] | None] = ContextVar("caught", default=None)
_installing = threading.Lock()


class _Router:
    """Stands in for `warnings.showwarning`."""

    def __init__(self, usual: Callable[..., None]) -> None:
        self._usual = usual

    def __call__(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        caught = _caught.get()
        if caught is None or not issubclass(category, VoiceGradWarning):
            self._usual(message, category, *place, **more)
        elif str(message) not in caught:
            caught.append(str(message))


@contextmanager
def catching() -> Iterator[list[str]]:
    """Yield a list, which gets the text of each `VoiceGradWarning` that this thread raises."""
    with _installing:
        if not isinstance(warnings.showwarning, _Router):
            warnings.simplefilter("always", VoiceGradWarning)  # or only the first visitor would be told
            warnings.showwarning = _Router(warnings.showwarning)
    caught: list[str] = []
    token = _caught.set(caught)
    try:
        yield caught
    finally:
        _caught.reset(token)
