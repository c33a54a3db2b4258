"""The ConvNeXt blocks that the networks are made of, and their causal forms.

A causal layer gives the same result on a whole clip as on its frames in turn. It looks ahead by answering late: its
output at one frame is about an earlier one.
"""

from collections.abc import Hashable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class NormedLinear(nn.Linear):
    """Its input is layer-normalised, which a faster version may rely on."""


class GeluLinear(NormedLinear):
    """One module, so that a faster version can do both in one pass."""

    def forward(self, x: Tensor) -> Tensor:
        return F.gelu(super().forward(x))


class Block(nn.Module):
    """A 1-D ConvNeXt block on (batch, frames, width)."""

    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.empty(kernel, width).uniform_(-(kernel**-0.5), kernel**-0.5))
        self.expand = GeluLinear(width, 3 * width)
        self.project = nn.Linear(3 * width, width)

    def mix(self, x: Tensor, padded: bool = True) -> Tensor:
        """A depthwise convolution in time. Unless it is `padded`, only frames with all their neighbours come out."""
        if not padded and x.shape[1] < 2 * len(self.taps):  # a stream's step, too small to repay a convolution's set-up
            return (x.unfold(1, len(self.taps), 1).mT * self.taps).sum(2)
        image = x[:, None].permute(0, 3, 1, 2)  # channels-last, so nothing is copied
        weight = self.taps.T[:, None, None]
        mixed = F.conv2d(image, weight, padding=(0, len(self.taps) // 2 * padded), groups=len(weight))
        return mixed.permute(0, 2, 3, 1)[:, 0]

    def forward(self, x: Tensor, style: Tensor | None = None) -> Tensor:
        """`style` is a scale and a shift, (batch, 2, width)."""
        return self.update(x, self.mix(x), style)

    def update(self, x: Tensor, mixed: Tensor, style: Tensor | None) -> Tensor:
        return x + self.project(self.expand(styled(mixed, style)))


class Blocks(nn.Module):
    """The bulk of a network, which may run in a narrower number format than its inlets and outlets."""

    frame_multiple = 1  # `cpu.py` raises it, and says why

    def lengthened(self, x: Tensor) -> Tensor:
        """(batch, frames, width), with zeros up to a multiple of `frame_multiple` frames."""
        spare = -x.shape[1] % self.frame_multiple
        return torch.cat([x, x.new_zeros(len(x), spare, x.shape[2])], dim=1) if spare else x.contiguous()


class Stack(Blocks):
    def __init__(self, width: int, blocks: int, kernel: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, kernel) for _ in range(blocks))

    def forward(self, x: Tensor, styles: Tensor | None = None) -> Tensor:
        """`styles` is (batch, blocks * 2 * width). The output is layer-normalised."""
        frames, x = x.shape[1], self.lengthened(x.to(self.blocks[0].get_parameter("taps").dtype))
        for block, style in zip(self.blocks, _each_blocks(styles, len(self.blocks), x), strict=True):
            x = block(x, style)
            if x.shape[1] > frames:
                x[:, frames:] = 0  # as the next convolution's own padding would be
        return normalise(x)[:, :frames]


def _each_blocks(styles: Tensor | None, blocks: int, x: Tensor) -> Sequence[Tensor | None]:
    return [None] * blocks if styles is None else styles.unflatten(-1, (blocks, -1, x.shape[-1])).to(x.dtype).unbind(1)


def normalise(x: Tensor) -> Tensor:
    return F.layer_norm(x, x.shape[-1:])


def styled(x: Tensor, style: Tensor | None) -> Tensor:
    """Adaptive layer normalisation."""
    return normalise(x) if style is None else torch.addcmul(style[:, 1:2], normalise(x), 1 + style[:, :1])


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    """A layer that starts by adding nothing."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


Memory = dict[Hashable, Tensor]  # all that a stream carries from one call to the next; it starts empty


def with_past(memory: Memory, key: Hashable, x: Tensor, frames: int) -> Tensor:
    """(batch, frames, ...) after the `frames` that came before it, which at first are zeros."""
    past = memory[key] if key in memory else x.new_zeros(len(x), frames, *x.shape[2:])
    joined = torch.cat([past, x], dim=1)
    memory[key] = joined[:, x.shape[1] :]
    return joined


def delayed(memory: Memory, key: Hashable, x: Tensor, frames: int) -> Tensor:
    return with_past(memory, key, x, frames)[:, : x.shape[1]]


class CausalStack(nn.Module):
    """A `Stack` whose output is `lookahead` frames late."""

    def __init__(self, width: int, blocks: int, kernel: int, lookahead: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, kernel) for _ in range(blocks))
        self.kernel, self.aheads = kernel, [0] * blocks
        for frame in range(lookahead):
            self.aheads[(2 * frame + 1) * blocks // (2 * lookahead + 1)] += 1

    def forward(self, x: Tensor, memory: Memory, styles: Tensor | None = None) -> Tensor:
        frames = x.shape[1]
        for block, ahead, style in zip(
            self.blocks, self.aheads, _each_blocks(styles, len(self.blocks), x), strict=True
        ):
            assert isinstance(block, Block)
            seen = with_past(memory, block, x, self.kernel - 1)
            x = block.update(seen.narrow(1, self.kernel - 1 - ahead, frames), block.mix(seen, padded=False), style)
        return normalise(x)

    @torch.no_grad()
    def imitate(self, stack: Stack) -> None:
        """Take a stack's weights. Its taps on frames that have not come go to the latest one that has."""
        self.load_state_dict(stack.state_dict())
        for block, ahead in zip(self.blocks, self.aheads, strict=True):
            taps, unseen = block.get_parameter("taps"), self.kernel // 2 - ahead
            folded = taps[self.kernel - 1 - unseen :].sum(0, keepdim=True)
            taps.copy_(F.pad(torch.cat([taps[: self.kernel - 1 - unseen], folded]), (0, 0, unseen, 0)))
