"""Copies of the stream's networks for a few frames at a time, on a CPU.

A step is too small for arithmetic to matter. Its time goes to reading the weights.
"""

from collections.abc import Callable
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..layers.convnext import GeluLinear
from .cpu_kernels import Module, pack, sharing_weights

Product = Callable[[Tensor], Tensor]


def _from_half(layer: nn.Linear) -> Product:
    """The sums are in float32. A checkpoint's weights are in half precision, so keeping them so loses nothing."""
    bias = None if layer.bias is None else layer.bias.detach()
    packed = torch.ops.quantized.linear_prepack_fp16(layer.weight.detach(), bias)
    product = torch.ops.quantized.linear_dynamic_fp16.default
    return lambda x: product(x, packed)


@cache
def _can_halve() -> bool:
    """Only x86 builds have these operators, and they are not public."""
    layer, x = nn.Linear(8, 8, device="meta"), torch.arange(64.0).view(8, 8)
    layer.load_state_dict({"weight": x, "bias": x[0]}, assign=True)
    try:
        return torch.allclose(_from_half(layer)(x), layer(x))
    except (AttributeError, RuntimeError):
        return False


class _HalfLinear(nn.Module):
    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        product = _from_half(layer)
        self.forward = (lambda x: F.gelu(product(x))) if isinstance(layer, GeluLinear) else product


def for_steps(module: Module) -> Module:
    """A copy whose linear layers keep their weights in half precision, where the processor can use them so."""
    module = sharing_weights(module)
    if _can_halve():
        pack(module, _HalfLinear)
    return module
