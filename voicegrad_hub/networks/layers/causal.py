"""Layers that never wait for the future. They give the same result on a whole clip as on its frames in turn.

A layer that looks ahead does so by answering late: its output at one frame is about an earlier one.
"""

from collections.abc import Hashable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .convnext import Adapter, Block, Stack, normalise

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

    def forward(
        self, x: Tensor, memory: Memory, styles: Tensor | None = None, adapter: Adapter | None = None
    ) -> Tensor:
        frames = x.shape[1]
        own = None if styles is None else styles.unflatten(-1, (len(self.blocks), 2, -1)).to(x.dtype)
        for i, (block, ahead) in enumerate(zip(self.blocks, self.aheads, strict=True)):
            assert isinstance(block, Block)
            seen = with_past(memory, block, x, self.kernel - 1)
            x = block.update(
                seen.narrow(1, self.kernel - 1 - ahead, frames),
                block.mix(seen, padded=False),
                None if own is None else own[:, i],
                None if adapter is None else adapter._replace(matrices=adapter.matrices[i]),
            )
        return normalise(x)

    @torch.no_grad()
    def imitate(self, stack: Stack) -> None:
        """Take a stack's weights. Its taps on frames that have not come go to the latest one that has."""
        self.load_state_dict(stack.state_dict())
        for block, ahead in zip(self.blocks, self.aheads, strict=True):
            taps, unseen = block.get_parameter("taps"), self.kernel // 2 - ahead
            folded = taps[self.kernel - 1 - unseen :].sum(0, keepdim=True)
            taps.copy_(F.pad(torch.cat([taps[: self.kernel - 1 - unseen], folded]), (0, 0, unseen, 0)))
