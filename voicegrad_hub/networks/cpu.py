"""Inference-only copies of the networks, tuned for a CPU. Every private operator of PyTorch that we use is here.

oneDNN compiles code for every shape that it meets and keeps up to a thousand of them, at as much as 0.6 MiB each.
So it is only shown lengths that are multiples of FRAME_MULTIPLE, and a server's memory stays level.
"""

import copy
import threading
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from .layers import Blocks, GeluLinear, NormedLinear

FRAME_MULTIPLE = 32
_TOP = 255  # the largest input
_WEIGHT_TOP = 63  # AVX2 adds two products in 16 bits, which larger weights could overflow
_TINY = 1e-20


def _fused(layer: nn.Linear) -> tuple[str, list[float], str]:
    """What oneDNN is to do after the product, in the same pass."""
    return ("gelu", [], "none") if isinstance(layer, GeluLinear) else ("none", [], "")


class Int8Linear(nn.Module):
    """Each row of the input has its own range, since a few of Whisper's frames are a hundred times the others."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        weight, self.after = layer.weight.detach(), _fused(layer)
        self.steps = weight.abs().amax(1).clamp_min(_TINY) / _WEIGHT_TOP
        whole = (weight / self.steps[:, None]).round()
        self.packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), [512, layer.in_features])
        self.zeros = torch.zeros(len(weight), dtype=torch.int32)
        self.offset = torch.zeros_like(self.steps) if layer.bias is None else layer.bias.detach()
        self.shifts = torch.stack([whole.sum(1) * self.steps, self.offset])  # by a row's zero, and by the bias

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_to(x.float().reshape(-1, x.shape[-1])).view(*x.shape[:-1], -1)

    def _apply_to(self, rows: Tensor) -> Tensor:
        low = rows.amin(1, keepdim=True).clamp_max(0)
        step = (rows.amax(1, keepdim=True).clamp_min(_TINY) - low) / (_TOP - 1)
        zero = (-low / step).ceil()  # it is whole, so that the many zeros that a GELU gives stay exact
        y = self._product((rows * step.reciprocal()).add_(zero + 0.5)).mul_(step)
        return y.addmm_(torch.cat([zero * -step, torch.ones_like(step)], 1), self.shifts)

    def _product(self, levels: Tensor, step: float = 1.0, zero: int = 0, offset: Tensor | None = None) -> Tensor:
        """`levels` are rounded down. Spare rows are added, up to a multiple of FRAME_MULTIPLE."""
        count, width = levels.shape
        given = torch.empty(count + -count % FRAME_MULTIPLE, width, dtype=torch.uint8)
        given[:count] = levels.short()  # a cast straight from float32 takes four times as long
        return torch.ops.onednn.qlinear_pointwise(
            given, step, zero, self.packed, self.steps, self.zeros, offset, 1.0, 0, torch.float32, *self.after
        )[:count]


class Int8NormedLinear(Int8Linear):
    """One range serves every row, so oneDNN can undo it, and do any GELU, in the same pass."""

    def _apply_to(self, rows: Tensor) -> Tensor:
        zero = (_TOP + 1) // 2
        step = max(float(rows.max()), -float(rows.min()), _TINY) / (zero - 1)
        return self._product((rows * (1 / step)).add_(zero + 0.5), step, zero, self.offset)


def in_int8(layer: nn.Linear) -> Int8Linear:
    return (Int8NormedLinear if isinstance(layer, NormedLinear) else Int8Linear)(layer)


@cache
def _works(faster: Callable[[nn.Linear], nn.Module], tolerance: float) -> bool:
    """The operators are PyTorch's own but not public, and not in every build, so they are tried first."""
    layer, x = GeluLinear(8, 8, device="meta"), torch.linspace(-1, 1, 64).view(8, 8)
    layer.load_state_dict({"weight": x, "bias": x[0]}, assign=True)
    try:
        return torch.allclose(faster(layer)(x), layer(x), atol=tolerance)
    except (AttributeError, RuntimeError):
        return False


def has_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 products run in hardware. Where they are emulated they are slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    # oneDNN is asked too, because ONEDNN_MAX_CPU_ISA can deny it what the processor has.
    return torch.cpu._is_avx512_bf16_supported() and bool(torch.ops.mkldnn._is_mkldnn_bf16_supported())


def has_int8() -> bool:
    return torch.cpu._is_avx2_supported() and _works(in_int8, 0.1)


PRECISIONS = ("auto", "float32")
_LIGHT, _TILE = 150_000, 256  # a layer with fewer weights is run so many rows at a time, which leaves it four shapes
# Bytes. Once glibc has freed so large a block, it keeps twice as much in hand, where it would map new pages for every
# layer's result. That took up to a quarter of a conversion's time.
_HEAP = 30 << 20
_FEW = 4  # rows that are run as they are, such as a voice's

Module = TypeVar("Module", bound=nn.Module)


def _with_spare_rows(x: Tensor) -> Tensor:
    """(rows, width), lengthened to a multiple of FRAME_MULTIPLE with rows whose values don't matter."""
    rows, width = len(x) + -len(x) % FRAME_MULTIPLE, x.shape[1]
    room = x.untyped_storage().nbytes() // x.element_size() - int(x.storage_offset())
    if x.is_contiguous() and room >= rows * width:  # another layer's output still has its own, so nothing is copied
        return x.as_strided((rows, width), (width, 1))
    return torch.cat([x, x.new_zeros(rows - len(x), width)])


