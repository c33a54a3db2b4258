"""Ending work that nobody waits for: its visitor has left, or the server is stopping."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gradio.context import LocalContext

from ..support.errors import VoiceGradError

AT_ONCE = 2  # conversions. Two let a short request pass a long one; more would only share the same cores.
MOST_WAITING = 64
_PATIENCE = 60  # seconds


class Unavailable(VoiceGradError):
    """The request is sound, but the server cannot do it now."""


def _visitor_has_left() -> bool:
    """Gradio notes that in its queue, but has no public way to ask, and lets a plain function run on."""
    queue = getattr(LocalContext.blocks.get(None), "_queue", None)
    event = getattr(queue, "event_ids_to_events", {}).get(LocalContext.event_id.get(None))
    return not getattr(event, "alive", True)


class Workload:
    def __init__(self) -> None:
        self._changed, self._running, self._stopping = threading.Condition(), 0, False
        self.turn = threading.Semaphore(AT_ONCE)  # shared by Gradio's queue and /v1

    def check(self) -> None:
        """Work calls this as it goes."""
        if self._stopping or _visitor_has_left():
            raise Unavailable("The server is stopping. Try again in a while." if self._stopping else "Cancelled.")

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._changed:
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def stop(self) -> None:
        """Wait until all work has ended. A thread that is still inside PyTorch at exit aborts the process."""
        with self._changed:
            self._stopping = True
            self._changed.wait_for(lambda: not self._running, _PATIENCE)
