"""Copies of the stream's networks for a few frames at a time, on a CPU.

A step is too small for arithmetic to matter. Its time goes to reading the weights, and to Python's calls.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...audio.mel import Samples
from ..layers.causal import CausalStack, Memory
from ..layers.convnext import Adapter, Block
from .cpu_kernels import Module, sharing_weights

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


def _product(layer: nn.Linear) -> Product:
    return _from_half(layer) if _can_halve() else lambda x: F.linear(x, layer.weight, layer.bias)


class _Linear(nn.Module):
    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.forward = _product(layer)


class _Block(NamedTuple):
    taps: Samples  # (frames, all the frames that they see, width)
    own: slice  # the frames that it answers for
    expand: Product
    project: Product


class _Stack(nn.Module):
    """A `CausalStack` for one stream, which always brings the same number of frames."""

    def __init__(self, stack: CausalStack, frames: int) -> None:
        super().__init__()
        self.past, self.blocks = stack.kernel - 1, []
        for block, ahead in zip(stack.blocks, stack.aheads, strict=True):
            assert isinstance(block, Block)
            taps = torch.stack([F.pad(block.taps.detach(), (0, 0, i, frames - 1 - i)) for i in range(frames)])
            own = slice(self.past - ahead, self.past - ahead + frames)
            self.blocks.append(_Block(taps.numpy(), own, _product(block.expand), _product(block.project)))

    def forward(
        self, x: Tensor, memory: Memory, styles: Tensor | None = None, adapter: Adapter | None = None
    ) -> Tensor:
        values, (frames, width) = x.numpy()[0], x.shape[1:]
        # The blocks' pasts lie in one tensor, and NumPy's views of it cost a fraction of PyTorch's.
        if self not in memory:
            memory[self] = x.new_zeros(len(self.blocks), self.past + frames, width)
        rows = memory[self].numpy()
        rows[:, : self.past] = rows[:, frames:]
        scales: Sequence[Tensor | None] = [None] * len(self.blocks)
        shifts = scales
        if styles is not None:
            scales, shifts = (styles.view(-1, 2, width)[:, 0] + 1).unbind(), styles.view(-1, width).unbind()[1::2]
        for i, (block, row) in enumerate(zip(self.blocks, rows, strict=True)):
            row[self.past :] = values
            mixed = torch.from_numpy(np.einsum("ftw,tw->fw", block.taps, row))
            y = torch.layer_norm(mixed, (width,), scales[i], shifts[i])
            change = block.project(F.gelu(block.expand(y)))
            if adapter is not None:
                down, up = adapter.matrices[i]
                change += (y @ down.T * adapter.gates[0]) @ up
            values = row[block.own] + change.numpy()
        return torch.layer_norm(torch.from_numpy(values[None]), (width,))


def for_steps(module: Module, frames: int) -> Module:
    """`frames` is how many each step brings."""
    module = sharing_weights(module)
    for name, child in module.named_children():
        if isinstance(child, nn.Linear):
            setattr(module, name, _Linear(child))
        else:
            setattr(module, name, _Stack(child, frames) if isinstance(child, CausalStack) else for_steps(child, frames))
    return module
