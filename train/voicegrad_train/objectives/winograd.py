"""Winograd's convolution, which trains the U-Net's long kernels with about a third of the multiplications.

A tile of the input and a filter are each evaluated as a polynomial at a few points. There they only need multiplying,
and the products are interpolated. The result is the plain convolution's, to within rounding.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_LONGEST = 128  # frames; the transforms are dense, so their cost grows with the square of the length


class Transforms(NamedTuple):
    filter: Tensor  # (points, kernel)
    input: Tensor  # (points × tiles, input frames)
    output: Tensor  # (points × tiles, output frames)


def _vandermonde(points: int, terms: int) -> Tensor:
    """Homogeneous, at even angles, which rounds far less than whole numbers as points do."""
    angles, powers = torch.arange(points).double()[:, None] * torch.pi / points, torch.arange(terms)
    return angles.cos() ** powers * angles.sin() ** powers.flip(0)


@cache
def _transforms(frames: int, kernel: int, stride: int, padding: int) -> Transforms:
    """A strided convolution is the sum of one plain convolution for each phase of its input."""
    taps, outputs = kernel // stride, (frames + 2 * padding - kernel) // stride + 1
    tile = 8 if taps > 5 else 4
    points, tiles = tile + taps - 1, -(-outputs // tile)
    phases, starts = torch.arange(stride)[:, None, None], tile * torch.arange(tiles)[:, None]

    def picking(places: Tensor, length: int) -> Tensor:
        return (places[..., None] == torch.arange(length)).double()

    weights = picking(stride * torch.arange(taps) + phases[:, 0], kernel)
    read = picking(stride * (starts + torch.arange(points)) + phases - padding, frames)
    written = picking(starts + torch.arange(tile) + 0 * phases, outputs)
    matrices = (
        _vandermonde(points, taps) @ weights,
        (_vandermonde(points, points).inverse().T @ read).transpose(1, 2),
        (_vandermonde(points, tile) @ written).transpose(1, 2),
    )
    return Transforms(*(matrix.flatten(0, -2).float() for matrix in matrices))


class _Products(torch.autograd.Function):
    """At each point, the evaluated tiles times the evaluated filters; and the filters' sums of squares.

    The gradient is written out, since autograd's choice of memory layouts takes half as long again.
    """

    @staticmethod
    def forward(
        context: Any, tiles: Tensor, filters: Tensor, transform: Tensor, transposed: bool
    ) -> tuple[Tensor, ...]:
        evaluated = (transform @ filters.flatten(0, 1).T).view(-1, *filters.shape[:2])
        evaluated = evaluated if transposed else evaluated.mT
        context.save_for_backward(tiles, filters, transform, evaluated)
        context.transposed = transposed
        return tiles @ evaluated, (filters * filters).sum(0).sum(1) if transposed else filters.flatten(1).norm(
            dim=1
        ) ** 2

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        (tiles, filters, transform, evaluated), (products, squares) = context.saved_tensors, slopes
        at_points = tiles.mT @ products if context.transposed else products.mT @ tiles
        at_taps = transform.T.expand(len(filters), -1, -1) @ at_points.transpose(0, 1)
        squares = squares.view((-1, 1) if context.transposed else (-1, 1, 1))
        return products @ evaluated.mT, at_taps.mT.contiguous().addcmul_(filters, squares, value=2), None, None


def convolve(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)` for a weight-normalised convolution, by Winograd's method where that is quicker."""
    assert isinstance(layer, nn.Conv1d | nn.ConvTranspose1d)
    if x.shape[-1] > _LONGEST or not x.is_cpu or torch.is_autocast_enabled("cpu"):
        return layer(x)
    (batch, channels, frames), shape = x.shape, (layer.kernel_size[0], layer.stride[0], int(layer.padding[0]))
    if layer.transposed:  # the adjoint of a strided convolution
        transform, after, before = _transforms(frames * layer.stride[0], *shape)
    else:
        transform, before, after = _transforms(frames, *shape)
    gain, filters = (layer.get_parameter(f"parametrizations.weight.original{i}") for i in (0, 1))
    tiles = (before @ x.reshape(-1, frames).T).view(len(transform), -1, channels)
    products, squares = _Products.apply(tiles, filters, transform, layer.transposed)
    y = (products.view(len(after), -1).T @ after).view(batch, layer.out_channels, -1)
    return torch.addcmul(layer.get_parameter("bias")[:, None], y, (gain.flatten() * squares.rsqrt())[:, None])
