"""The speaker encoder, which tells people apart."""

import torch.nn.functional as F
from torch import Tensor, nn

from ...audio.mel import N_MELS
from ..layers.convnext import Stack
from .pitch import MEL_CENTRE

STRIDE = 2  # of the mel's frames, one is read
_FLOOR, _PAUSE = -4.5, -2.4  # log10: the least that it hears, and the peak of a frame that hardly counts


class SpeakerEncoder(nn.Module):
    def __init__(self, width: int = 192, blocks: int = 3) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS, width)
        self.stack = Stack(width, blocks, kernel=5)
        self.expand = nn.Linear(width, 2 * width)
        self.outlet = nn.Linear(2 * width, width * 2 // 3)

    def _hidden(self, mel: Tensor) -> tuple[Tensor, Tensor]:
        mel = mel[:, ::STRIDE].clamp_min(_FLOOR)
        weight = (mel.detach().amax(-1, keepdim=True) - _PAUSE).clamp(0.05, 1)
        return F.gelu(self.expand(self.stack(self.inlet(1.5 * (mel + MEL_CENTRE))))), weight

    def frames(self, mel: Tensor) -> Tensor:
        """A vector for every STRIDE frames. Their sum over any stretch points as that stretch's embedding does."""
        hidden, weight = self._hidden(mel)
        return self.outlet(hidden).float() * weight

    def forward(self, mel: Tensor) -> Tensor:
        """A levelled log10 (batch, frames, N_MELS) to embeddings of length 1."""
        hidden, weight = self._hidden(mel)
        return F.normalize(self.outlet((hidden * weight).sum(1) / weight.sum(1)).float(), dim=-1)
