"""The mel enhancer: a reference's mel as it would be without its room's echo and noise."""

import torch
from torch import Tensor, nn

from ..audio.mel import MEL_FLOOR, N_MELS
from .layers import Stack, zero_linear
from .pitch import MEL_CENTRE

_SHARES = (0.1, 0.5, 0.9)  # each band's quantiles over the recording: roughly its noise, its usual level and its peaks


class MelEnhancer(nn.Module):
    """The first blocks' mean over the recording says what kind of room it is, and scales and shifts the others."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        early = max(blocks // 3, 1)
        self.inlet = nn.Linear(2 * N_MELS, width)
        self.overall = nn.Linear(len(_SHARES) * N_MELS, width)
        self.early, self.late = Stack(width, early, kernel=11), Stack(width, max(blocks - early, 1), kernel=11)
        self.room = nn.Sequential(
            nn.Linear(2 * width, width // 2), nn.SiLU(), zero_linear(width // 2, len(self.late.blocks) * 2 * width)
        )
        self.link = nn.Linear(2 * N_MELS, width)
        self.outlet = zero_linear(width, 2 * N_MELS)

    def forward(self, mel: Tensor) -> Tensor:
        """A log10 (batch, frames, N_MELS) of levelled speech, to the same."""
        mel = mel.clamp_min(MEL_FLOOR)
        levels = mel.sort(dim=1).values[:, [int(share * mel.shape[1]) for share in _SHARES]]
        above, overall = mel - levels[:, 1:2], self.overall(levels.flatten(1) + MEL_CENTRE)
        frames = torch.cat([mel + MEL_CENTRE, 2 * above], dim=-1)
        hidden = self.early(self.inlet(frames) + overall[:, None]).float()
        hidden = self.late(hidden + self.link(frames), self.room(torch.cat([hidden.mean(1), overall.float()], dim=-1)))
        change, contrast = self.outlet(hidden).float().chunk(2, dim=-1)
        return mel + 0.5 * (change + contrast * above)
