"""The reference encoder: a speaker's code from a few seconds of their speech."""

import torch
from torch import Tensor, nn

from ...audio.mel import N_MELS
from ..layers.convnext import Stack, zero_linear
from .pitch import Pitch, to_scale
from .speakers import VOICE_WIDTH

_HEADS = 4  # each averages the frames of one kind of sound


class ReferenceEncoder(nn.Module):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS + 2, width)
        self.stack = Stack(width, blocks, kernel=5)
        self.attention = nn.Linear(width, _HEADS)
        self.summary = nn.Linear(_HEADS * (width + N_MELS + 2), 2 * width)
        self.outlet = zero_linear(2 * width, VOICE_WIDTH)

    def forward(self, mel: Tensor, pitch: Pitch) -> Tensor:
        """A normalised (batch, frames, N_MELS), of any length, to (batch, VOICE_WIDTH)."""
        melody = torch.stack([8 * (to_scale(pitch.f0) - 0.45), 2 * pitch.voicing - 1], dim=-1)
        frames = torch.cat([mel, melody], dim=-1)
        hidden = self.stack(self.inlet(frames)).float()
        # Pauses hold the room and not the speaker, so loud frames start with more of the attention.
        shares = (self.attention(hidden) + mel.mean(-1, keepdim=True)).softmax(1)
        pooled = shares.mT @ torch.cat([hidden, frames], dim=-1)
        return self.outlet(nn.functional.silu(self.summary(pooled.flatten(1)))).float()
