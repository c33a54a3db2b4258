"""Small convolutional judges of log spectra. They are trained here, with the vocoder, and never shipped."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from voicegrad_hub.audio.mel import N_MELS
from voicegrad_hub.networks.layers import Block, normalise
from voicegrad_hub.networks.voices import CODE_WIDTH

_WIDTH = 160


class Discriminator(nn.Module):
    """Scores patches of a (batch, frames, bins) log spectrum."""

    def __init__(self, bins: int) -> None:
        super().__init__()
        # The first layer reads 16 values at a stride of 4, which a CPU does far faster than one channel at every point.
        tall = bins > 100
        self.inlet = nn.Conv2d(
            1, 32, (3, 8) if tall else (6, 4), (1, 4) if tall else (2, 2), (1, 2) if tall else (2, 1)
        )
        self.band = nn.Parameter(torch.zeros(1, 32, 1, (bins - 1) // (4 if tall else 2)))
        strides = [(1, 2), (2, 1), (1, 2)] if tall else [(2, 1), (1, 2), (2, 1)]
        widths = pairwise([32, 32, 48, 48])
        self.layers = nn.ModuleList(
            nn.Conv2d(a, b, 3, stride, 1) for (a, b), stride in zip(widths, strides, strict=True)
        )
        self.outlet = nn.Linear(48, 1)
        for layer in (self.inlet, *self.layers):
            nn.init.kaiming_normal_(layer.get_parameter("weight"), a=0.2)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The scores, and each layer's features."""
        x = self.inlet(((spectrum[:, None] + 3) / 2).contiguous(memory_format=torch.channels_last))
        features = [F.leaky_relu((x + self.band.to(x.dtype)).contiguous(memory_format=torch.channels_last), 0.2)]
        for layer in self.layers:
            features.append(F.leaky_relu(layer(features[-1]), 0.2))
        return self.outlet(features[-1].permute(0, 2, 3, 1)).float(), features


class MelDiscriminator(nn.Module):
    """Scores each frame of a (batch, frames, N_MELS) log10 mel, knowing whose voice it should be.

    It sees every band and a third of a second at once, and so hears the mumble of an averaged mel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.inlet = nn.Linear(2 * N_MELS, _WIDTH)
        self.voice = nn.Linear(CODE_WIDTH, _WIDTH, bias=False)
        self.blocks = nn.ModuleList(Block(_WIDTH, 7) for _ in range(3))
        self.outlet = nn.Linear(_WIDTH, 1)

    def forward(self, mel: Tensor, voice: Tensor) -> tuple[Tensor, list[Tensor]]:
        change = 3 * mel.diff(dim=1, prepend=mel[:, :1])
        x = self.inlet(torch.cat([mel + 2.3, change], dim=-1)).float() + self.voice(voice)[:, None]
        features = []
        for block in self.blocks:
            x = block(x)
            features.append(normalise(x))
        return self.outlet(features[-1]).float(), features
