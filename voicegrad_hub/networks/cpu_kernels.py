"""Copies of the networks that only run forwards, on a CPU, as fast as it can."""

import copy
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..support.devices import has_bfloat16
from .content import ContentEncoder
from .convnext import GeluLinear, Stack

PRECISIONS = ("auto", "float32")

Module = TypeVar("Module", bound=nn.Module)


class PackedLinear(nn.Module):
    """A linear layer through oneDNN, with its weights laid out once and any GELU done in the same pass.

    PyTorch's own float32 product goes to MKL, which takes twice as long on AMD's processors.
    """

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.dtype = layer.weight.dtype
        self.packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), 512)
        self.offset = None if layer.bias is None else layer.bias.detach()
        self.after, self.variant = ("gelu", "none") if isinstance(layer, GeluLinear) else ("none", "")

    def forward(self, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(
            x.to(self.dtype), self.packed, self.offset, self.after, [], self.variant
        )


@cache
def _can_pack() -> bool:
    """The operators are PyTorch's own but not public, so they are tried before they are relied on."""
    try:
        layer, x = GeluLinear(8, 8, device="meta"), torch.linspace(-1, 1, 64).view(8, 8)
        layer.load_state_dict({"weight": x, "bias": x[0]}, assign=True)
        return torch.allclose(PackedLinear(layer)(x), layer(x), atol=1e-4)
    except (AttributeError, RuntimeError):
        return False


def pack(module: nn.Module) -> None:
    """Replace the linear layers in place, where this build of PyTorch allows it."""
    if _can_pack():
        for parent in list(module.modules()):
            for name, child in parent.named_children():
                if isinstance(child, nn.Linear):
                    setattr(parent, name, PackedLinear(child))


def accelerate(module: Module, precision: str) -> Module:
    """Only the blocks run in bfloat16. Inlets, outlets and the samplers' arithmetic stay in float32."""
    device = next(module.parameters()).device
    if device.type != "cpu" or not _can_pack():
        return module
    shared = {id(weight): nn.Parameter(weight.detach(), requires_grad=False) for weight in module.parameters()}
    module = copy.deepcopy(module, shared)
    if precision == "auto" and has_bfloat16(device):
        for part in module.modules():
            if isinstance(part, Stack | ContentEncoder):
                part.bfloat16()
    pack(module)
    return module
