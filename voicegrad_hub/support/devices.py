"""Choosing a device, and computing on it safely."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

from .errors import VoiceGradError

_mps_turn = threading.RLock()


def has_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 products run in hardware. Where they are emulated they are slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    # oneDNN is asked too, because ONEDNN_MAX_CPU_ISA can deny it what the processor has.
    return torch.cpu._is_avx512_bf16_supported() and bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())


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
