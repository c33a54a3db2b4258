"""ZeroGPU, where a Space has a GPU only inside functions that ask for one, in a process forked for them."""

import math
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

from ..audio.mel import HOP, SAMPLE_RATE
from ..audio.pieces import split
from ..support.errors import VoiceGradError
from .workload import Unavailable

Result = TypeVar("Result")
_ABORTED = "The GPU stopped that conversion before it was done. Try a shorter recording, or a faster sampler."


def is_zerogpu() -> bool:
    """As the `spaces` package decides it."""
    return os.environ.get("SPACES_ZERO_GPU", "").lower() in ("1", "t", "true")


def gpu_seconds(clip_seconds: float, updates: int) -> int:
    """A generous guess: a cold worker's start, the work on each second of sound, and each update of each piece.

    A call is refused if it asks for more than the visitor has left, and stopped if it takes longer than it asked for.
    """
    pieces = len(split(math.ceil(clip_seconds * SAMPLE_RATE / HOP) + 1))
    return math.ceil(10 + 0.1 * clip_seconds + 0.01 * updates * pieces)


def on_gpu(function: Callable[..., Result], seconds: Callable[..., int]) -> Callable[..., Result]:
    """On ZeroGPU, `seconds` is given a call's arguments first. A call that fails is refused, and never tried again."""
    if not is_zerogpu():
        return function
    import gradio as gr
    import spaces

    lent: Any = spaces.GPU(function, duration=seconds)

    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return lent(*arguments, **options)
        except gr.Error as error:
            if "aborted" in error.message:
                raise VoiceGradError(_ABORTED) from error
            raise Unavailable(f"{error.title}: {re.sub(r'<[^>]*>', '', error.message)}") from error

    return call
