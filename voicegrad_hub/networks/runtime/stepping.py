"""Copies of the stream's networks for a few frames at a time, on a CPU.

A step is too small for arithmetic to matter. Its time goes to reading the weights, and to calling a thousand
operators from Python.
"""

import threading
import warnings
from collections.abc import Callable
from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..layers.convnext import GeluLinear
from .cpu_kernels import Module, pack, sharing_weights

_tracing = threading.Lock()


class _HalfLinear(nn.Module):
    """The sums are in float32. A checkpoint's weights are in half precision, so keeping them so loses nothing."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        bias = None if layer.bias is None else layer.bias.detach()
        self.packed = torch.ops.quantized.linear_prepack_fp16(layer.weight.detach(), bias)
        self.gelu = isinstance(layer, GeluLinear)

    def forward(self, x: Tensor) -> Tensor:
        y = torch.ops.quantized.linear_dynamic_fp16.default(x, self.packed)
        return F.gelu(y, approximate="tanh") if self.gelu else y  # the exact one is oneDNN's, and slow to set up


@cache
def _can_halve() -> bool:
    """Only x86 builds have these operators, and they are not public."""
    layer, x = nn.Linear(8, 8, device="meta"), torch.arange(64.0).view(8, 8)
    layer.load_state_dict({"weight": x, "bias": x[0]}, assign=True)
    try:
        return torch.allclose(_HalfLinear(layer)(x), layer(x))
    except (AttributeError, RuntimeError):
        return False


def for_steps(module: Module) -> Module:
    """A copy whose linear layers keep their weights in half precision, where the processor can use them so."""
    module = sharing_weights(module)
    if _can_halve():
        pack(module, _HalfLinear)
    return module


def traced(module: nn.Module, example: tuple[Tensor, ...]) -> Callable:
    """The module's operators, run from C++ for inputs of these shapes, in under half the time.

    TorchScript is deprecated, but its successors need a compiler. A PyTorch without it runs the module as it is.
    """
    try:
        with _tracing, warnings.catch_warnings(action="ignore"), torch.no_grad():
            script = torch.jit.freeze(torch.jit.trace(module.eval(), example, check_trace=False))
        for node in script.graph.findAllNodes("prim::Constant"):  # Python's numbers would be narrowed at every use
            if isinstance(value := node.output().toIValue(), Tensor) and value.dtype == torch.float64:
                node.t_("value", value.float())
    except (AttributeError, RuntimeError):
        return module

    def run(*inputs: Tensor) -> object:
        with torch.jit.optimized_execution(False):  # or the second step would stall while it is compiled
            return script(*inputs)

    return run