class PackedLinear(nn.Module):
    """A linear layer through oneDNN, with its weights laid out once and any GELU done in the same pass.

    PyTorch's own float32 product goes to MKL, which takes twice as long on AMD's processors.
    """

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.dtype, self.light = layer.weight.dtype, layer.weight.numel() < _LIGHT
        self.packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), 512)
        self.offset = None if layer.bias is None else layer.bias.detach()
        self.after = _fused(layer)

    def forward(self, x: Tensor) -> Tensor:
        if x.numel() <= _FEW * x.shape[-1]:
            return self._apply_to(x.to(self.dtype).contiguous())
        rows = x.to(self.dtype).reshape(-1, x.shape[-1])
        given = _with_spare_rows(rows)
        parts = [self._apply_to(part) for part in (given.split(_TILE) if self.light else [given])]
        y = torch.cat(parts) if len(parts) > 1 else parts[0]
        return y[: len(rows)].view(*x.shape[:-1], y.shape[-1])

    def _apply_to(self, x: Tensor) -> Tensor:
        return torch.ops.mkldnn._linear_pointwise(x, self.packed, self.offset, *self.after)


class PaddedConvolution(nn.Module):
    """A convolution in time whose own padding is zeros, so that more of them change nothing."""

    def __init__(self, layer: nn.Conv1d | nn.ConvTranspose1d) -> None:
        super().__init__()
        self.layer = layer

    @property
    def weight(self) -> Tensor:
        return self.layer.weight

    def forward(self, x: Tensor) -> Tensor:
        frames, stride = x.shape[-1], self.layer.stride[0]
        if self.layer.transposed:
            spare = -frames % FRAME_MULTIPLE
            surplus = spare * stride
        else:
            spare = -frames % (stride * FRAME_MULTIPLE)
            moves = (
                frames + 2 * int(self.layer.padding[0]) - self.layer.dilation[0] * (self.layer.kernel_size[0] - 1) - 1
            )
            surplus = (moves + spare) // stride - moves // stride
        y = self.layer(F.pad(x, (0, spare)))
        return y[..., : y.shape[-1] - surplus]


class UnfoldedConvolution(nn.Module):
    """A plain convolution in time as a linear layer, since oneDNN would lay out its weights again at every call."""

    def __init__(self, layer: nn.Conv1d) -> None:
        super().__init__()
        self.weight, self.stride, self.padding = layer.weight, layer.stride[0], int(layer.padding[0])
        self.linear = nn.Linear(layer.weight[0].numel(), layer.out_channels, device="meta")
        self.linear.load_state_dict({"weight": layer.weight.mT.flatten(1), "bias": layer.bias}, assign=True)

    def forward(self, x: Tensor) -> Tensor:
        frames = F.pad(x.mT, (0, 0, self.padding, self.padding))
        return self.linear(frames.unfold(1, self.weight.shape[-1], self.stride).mT.flatten(2)).mT


def _with_fixed_weight(layer: nn.Conv1d | nn.ConvTranspose1d) -> nn.Module:
    """Weight normalisation, done once. `remove_parametrizations` would also break the layer that this is a copy of."""
    kind = nn.ConvTranspose1d if layer.transposed else nn.Conv1d
    sizes = layer.kernel_size[0], layer.stride[0], int(layer.padding[0])
    plain = kind(layer.in_channels, layer.out_channels, *sizes, device="meta").requires_grad_(False)
    plain.load_state_dict({"weight": layer.weight, "bias": layer.bias}, assign=True)
    return UnfoldedConvolution(plain) if isinstance(plain, nn.Conv1d) else plain


def _can_pack() -> bool:
    return _works(PackedLinear, 1e-4)


def pack(module: nn.Module, faster: Callable[[nn.Linear], nn.Module] = PackedLinear) -> None:
    """Replace the linear layers in place, where this build of PyTorch allows it."""
    if _can_pack():
        for parent in list(module.modules()):
            for name, child in parent.named_children():
                if isinstance(child, nn.Linear):
                    setattr(parent, name, faster(child))


def sharing_weights(module: Module, without: Iterable[nn.Module | None] = ()) -> Module:
    """A frozen copy, whose layers can be replaced. It has None in place of the parts `without`."""
    shared = {id(weight): nn.Parameter(weight.detach(), requires_grad=False) for weight in module.parameters()}
    return copy.deepcopy(module, {**shared, **dict.fromkeys(map(id, without))})


def number_format(precision: str) -> str:
    """That of the blocks' products on this processor."""
    if precision != "auto" or not _can_pack():
        return "float32"
    return "bfloat16" if has_bfloat16(torch.device("cpu")) else "int8" if has_int8() else "float32"


def accelerate(module: Module, precision: str, without: Iterable[nn.Module | None] = ()) -> Module:
    """Only the blocks run in a narrower format. Inlets, outlets and the samplers' arithmetic stay in float32."""
    device = next(module.parameters()).device
    if device.type != "cpu" or not _can_pack():
        return module
    torch.empty(_HEAP, dtype=torch.uint8)
    module = sharing_weights(module, without)
    narrow = number_format(precision)
    for parent in list(module.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.Conv1d | nn.ConvTranspose1d) and is_parametrized(child):
                setattr(parent, name, _with_fixed_weight(child))
    for part in [part for part in module.modules() if isinstance(part, Blocks)]:
        part.frame_multiple = FRAME_MULTIPLE
        if narrow == "bfloat16":
            part.bfloat16()
        for name, child in part.named_children():
            if isinstance(child, nn.Conv1d):
                setattr(part, name, UnfoldedConvolution(child))
        if narrow == "int8":
            pack(part, in_int8)
    pack(module)
    for parent in list(module.modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.Conv1d | nn.ConvTranspose1d) and child.padding_mode == "zeros":
                setattr(parent, name, PaddedConvolution(child))
    return module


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


def for_steps(module: Module) -> Module:
    """A copy whose linear layers keep their weights in half precision, where the processor can use them so."""
    module = sharing_weights(module)
    if _works(_HalfLinear, 0.01):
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
