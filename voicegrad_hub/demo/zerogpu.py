"""ZeroGPU, where a Space has a GPU only inside functions that ask for one, in a process forked for them."""

import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


def is_zerogpu() -> bool:
    """As the `spaces` package decides it."""
    return os.environ.get("SPACES_ZERO_GPU", "").lower() in ("1", "t", "true")


def gpu_seconds(clip_seconds: float, updates: int) -> int:
    """A generous guess: a cold worker's start, the work on each second of sound, and the sampler's updates.

    A call is refused if it asks for more than the visitor has left, and stopped if it takes longer than it asked for.
    """
    return math.ceil(10 + 0.1 * clip_seconds + 0.01 * updates * math.ceil(clip_seconds / 20))


def on_gpu(function: Callable[..., Result], seconds: Callable[..., int]) -> Callable[..., Result]:
    """On ZeroGPU, `seconds` is given a call's arguments first, and may raise before any quota is reserved."""
    if not is_zerogpu():
        return function
    import spaces

    lent: Any = spaces.GPU(function, duration=seconds)
    return lent
