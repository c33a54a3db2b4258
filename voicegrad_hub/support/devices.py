"""Where PyTorch computes: on which device, and on how many threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from .errors import VoiceGradError

_mps_turn = threading.RLock()


def pick_device(name: str | torch.device) -> torch.device:
    """For "auto": CUDA, then MPS, then the CPU."""
    present: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
        "cpu": lambda: True,
    }
    if name == "auto":
        return torch.device(next(kind for kind, available in present.items() if available()))
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError) as error:
        raise VoiceGradError(f"Unknown device {name!r}. Try auto, cpu, cuda or mps.") from error
    if device.type in present and not present[device.type]():
        raise VoiceGradError(f"This machine has no {device.type} device. Try auto or cpu.")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise VoiceGradError(f"This machine has no {device}. Its last CUDA device is cuda:{count - 1}.")
    if device.type not in present:
        try:
            torch.empty(0, device=device)
        except (RuntimeError, AssertionError, ImportError) as error:  # each missing backend fails in its own way
            raise VoiceGradError(f"This machine has no {device.type} device. Try auto or cpu.") from error
    return device


@contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """Keep a caller's autocast out, and on MPS let threads take turns: two at once crash PyTorch."""
    with ExitStack() as stack:
        if device.type == "mps":
            stack.enter_context(_mps_turn)
        for kind in {"cpu", device.type}:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


Given = TypeVar("Given")
Result = TypeVar("Result")

_setting = threading.Lock()


def _go_alone() -> None:
    """Use one of PyTorch's threads here, without changing what the caller has set."""
    with _setting:
        usual = torch.get_num_threads()
        torch.set_num_threads(1)
        # That was also made the number for threads that start later, which a passing thread now puts back.
        restoring = threading.Thread(target=torch.set_num_threads, args=(usual,))
        restoring.start()
        restoring.join()


def single_threaded_workers(count: int | None) -> ThreadPoolExecutor:
    """PyTorch's threads spin while they wait, so small steps on several crawl when another program takes a core."""
    return ThreadPoolExecutor(count, "voicegrad", _go_alone)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """By the process, since a forked child has none of its parent's threads."""
    return single_threaded_workers(os.cpu_count())


def on_one_thread(function: Callable[[Given], Result], given: Given) -> Result:
    if torch.get_num_threads() == 1:
        return function(given)
    return _workers(os.getpid()).submit(function, given).result()


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """z, drawn on the CPU so that a seed means the same on every device. From pinned memory, CUDA need not wait."""
    z = torch.randn(x.shape, generator=generator, dtype=x.dtype, pin_memory=x.is_cuda)
    return z.to(x.device, non_blocking=x.is_cuda)
