"""Random numbers."""

import torch
from torch import Tensor


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """z, drawn on the CPU so that a seed means the same on every device."""
    if generator is None:  # ONNX has no form of the call below, even for None
        return torch.randn(x.shape, dtype=x.dtype).to(x.device)
    return torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device)
