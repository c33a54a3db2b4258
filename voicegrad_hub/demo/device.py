"""Saying where the model runs."""

import os

import torch

from .zerogpu import is_zerogpu


def device_note(device: torch.device) -> str:
    """For the log and the page. PyTorch falls back to the CPU silently, while a Space's GPU is still paid for."""
    if is_zerogpu():
        return "Conversions run on ZeroGPU."
    if device.type == "cuda":
        return f"Conversions run on the GPU, {torch.cuda.get_device_name(device)}."
    if device.type != "cpu":
        return f"Conversions run on {device.type.upper()}."
    accelerator = os.environ.get("ACCELERATOR", "none") if os.environ.get("SPACE_ID") else "none"
    if accelerator.startswith(("none", "cpu")):
        return "Conversions run on the CPU."
    return f"Conversions run on the CPU: PyTorch {torch.__version__} is not using this Space's {accelerator}."
