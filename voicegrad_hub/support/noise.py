"""Random numbers."""

import torch
from torch import Tensor


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """z, drawn on the CPU so that a seed means the same on every device."""
    return torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device)
