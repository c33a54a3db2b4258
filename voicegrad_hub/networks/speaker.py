"""The two speaker encoders: one gives a voice its code, and the other tells people apart."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import HOP, N_MELS, mel_from_magnitude, power, stft
from .layers import Stack
from .pitch import MEL_CENTRE, Pitch, to_scale
from .voices import CODE_WIDTH

_HEADS = 4  # each averages the frames of one kind of sound


class ReferenceEncoder(nn.Module):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS + 2, width)
        self.stack = Stack(width, blocks, kernel=5)
        self.attention = nn.Linear(width, _HEADS)
        self.summary = nn.Linear(_HEADS * (width + N_MELS + 2), 2 * width)
        self.outlet = nn.Linear(2 * width, CODE_WIDTH)

    def forward(self, mel: Tensor, pitch: Pitch) -> Tensor:
        """A normalised (batch, frames, N_MELS), of any length, to (batch, CODE_WIDTH)."""
        melody = torch.stack([8 * (to_scale(pitch.f0) - 0.45), 2 * pitch.voicing - 1], dim=-1)
        frames = torch.cat([mel, melody], dim=-1)
        hidden = self.stack(self.inlet(frames)).float()
        # Pauses hold the room and not the speaker, so loud frames start with more of the attention.
        shares = (self.attention(hidden) + mel.mean(-1, keepdim=True)).softmax(1)
        pooled = shares.mT @ torch.cat([hidden, frames], dim=-1)
        return self.outlet(nn.functional.silu(self.summary(pooled.flatten(1)))).float()


STRIDE = 2  # of the mel's frames, one is read
_FLOOR, _PAUSE = -4.5, -2.4  # log10: the least that it hears, and the peak of a frame that hardly counts


class Diarizer(nn.Module):
    """A speaker encoder with an embedding for every moment."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS, width)
        self.stack = Stack(width, blocks, kernel=5)
        self.expand = nn.Linear(width, 2 * width)
        self.outlet = nn.Linear(2 * width, width * 2 // 3)

    def forward(self, wave: Tensor) -> Tensor:
        """Levelled samples to a vector for every STRIDE frames. Their sum over a stretch is its embedding."""
        mel = mel_from_magnitude(power(stft(wave, hop=STRIDE * HOP)).sqrt()).clamp_min(_FLOOR)
        hidden = F.gelu(self.expand(self.stack(self.inlet(1.5 * (mel[None] + MEL_CENTRE)))[0]))
        return self.outlet(hidden).float() * (mel.amax(-1, keepdim=True) - _PAUSE).clamp(0.05, 1)
