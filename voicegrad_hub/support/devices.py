"""What this machine computes fastest."""

from collections.abc import Callable

import torch

from .errors import VoiceGradError


def has_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 products run in hardware. Where they are emulated they are slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()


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
    except RuntimeError as error:
        raise VoiceGradError(f"Unknown device {name!r}. Try auto, cpu, cuda or mps.") from error
    if device.type in present and not present[device.type]():
        raise VoiceGradError(f"This machine has no {device.type} device. Try auto or cpu.")
    return device
