"""Linear layers whose products are of 8-bit integers, for x86 processors without bfloat16.

The ranges of their inputs are taken at every call, so nothing is calibrated or stored, and any checkpoint can use them.
"""

from functools import cache

import torch
from torch import Tensor, nn

from ..layers.convnext import FRAME_MULTIPLE, GeluLinear

_TOP = 255  # the largest input
_WEIGHT_TOP = 63  # AVX2 adds two products in 16 bits, which larger weights could overflow
_TINY = 1e-20


class Int8Linear(nn.Module):
    """Each row of the input has its own range, since a few of Whisper's frames are a hundred times the others."""

    after = "none", ""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        weight = layer.weight.detach()
        self.steps = weight.abs().amax(1).clamp_min(_TINY) / _WEIGHT_TOP
        whole = (weight / self.steps[:, None]).round()
        self.packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), [512, layer.in_features])
        self.zeros, self.sums = torch.zeros(len(weight), dtype=torch.int32), whole.sum(1) * self.steps
        self.offset = torch.zeros_like(self.steps) if layer.bias is None else layer.bias.detach()

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_to(x.float().reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1)

    def _apply_to(self, rows: Tensor) -> Tensor:
        low = rows.amin(1, keepdim=True).clamp_max(0)
        step = (rows.amax(1, keepdim=True).clamp_min(_TINY) - low) / (_TOP - 1)
        zero = (-low / step).ceil()  # it is whole, so that the many zeros that a GELU gives stay exact
        y = self._product((rows * step.reciprocal()).add_(zero + 0.5))
        return y.addmm_(zero, self.sums[None], alpha=-1).mul_(step).add_(self.offset)

    def _product(self, levels: Tensor, step: float = 1.0, zero: int = 0, offset: Tensor | None = None) -> Tensor:
        """`levels` are rounded down. Spare rows are added, for the reason that `cpu_kernels` gives."""
        count, width = levels.shape
        given = torch.empty(count + -count % FRAME_MULTIPLE, width, dtype=torch.uint8)
        given[:count] = levels.short()  # a cast straight from float32 takes four times as long
        kind, variant = self.after
        return torch.ops.onednn.qlinear_pointwise(
            given, step, zero, self.packed, self.steps, self.zeros, offset, 1.0, 0, torch.float32, kind, [], variant
        )[:count]


class Int8GeluLinear(Int8Linear):
    """Its input is layer-normalised, so one range serves every row, and oneDNN can do the GELU in the same pass."""

    after = "gelu", "none"

    def _apply_to(self, rows: Tensor) -> Tensor:
        zero = (_TOP + 1) // 2
        step = torch.maximum(rows.amax(), -rows.amin()).clamp_min(_TINY) / (zero - 1)
        return self._product((rows * step.reciprocal()).add_(zero + 0.5), float(step), zero, self.offset)


def in_int8(layer: nn.Linear) -> Int8Linear:
    return (Int8GeluLinear if isinstance(layer, GeluLinear) else Int8Linear)(layer)


@cache
def has_int8() -> bool:
    """The operators are PyTorch's own but not public, so they are tried before they are relied on."""
    layer, x = GeluLinear(8, 8, device="meta"), torch.linspace(-1, 1, 64).view(8, 8)
    layer.load_state_dict({"weight": x, "bias": x[0]}, assign=True)
    try:
        return torch.cpu._is_avx2_supported() and torch.allclose(in_int8(layer)(x), layer(x), atol=0.1)
    except (AttributeError, RuntimeError):
        return False
